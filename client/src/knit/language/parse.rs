//! Reads rules from a text that the first pass has expanded.

use bstr::{BString, ByteSlice};

use super::template::{Piece, reference};
use super::translate::indentation;
use crate::knit::Fault;
use crate::knit::rule::{Attributes, Flags, Prerequisite, Rule};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Dialect {
    Knitfile,
    /// May come from a compiler, so a backslash also protects a blank or a `#`.
    Rulefile,
    /// As `Rulefile`, and quotes, brackets and a single `$` are parts of names.
    Depfile,
}

#[derive(PartialEq)]
enum Token {
    Word(BString),
    Colon,
    Open { after_blank: bool },
    Close,
}

/// `line` is the number of the text's first line in `file`.
pub fn parse(text: &[u8], file: &str, line: usize, dialect: Dialect) -> Result<Vec<Rule>, Fault> {
    let mut parser = Parser { rest: text, line, dialect };
    let mut rules = Vec::with_capacity(1);
    while !parser.rest.is_empty() {
        let origin = format!("{file}:{}", parser.line);
        match parser.rule() {
            Ok(Some(rule)) => rules.push(Rule { origin, ..rule }),
            Ok(None) => {}
            Err(fault) => return Err(format!("{origin}: {fault}")),
        }
    }
    Ok(rules)
}

struct Parser<'a> {
    rest: &'a [u8],
    line: usize,
    dialect: Dialect,
}

impl<'a> Parser<'a> {
    fn skip(&mut self, length: usize) {
        self.rest = &self.rest[length..];
    }

    fn take_line(&mut self) -> &'a [u8] {
        let (line, rest) = self.rest.split_once_str("\n").unwrap_or((self.rest, b""));
        self.rest = rest;
        self.line += 1;
        line
    }

    /// `None` for a line with no more than a comment.
    fn rule(&mut self) -> Result<Option<Rule>, Fault> {
        let margin = indentation(self.rest);
        let (mut tokens, mut recipe) = (Vec::with_capacity(8), Vec::new());
        loop {
            let blanks = indentation(self.rest);
            self.skip(blanks);
            let has_syntax = self.dialect != Dialect::Depfile;
            let token = match self.rest {
                [] | [b'\n' | b'#', ..] => {
                    self.take_line();
                    break;
                }
                [b'\\', b'\n', ..] | [b'\\'] => {
                    self.take_line();
                    continue;
                }
                [b'>', ..] if has_syntax && tokens.contains(&Token::Colon) => {
                    self.skip(1);
                    recipe.extend(self.command(usize::MAX));
                    break;
                }
                [b':', ..] => Token::Colon,
                [b'[', ..] if has_syntax => Token::Open { after_blank: blanks > 0 },
                [b']', ..] if has_syntax => Token::Close,
                _ => {
                    tokens.extend(Some(self.word()?).filter(|word| !word.is_empty()).map(Token::Word));
                    continue;
                }
            };
            self.skip(1);
            tokens.push(token);
        }
        if tokens.is_empty() {
            return Ok(None);
        }
        let rule = first_line(&mut tokens).map_err(|fault| format!("syntax error: {fault}"))?;
        let mut first_depth = None;
        while let Some(line) = self.rest.lines().next() {
            if line.trim_ascii().is_empty() {
                self.take_line();
            } else if indentation(line) > margin {
                recipe.extend(self.command(*first_depth.get_or_insert(indentation(line))));
            } else {
                break;
            }
        }
        Ok(Some(Rule { recipe, ..rule }))
    }

    /// A line and those that continue it, each less `depth` blanks.
    fn command(&mut self, depth: usize) -> Option<BString> {
        let mut command = BString::default();
        loop {
            let line = self.take_line();
            command.extend_from_slice(&line[indentation(line).min(depth)..]);
            if !line.ends_with(b"\\") || self.rest.is_empty() {
                return (!command.is_empty()).then_some(command);
            }
            command.push(b'\n');
        }
    }

    fn word(&mut self) -> Result<BString, Fault> {
        let has_syntax = self.dialect != Dialect::Depfile;
        let (mut word, mut quote) = (BString::default(), None);
        loop {
            let plain = self.rest.iter().take_while(|byte| !is_special(**byte)).count();
            word.extend_from_slice(&self.rest[..plain]);
            self.skip(plain);
            match (self.rest, quote) {
                ([] | [b'\n', ..], Some(quote)) => {
                    return Err(format!("syntax error: a {} is never closed", char::from(quote)));
                }
                ([] | [b' ' | b'\t' | b'\n' | b':' | b'#', ..] | [b'\\', b'\n', ..] | [b'\\'], None) => break,
                ([b'[' | b']', ..], None) if has_syntax => break,
                ([b'\\', byte @ (b' ' | b'#' | b':'), ..], None) if self.dialect != Dialect::Knitfile => {
                    word.push(*byte);
                    self.skip(1);
                }
                ([byte @ (b'"' | b'\''), ..], None) if has_syntax => quote = Some(*byte),
                ([byte, ..], Some(open)) if *byte == open => quote = None,
                ([b'$', ..], _) => {
                    match reference(self.rest).0 {
                        Piece::Variable(name) | Piece::Expression(name) if has_syntax => {
                            return Err(format!("expand error: '{}' does not exist", name.as_bstr()));
                        }
                        Piece::Dollar => self.skip(1),
                        _ => {}
                    }
                    word.push(b'$');
                }
                ([byte, ..], _) => word.push(*byte),
            }
            self.skip(1);
        }
        Ok(word)
    }
}

