//! Lists the default sources without Python, where that takes no judgement: from a Manifest of plain names, or from
//! a git index with no submodule, outside a hook. All else, errors included, is left to `_sources.py`.

use std::fs;

use bstr::ByteSlice;
use lmake_proto::Name;
use lmake_proto::stamp::{Kind, Moment};

use super::python::{Python, next_tick};
use crate::disk::inputs::{Files, Inputs};
use crate::files::status;

const MANIFEST: &str = "Manifest";
/// A file system monitor is a daemon, which would outlive the reading.
const GIT_COMMAND: [&str; 7] = ["git", "-c", "core.fsmonitor=", "ls-files", "--stage", "-t", "-z"];
/// These two are as in `_git.py`.
const REPOSITORY_VARIABLES: [&str; 4] = ["GIT_DIR", "GIT_COMMON_DIR", "GIT_WORK_TREE", "GIT_INDEX_FILE"];
const OTHER_VARIABLES: &str = "PATH HOME XDG_CONFIG_HOME SUDO_UID GIT_CEILING_DIRECTORIES \
    GIT_DISCOVERY_ACROSS_FILESYSTEM GIT_CONFIG_GLOBAL GIT_CONFIG_SYSTEM GIT_CONFIG_NOSYSTEM GIT_CONFIG_COUNT \
    GIT_CONFIG_PARAMETERS";
const SKIPPED_TAG: &[u8] = b"S ";
const SUBMODULE_MODE: &[u8] = b"160000";

#[derive(Default)]
struct Listed {
    names: Vec<Name>,
    /// Those of them that a sparse checkout leaves off the disk.
    skipped: Vec<Name>,
}

pub async fn list(python: &mut Python<'_>) -> Option<(Vec<Name>, Inputs)> {
    next_tick(python.began).await;
    let started = Moment::file_clock();
    let before = status(MANIFEST.as_bytes());
    let is_in_hook =
        python.environment.iter().any(|(name, _)| REPOSITORY_VARIABLES.iter().any(|it| name == it));
    let (listed, mut files, variables) = match before.map(|status| status.kind) {
        Some(Kind::Regular) => {
            let names = parse_manifest(&fs::read(MANIFEST).ok()?)?;
            (Listed { names, skipped: Vec::new() }, Files::default(), Vec::new())
        }
        None if !is_in_hook => {
            let (index, files) = python.output_of(&GIT_COMMAND).await?;
            let variables = OTHER_VARIABLES.split_whitespace().chain(REPOSITORY_VARIABLES);
            (parse_index(&index)?, files, variables.map(String::from).collect())
        }
        _ => return None,
    };
    files.add(MANIFEST.into(), started);
    (status(MANIFEST.as_bytes()) == before).then_some(())?;
    python.read.extend(&files);
    python.skipped.extend(listed.skipped);
    Some((listed.names, Inputs::new(files, Some(variables), python.environment)))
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

fn parse_index(records: &[u8]) -> Option<Listed> {
    let mut listed = Listed::default();
    for record in records.split_str("\0").filter(|record| !record.is_empty()) {
        let (facts, name) = record.split_once_str("\t")?;
        let (tag, facts) = facts.split_at_checked(SKIPPED_TAG.len())?;
        (!facts.starts_with(SUBMODULE_MODE)).then_some(())?;
        listed.names.push(name.into());
        if tag == SKIPPED_TAG {
            listed.skipped.push(name.into());
        }
    }
    Some(listed)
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
