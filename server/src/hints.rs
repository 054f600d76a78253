//! The way out of each kind of failure, as a command or an attribute to copy.

use bstr::ByteSlice;
use lmake_proto::event::Line;
use lmake_proto::job::Ending;
use lmake_proto::path;

pub const STDERR: &str = "consider : allow_stderr = True in the rule, if these are only warnings";

/// For a file that a job read or wrote against its rule, if a base class is made for such files.
pub fn base_class(name: &[u8]) -> Option<&'static str> {
    let top = name.split_str("/").next().unwrap_or_default();
    Some(match top {
        _ if name.split_str("/").any(|part| part == b"__pycache__") => {
            "consider : derive the rule from lmake.PyRule, which allows Python's bytecode"
        }
        b".git" => "consider : derive the rule from lmake.GitRule",
        b".cache" | b".config" | b".local" | b".npm" | b".cargo" | b".m2" | b".gradle" | b".ccache"
        | b".java" => "consider : derive the rule from lmake.HomelessRule, as a job's HOME is the repository",
        _ => return None,
    })
}

/// For the files that a job wrote against its rule.
pub fn illegal_writes<'a>(names: impl Iterator<Item = &'a [u8]> + Clone, wrote_source: bool) -> Vec<Line> {
    let mut classes: Vec<_> = names.clone().filter_map(base_class).collect();
    classes.sort_unstable();
    classes.dedup();
    let mut lines: Vec<_> = classes.into_iter().map(Line::new).collect();
    let mut others = names.filter(|name| base_class(name).is_none()).peekable();
    if wrote_source {
        lines.push(Line::new("consider : a target with the flag SourceOk, or ltarget --write --source-ok"));
    } else if others.peek().is_some() {
        lines.push(Line::new(
            "consider : a target that matches it, ltarget --write, or writing it in $TMPDIR",
        ));
        let locks = others.filter(|name| path::base_name(name).to_ascii_lowercase().contains_str("lock"));
        lines.extend(
            locks.take(1).map(|name| Line::new("consider : to keep it as a source, git add ").argument(name)),
        );
    }
    lines
}

pub fn missing_target(is_directory: bool) -> Line {
    Line::new(match is_directory {
        true => "consider : a target cannot be a directory; match the files in it, as in 'DIRECTORY/{*:.+}'",
        false => "consider : have the command write it, or give it the flag Phony",
    })
}

pub fn ending(ending: &Ending) -> Option<Line> {
    Some(Line::new(match ending {
        Ending::Exited(127) => "consider : install the program, or add its directory to env = {'PATH': ...}",
        Ending::Exited(126) => "consider : chmod +x on the program",
        Ending::TimedOut => "consider : a larger timeout = SECONDS in the rule",
        _ => return None,
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_stray_file_gets_its_own_way_out() {
        for (names, words) in [
            (&["a/__pycache__/b.pyc", "__pycache__/c.pyc"][..], &["PyRule"][..]),
            (&[".npm/_logs/1"], &["HomelessRule"]),
            (&[".git/index", "x"], &["GitRule", "ltarget"]),
            (&["Cargo.lock"], &["ltarget", "git add"]),
        ] {
            let lines = illegal_writes(names.iter().map(|name| name.as_bytes()), false);
            assert_eq!(lines.len(), words.len(), "{names:?}");
            assert!(
                lines.iter().zip(words).all(|(line, word)| format!("{line:?}").contains(word)),
                "{lines:?}"
            );
        }
    }
}
