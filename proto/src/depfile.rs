//! Reads what a compiler says of the headers that it used, as ninja does: a depfile, or `/showIncludes` lines.

use std::collections::{BTreeSet, HashSet};

use bstr::{BString, ByteSlice};

const DEFAULT_PREFIX: &[u8] = b"Note: including file: ";
const SYSTEM_DIRECTORIES: [&str; 2] = ["program files", "microsoft visual studio"];
const SOURCE_SUFFIXES: [&str; 5] = [".c", ".cc", ".cxx", ".cpp", ".c++"];

/// Each name comes once, in the order and the spelling of the file.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Depfile {
    pub outputs: Vec<BString>,
    pub inputs: Vec<BString>,
}

pub fn parse(mut text: &[u8]) -> Result<Depfile, String> {
    let mut depfile = Depfile::default();
    let (mut outputs, mut inputs) = (HashSet::new(), HashSet::new());
    let (mut has_colon, mut is_after_colon, mut target_is_input) = (false, false, false);
    while !text.is_empty() {
        let (mut word, ends_line) = take_word(&mut text);
        let is_input = is_after_colon;
        if word.pop_if(|last| *last == b':').is_some() {
            (has_colon, is_after_colon) = (true, true);
        }
        if inputs.contains(&word) {
            // `gcc -MP` adds an empty rule for each header.
            target_is_input |= !is_input;
        } else if is_input && !word.is_empty() {
            if target_is_input {
                return Err("inputs may not also have inputs".into());
            }
            inputs.insert(word.clone());
            depfile.inputs.push(word);
        } else if !word.is_empty() && outputs.insert(word.clone()) {
            depfile.outputs.push(word);
        }
        if ends_line {
            (is_after_colon, target_is_input) = (false, false);
        }
    }
    if !has_colon && !depfile.outputs.is_empty() {
        return Err("expected ':' in depfile".into());
    }
    Ok(depfile)
}

fn is_plain(byte: u8) -> bool {
    byte > b' '
        && !matches!(byte, b'#' | b'$' | b'*' | b';' | b'<' | b'>' | b'\\' | b'^' | b'`' | b'|' | 0x7f)
}

/// Takes a word, which may be empty, and what ends it. Also says if that was the end of a line.
fn take_word(text: &mut &[u8]) -> (BString, bool) {
    let mut word = BString::default();
    loop {
        let (plain, rest) = text.split_at(text.iter().take_while(|&&byte| is_plain(byte)).count());
        word.extend_from_slice(plain);
        let (backslashes, rest) = rest.split_at(rest.iter().take_while(|&&byte| byte == b'\\').count());
        let count = backslashes.len();
        // The backslashes that stay, the bytes that stay, the bytes that are used up, and how the word ends.
        let (kept, copied, used, end) = match (count, rest) {
            (0, [b'$', b'$', ..]) => (0, 1, 2, None),
            (0 | 1, [b'\n', ..]) => (0, 0, 1, Some(count == 0)),
            (0 | 1, [b'\r', b'\n', ..]) => (0, 0, 2, Some(count == 0)),
            (0, _) => (0, 0, rest.len().min(1), Some(false)),
            (1, [] | [0 | b'\r', ..]) => (0, 0, 0, Some(false)),
            (_, [] | [0 | b'\r' | b'\n', ..]) => (count, 0, 0, None),
            (_, [b' ', ..]) if count % 2 == 1 => (count / 2, 1, 1, None),
            (_, [b' ', ..]) => (count, 0, 1, Some(false)),
            (_, [b':']) => (count, 1, 1, Some(false)),
            (_, [b':', next @ (0 | b' ' | b'\r' | b'\n' | b'\t'), ..]) => (count, 1, 2, Some(*next == b'\n')),
            (_, [b'#' | b':', ..]) => (count - 1, 1, 1, None),
            _ => (count, 1, 1, None),
        };
        word.extend_from_slice(&backslashes[..kept]);
        word.extend_from_slice(&rest[..copied]);
        *text = &rest[used..];
        if let Some(ends_line) = end {
            return (word, ends_line);
        }
    }
}

/// Whether `canonical` would leave `path` as it is. A quick test, which may say no where it would.
pub fn is_plainly_canonical(mut path: &[u8]) -> bool {
    while let Some(rest) = path.strip_prefix(b"../") {
        path = rest;
        if path.starts_with(b"/") {
            return false;
        }
    }
    let pairs = path.iter().zip(path.iter().skip(1));
    // No early exit, so that the compiler can use vector instructions.
    let is_odd = pairs.fold(false, |is_odd, (&byte, &next)| is_odd | ((byte == b'/') & (next | 1 == b'/')));
    !is_odd && !matches!(path, [] | [b'.', ..] | [.., b'/'])
}

