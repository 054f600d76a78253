//! What TeX's logs say of a run: why it failed, or that it wants another.

use std::collections::BTreeSet;
use std::fs;

use std::sync::LazyLock;

use bstr::{BString, ByteSlice};
use lmake_proto::path::{as_path, join, normalize};
use regex::bytes::Regex;

use crate::flow::ClientRun;

/// TeX cuts the lines of its log at this length.
const LINE_WIDTH: usize = 79;
/// How far after an error its context may come.
const CONTEXT_LINES: usize = 40;

fn pattern(text: &str) -> Regex {
    Regex::new(text).expect("the pattern is ours")
}

static LOCATED: LazyLock<Regex> = LazyLock::new(|| pattern(r"(?-u)^(.+?):(\d+): (.+)$"));
static CONTEXT: LazyLock<Regex> = LazyLock::new(|| pattern(r"(?-u)^l\.(\d+) "));
static BIBTEX_ERROR: LazyLock<Regex> = LazyLock::new(|| {
    pattern(r"(?m-u)^(?:(.+)\n?---line (\d+) of file (.+)|(.+)---while reading file (.+))$")
});
static BIBER_ERROR: LazyLock<Regex> = LazyLock::new(|| pattern(r"(?m-u)> ERROR - (.+)$"));
static RERUN: LazyLock<Regex> =
    LazyLock::new(|| pattern(r"(?m-u)Rerun to get|[Rr]erun LaTeX|^No file .+\.(toc|lof|lot|nav)\.$"));

fn whole_lines(log: &[u8]) -> Vec<BString> {
    let (mut lines, mut is_cut) = (Vec::<BString>::new(), false);
    for line in log.lines() {
        match lines.last_mut() {
            Some(last) if is_cut && !line.starts_with(b"! ") && !line.starts_with(b"l.") => {
                last.extend_from_slice(line)
            }
            _ => lines.push(line.into()),
        }
        is_cut = line.len() == LINE_WIDTH || line.chars().count() == LINE_WIDTH;
    }
    lines
}

/// TeX writes `(NAME` as it opens a file and `)` as it closes it. Only the disk tells where a name with spaces
/// ends, and other brackets from these.
fn track_files<'a>(line: &'a [u8], open: &mut Vec<Option<&'a [u8]>>, is_file: &dyn Fn(&[u8]) -> bool) {
    let mut rest = line;
    while let Some(place) = rest.find_byteset("()") {
        let is_opening = rest[place] == b'(';
        rest = &rest[place + 1..];
        if !is_opening {
            open.pop();
            continue;
        }
        let text = rest.strip_prefix(b"\"").unwrap_or(rest);
        let ends = (1..=text.len()).filter(|&end| text.get(end).is_none_or(|next| b" ()\"[{".contains(next)));
        let name = ends.map(|end| &text[..end]).find(|name| is_file(name));
        rest = name.map_or(rest, |name| &text[name.len()..]);
        open.push(name);
    }
}

/// A file, a line if it is known, the error, and the text at fault.
type Fault = (BString, Option<BString>, BString, Option<BString>);

/// The first error, as those after it often follow from it.
fn tex_fault(log: &[u8], is_file: &dyn Fn(&[u8]) -> bool) -> Option<Fault> {
    let lines = whole_lines(log);
    let (mut open, mut last_file, mut is_in_box) = (Vec::<Option<&[u8]>>::new(), None, false);
    for (place, line) in lines.iter().enumerate() {
        let context = || {
            lines[place..].iter().take(CONTEXT_LINES).find_map(|line| Some((CONTEXT.captures(line)?, line)))
        };
        if let Some(found) = LOCATED.captures(line).filter(|found| is_file(&found[1])) {
            let text = context().map(|(_, text)| text.clone());
            return Some((found[1].into(), Some(found[2].into()), found[3].into(), text));
        }
        if let Some(error) = line.strip_prefix(b"!") {
            let file = open.iter().rev().flatten().next().copied().or(last_file)?;
            let (number, text) = context().map(|(found, text)| (found[1].into(), text.clone())).unzip();
            return Some((file.into(), number, error.trim_ascii().into(), text));
        }
        // The text of a bad box is the user's, whose brackets need not match.
        is_in_box = !line.is_empty()
            && (is_in_box || line.starts_with(b"Overfull ") || line.starts_with(b"Underfull "));
        if !is_in_box {
            track_files(line, &mut open, is_file);
            last_file = open.iter().rev().flatten().next().copied().or(last_file);
        }
    }
    None
}