fn is_special(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t' | b'\n' | b':' | b'#' | b'\\' | b'[' | b']' | b'"' | b'\'' | b'$')
}

fn first_line(tokens: &mut [Token]) -> Result<Rule, Fault> {
    let mut parts = tokens.split_mut(|token| *token == Token::Colon);
    let (targets, attributes, prerequisites) = match (parts.next(), parts.next(), parts.next(), parts.next())
    {
        (Some([]), ..) => return Err("expected a target before ':'".into()),
        (Some(targets), Some(prerequisites), None, _) => (targets, Attributes::default(), prerequisites),
        (Some(targets), Some(letters), Some(prerequisites), None) => {
            (targets, attributes(letters)?, prerequisites)
        }
        (_, None, ..) => {
            return Err("expected ':' after the targets (a recipe is indented past its '$')".into());
        }
        _ => return Err("too many ':' (quote a name that holds one)".into()),
    };
    let targets = targets.iter_mut().map(|token| match token {
        Token::Word(name) => Ok(std::mem::take(name)),
        _ => Err("a bracket among the targets (quote a name that holds one)"),
    });
    let targets = targets.collect::<Result<_, _>>()?;
    Ok(Rule { targets, attributes, prerequisites: self::prerequisites(prerequisites)?, ..Rule::default() })
}

fn attributes(mut tokens: &[Token]) -> Result<Attributes, Fault> {
    let mut attributes = Attributes::default();
    while let [first, rest @ ..] = tokens {
        let Token::Word(letters) = first else { return Err("a stray bracket among the attributes".into()) };
        tokens = rest;
        for (_, end, letter) in letters.char_indices() {
            attributes.flags |= match (letter, tokens) {
                ('Q', _) => Flags::QUIET,
                ('R', _) => Flags::REGEX,
                ('V', _) => Flags::VIRTUAL,
                ('M', _) => Flags::NO_META,
                ('E', _) => Flags::NON_STOP,
                ('B', _) => Flags::ALWAYS,
                ('L', _) => Flags::LINKED,
                ('O', _) => Flags::ORDER_ONLY,
                ('I', _) => Flags::IMPLICIT,
                ('D', [Token::Open { .. }, Token::Word(file), Token::Close, rest @ ..])
                    if end == letters.len() =>
                {
                    attributes.depfile = Some(file.clone());
                    tokens = rest;
                    continue;
                }
                ('D', _) => return Err("the attribute D needs one file, as in D[file]".into()),
                _ => return Err(format!("unrecognized attribute: {letter}")),
            };
        }
    }
    Ok(attributes)
}

fn prerequisites(tokens: &mut [Token]) -> Result<Vec<Prerequisite>, Fault> {
    let mut list: Vec<Prerequisite> = Vec::with_capacity(tokens.len());
    // Where in `list` each open group starts, and the name or group that has just ended.
    let (mut groups, mut latest) = (Vec::new(), None);
    let mut index = 0;
    while let Some(token) = tokens.get_mut(index) {
        index += 1;
        match *token {
            Token::Word(ref mut name) => {
                latest = Some(list.len());
                list.push(Prerequisite { name: std::mem::take(name), attributes: Attributes::default() });
            }
            Token::Open { after_blank } => match (latest, &tokens[index..]) {
                (Some(start), rest) if !after_blank => {
                    let length = bracket_length(rest).ok_or("a '[' is never closed")?;
                    let added = attributes(&rest[..length])?;
                    for Prerequisite { attributes, .. } in &mut list[start..] {
                        attributes.flags |= added.flags;
                        attributes.depfile = attributes.depfile.take().or_else(|| added.depfile.clone());
                    }
                    index += length + 1;
                }
                // What `$names[I]` leaves of an empty list.
                (_, rest @ [Token::Word(_), Token::Close, after @ ..])
                    if groups.is_empty()
                        && after.first() != Some(&Token::Open { after_blank: false })
                        && attributes(&rest[..1]).is_ok() =>
                {
                    index += 2;
                }
                _ => {
                    groups.push(list.len());
                    latest = None;
                }
            },
            _ => latest = Some(groups.pop().ok_or("a ']' closes nothing")?),
        }
    }
    if groups.is_empty() { Ok(list) } else { Err("a '[' is never closed".into()) }
}

/// How many tokens come before the end of a bracket that is already open.
fn bracket_length(tokens: &[Token]) -> Option<usize> {
    let mut depth = 1;
    tokens.iter().position(|token| {
        depth += i32::from(matches!(token, Token::Open { .. })) - i32::from(*token == Token::Close);
        depth == 0
    })
}
