//! Lists the default sources without Python, where that takes no judgement: from a Manifest of plain names, or from
//! a git index with no submodule. All else, errors included, is left to `_sources.py`.

use std::fs;

use bstr::ByteSlice;
use lmake_proto::Name;
use lmake_proto::stamp::{Kind, Moment};

use super::python::{Python, next_tick};
use crate::disk::inputs::{Files, Inputs};
use crate::files::status;

const MANIFEST: &str = "Manifest";
/// A file system monitor is a daemon, which would outlive the reading.
const GIT_COMMAND: [&str; 6] = ["git", "-c", "core.fsmonitor=", "ls-files", "--stage", "-z"];
/// As in `_sources.py`.
const GIT_VARIABLES: &str = "PATH HOME XDG_CONFIG_HOME GIT_DIR GIT_COMMON_DIR GIT_WORK_TREE GIT_INDEX_FILE \
    GIT_CEILING_DIRECTORIES GIT_DISCOVERY_ACROSS_FILESYSTEM GIT_CONFIG_GLOBAL GIT_CONFIG_SYSTEM \
    GIT_CONFIG_NOSYSTEM GIT_CONFIG_COUNT GIT_CONFIG_PARAMETERS";
const SUBMODULE_MODE: &[u8] = b"160000";

pub async fn list(python: &mut Python<'_>) -> Option<(Vec<Name>, Inputs)> {
    next_tick(python.began).await;
    let started = Moment::file_clock();
    let before = status(MANIFEST.as_bytes());
    let (names, mut files, variables) = match before.map(|status| status.kind) {
        Some(Kind::Regular) => (parse_manifest(&fs::read(MANIFEST).ok()?)?, Files::default(), ""),
        Some(_) => return None,
        None => {
            let (index, files) = python.output_of(&GIT_COMMAND).await?;
            (parse_index(&index)?, files, GIT_VARIABLES)
        }
    };
    files.add(MANIFEST.into(), started);
    (status(MANIFEST.as_bytes()) == before).then_some(())?;
    python.read.extend(&files);
    let variables = variables.split_whitespace().map(String::from).collect();
    Some((names, Inputs::new(files, Some(variables), python.environment)))
}

fn parse_manifest(text: &[u8]) -> Option<Vec<Name>> {
    let has_mark =
        [&b"\xef\xbb\xbf"[..], b"\xff\xfe", b"\xfe\xff"].iter().any(|mark| text.contains_str(mark));
    (!has_mark && text.find_byteset(b"\0\r").is_none()).then_some(())?;
    let names = text.lines().map(|line| line.trim_with(|it| matches!(it, ' ' | '\t')));
    let is_plain =
        |name: &[u8]| name.split(|&byte| byte == b'/').all(|part| !matches!(part, b"" | b"." | b".."));
    names
        .filter(|name| !name.is_empty() && !name.starts_with(b"#"))
        .map(|name| is_plain(name).then(|| name.into()))
        .collect()
}

fn parse_index(records: &[u8]) -> Option<Vec<Name>> {
    let name = |record: &[u8]| {
        let (facts, name) = record.split_at(record.find_byte(b'\t')? + 1);
        (!facts.starts_with(SUBMODULE_MODE)).then(|| name.into())
    };
    records.split_str("\0").filter(|record| !record.is_empty()).map(name).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_plain_manifest_is_read_here() {
        let names = parse_manifest(b"# note\n\n a b\t\nsub/.c\xe9\nlast");
        assert_eq!(names.unwrap(), [&b"a b"[..], b"sub/.c\xe9", b"last"]);
        for text in ["./a", "a//b", "/a", "a/../b", "../far/", "a\r\nb", "\u{feff}a", "a\0"] {
            assert_eq!(parse_manifest(text.as_bytes()), None, "{text:?}");
        }
    }
}