fn bibliography_fault(log: &[u8], name: &[u8]) -> Option<Fault> {
    let Some(found) = BIBTEX_ERROR.captures(log) else {
        return BIBER_ERROR.captures(log).map(|found| (name.into(), None, found[1].into(), None));
    };
    let group = |numbers: [usize; 2]| {
        numbers.into_iter().find_map(|number| Some(found.get(number)?.as_bytes().into()))
    };
    Some((group([3, 5])?, group([2, 2]), group([1, 4])?, None))
}

/// For a program that has just failed in `directory`: a few last lines for the user, which name the file, the
/// line and the error. Empty if it left no log that tells.
pub fn explain_failure(run: &ClientRun, directory: &[u8]) -> Vec<BString> {
    let from_root =
        |name: &[u8]| if name.starts_with(b"/") { name.into() } else { normalize(&join(directory, name)) };
    let is_file = |name: &[u8]| run.path(&from_root(name)).is_file();
    let fault = |name: &[u8]| match as_path(name).extension()?.as_encoded_bytes() {
        b"log" => tex_fault(&fs::read(run.path(name)).ok()?, &is_file),
        b"blg" => {
            bibliography_fault(&fs::read(run.path(name)).ok()?, as_path(name).file_name()?.as_encoded_bytes())
        }
        _ => None,
    };
    let Some((file, line, error, text)) =
        run.written().next_back().and_then(|mut names| names.find_map(fault))
    else {
        return Vec::new();
    };
    let place = bstr::join(":", [Some(from_root(&file)), line].into_iter().flatten());
    let headline = [&place[..], b": ", &error].concat().into();
    [Some(headline), text.map(|text| [b"  ", text.trim_ascii_end()].concat().into())]
        .into_iter()
        .flatten()
        .collect()
}

/// Whether the logs that the job leaves ask for one more run, which would give another result.
pub fn asks_for_rerun(run: &ClientRun) -> bool {
    let written: BTreeSet<_> = run.written().flatten().collect();
    let is_log = |name: &&[u8]| as_path(name).extension() == Some("log".as_ref());
    let logs = written.into_iter().filter(is_log).filter_map(|name| fs::read(run.path(name)).ok());
    logs.flat_map(|log| whole_lines(&log)).any(|line| RERUN.is_match(&line))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fault_in(log: &str) -> String {
        let is_file = |name: &[u8]| {
            !name.starts_with(b"version") && (name.ends_with(b".tex") || name.ends_with(b".sty"))
        };
        let (file, line, error, _) = tex_fault(log.as_bytes(), &is_file).unwrap();
        format!("{file}:{}: {error}", line.unwrap_or_default())
    }

    #[test]
    fn error_is_in_the_innermost_open_file() {
        let start = "(./a.tex (/x/b.sty (version 2)) (./my part (1).tex\nOverfull \\hbox\n a :) b\n\n";
        assert_eq!(fault_in(&format!("{start}! Bad.\nl.7 x\n! Worse.")), "./my part (1).tex:7: Bad.");
        assert_eq!(fault_in(&format!("{start})\n! Bad.\nl.2 x")), "./a.tex:2: Bad.");
        assert_eq!(fault_in("(./a.tex\n)\n! File ended."), "./a.tex:: File ended.");
    }

    #[test]
    fn cut_lines_are_joined() {
        let name = format!("./{}.tex", "d/".repeat(50));
        let line = format!("{name}:3: Bad.");
        assert_eq!(fault_in(&format!("{}\n{}\n", &line[..LINE_WIDTH], &line[LINE_WIDTH..])), line);
    }
}