/// Drops `.` and empty components, and each `..` with the component before it. Links are not considered.
pub fn canonical(path: &[u8]) -> BString {
    if path.is_empty() || is_plainly_canonical(path) {
        return path.into();
    }
    let mut components: Vec<&[u8]> = Vec::new();
    for component in path.split(|&byte| byte == b'/') {
        match component {
            b"" | b"." => {}
            b".." if components.pop_if(|last| *last != b"..").is_some() => {}
            _ => components.push(component),
        }
    }
    match components.join(&b'/') {
        joined if path.starts_with(b"/") => [b"/", &joined[..]].concat().into(),
        joined if joined.is_empty() => ".".into(),
        joined => joined.into(),
    }
}

/// Splits the output of a job with `deps = msvc` into what the user sees, and the headers: canonical and sorted.
pub fn shown_includes(mut output: &[u8], prefix: &[u8]) -> (BString, Vec<BString>) {
    let prefix = if prefix.is_empty() { DEFAULT_PREFIX } else { prefix };
    let (mut shown, mut headers, mut has_header) = (BString::default(), BTreeSet::new(), false);
    while !output.is_empty() {
        let (line, rest) = output.split_at(output.find_byteset(b"\r\n").unwrap_or(output.len()));
        let rest = rest.strip_prefix(b"\r").unwrap_or(rest);
        output = rest.strip_prefix(b"\n").unwrap_or(rest);
        let header = line.strip_prefix(prefix).unwrap_or_default();
        // The compiler starts with the name of its source.
        let is_source =
            || SOURCE_SUFFIXES.iter().any(|suffix| line.to_ascii_lowercase().ends_with_str(suffix));
        if let Some(start) = header.find_not_byteset(b" ") {
            has_header = true;
            let header = canonical(&header[start..]);
            let lowercase = header.to_ascii_lowercase();
            if !SYSTEM_DIRECTORIES.iter().any(|directory| lowercase.contains_str(directory)) {
                headers.insert(header);
            }
        } else if has_header || !is_source() {
            shown.extend_from_slice(line);
            shown.push(b'\n');
        }
    }
    (shown, headers.into_iter().collect())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn depfiles_are_read_as_ninja_reads_them() {
        for (text, expected) in [
            ("", " <- "),
            ("a: b \\\n c\\\r\n b\n", "a <- b,c"),
            ("a b : c\nc:\nd: e", "a,b,d <- c,e"),
            (r"a: b\ c d\\ e\\\ f \#g $$h", r"a <- b c,d\\,e\ f,#g,$h"),
            (r"c\:\a\: c:\b", r"c:\a\ <- c:\b"),
            ("a: b;c", "a <- b,c"),
            ("a b", "expected ':' in depfile"),
            ("a: b\nb: c", "inputs may not also have inputs"),
        ] {
            let show =
                |it: Depfile| [bstr::join(",", it.outputs), bstr::join(",", it.inputs)].join(&b" <- "[..]);
            assert_eq!(parse(text.as_bytes()).map_or_else(Vec::from, show).as_bstr(), expected, "{text}");
        }
    }

    #[test]
    fn paths_keep_only_their_leading_parents() {
        for (path, expected) in [
            ("./a//b/./", "a/b"),
            ("a/..", "."),
            ("../a/../../b", "../../b"),
            ("..//a", "../a"),
            ("//a/../..", "/.."),
            ("/a/..", "/"),
            (".a/..b", ".a/..b"),
        ] {
            assert_eq!(canonical(path.as_bytes()), expected);
        }
    }

    #[test]
    fn shown_includes_leave_the_output() {
        let output =
            b"a.CPP\r\nNote: including file:  ./z.h\r\nNote: including file: /Program Files/s.h\nb.c\nend";
        assert_eq!(shown_includes(output, b""), ("b.c\nend\n".into(), vec!["z.h".into()]));
        assert_eq!(shown_includes(b"> b\n> a\n>", b">"), (">\n".into(), vec!["a".into(), "b".into()]));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn no_depfile_panics(
            noise in any::<Vec<u8>>(),
            mutated in r"(a\.o: )?([ab./\\ :#$\r\n\x00]{1,3}| b\.h| \\\n|\nb\.h:){0,12}",
        ) {
            for text in [&noise, mutated.as_bytes()] {
                let _ = (parse(text), shown_includes(text, b"a"));
                prop_assert_eq!(canonical(&canonical(text)), canonical(text));
            }
        }
    }
}
