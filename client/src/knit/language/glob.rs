//! `knit.glob` and `knit.rglob`, with the patterns of Go.

use std::fs;
use std::os::unix::ffi::OsStringExt;

use bstr::{BString, ByteSlice};
use lmake_proto::path::{self, as_path, normalize};
use mlua::{Error, Result};
use regex::bytes::Regex;

use crate::inputs::Query;

/// Is told of each look at the disk, before it happens.
pub type Note<'a> = &'a dyn Fn(&[u8], Query);

pub fn glob(pattern: &[u8], note: Note) -> Result<Vec<BString>> {
    let is_literal = |text: &[u8]| text.find_byteset(b"*?[\\").is_none();
    let mut paths = vec![BString::from(if pattern.starts_with(b"/") { "/" } else { "." })];
    if is_literal(pattern) {
        paths = vec![pattern.into()];
    } else {
        for component in pattern.split_str("/") {
            let matcher = (!is_literal(component)).then(|| compile(component, false)).transpose()?;
            let matches_in = |directory: &BString| {
                let names = match &matcher {
                    Some(matcher) => {
                        list(directory, note).into_iter().filter(|name| matcher.is_match(name)).collect()
                    }
                    None => vec![component.to_vec()],
                };
                names.iter().map(|name| join(directory, name)).collect::<Vec<_>>()
            };
            paths = paths.iter().flat_map(matches_in).collect();
        }
    }
    // What a wildcard found in the last component is there.
    if pattern.rsplit_str("/").next().is_some_and(is_literal) {
        let ending: &[u8] = if pattern.ends_with(b"/") { b"/" } else { b"" };
        paths.retain(|path| {
            note(path, Query::Exists);
            if !ending.is_empty() {
                note(path, Query::Entries);
            }
            // Only the listing shows a link that leads nowhere.
            if !as_path(path).exists() {
                note(&join(path, b".."), Query::Entries);
            }
            as_path(&[path, ending].concat()).symlink_metadata().is_ok()
        });
    }
    Ok(paths)
}

pub fn recursive_glob(directory: &[u8], pattern: &[u8], note: Note) -> Result<Vec<BString>> {
    let matcher = compile(pattern, true)?;
    let top = join(directory, b"");
    note(&top, Query::Exists);
    as_path(&top).metadata().map_err(|error| Error::runtime(format!("{top}: {error}")))?;
    let (mut found, mut waiting) = (Vec::new(), vec![top.clone()]);
    while let Some(path) = waiting.pop() {
        if path == top || as_path(&path).symlink_metadata().is_ok_and(|metadata| metadata.is_dir()) {
            waiting.extend(list(&path, note).iter().rev().map(|name| join(&path, name)));
        }
        if path != top && path.rsplit_str("/").next().is_some_and(|name| matcher.is_match(name)) {
            found.push(path);
        }
    }
    Ok(found)
}

/// As Go joins paths: the result is normalised, and never empty.
pub fn join(directory: &[u8], name: &[u8]) -> BString {
    let joined = normalize(&path::join(directory, name));
    if joined.is_empty() { ".".into() } else { joined }
}

/// Sorted. What cannot be listed holds nothing.
fn list(directory: &[u8], note: Note) -> Vec<Vec<u8>> {
    note(directory, Query::Entries);
    let entries = fs::read_dir(as_path(directory)).into_iter().flatten().flatten();
    let mut names: Vec<_> = entries.map(|entry| entry.file_name().into_vec()).collect();
    names.sort_unstable();
    names
}

fn compile(pattern: &[u8], has_braces: bool) -> Result<Regex> {
    let malformed = || Error::runtime(format!("syntax error in pattern '{}'", pattern.as_bstr()));
    let literal = |character: char| format!("\\x{{{:x}}}", u32::from(character));
    let mut regex = String::from("(?s)^(?:");
    let (mut in_class, mut braces) = (false, 0);
    let mut characters = pattern.chars().peekable();
    while let Some(character) = characters.next() {
        match character {
            '\\' => regex += &literal(characters.next().ok_or_else(malformed)?),
            ']' | '-' if in_class => {
                in_class = character == '-';
                regex.push(character);
            }
            _ if in_class => regex += &literal(character),
            '[' => {
                in_class = true;
                let negation = characters.next_if(|next| *next == '^' || has_braces && *next == '!');
                regex += if negation.is_some() { "[^" } else { "[" };
            }
            '*' => regex += "(?-u:.)*",
            '?' => regex.push('.'),
            '{' if has_braces => {
                braces += 1;
                regex += "(?:";
            }
            ',' if braces > 0 => regex.push('|'),
            '}' if braces > 0 => {
                braces -= 1;
                regex.push(')');
            }
            _ => regex += &literal(character),
        }
    }
    Regex::new(&(regex + ")$")).map_err(|_| malformed())
}
