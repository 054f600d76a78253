//! Matches file names against a target's text and stems.

use std::cell::OnceCell;
use std::rc::Rc;

use bstr::BString;
use fancy_regex::Regex;

use super::description::{PatternPiece, Stem};
use crate::text::{to_bytes, to_text};

#[derive(Clone)]
pub enum Piece {
    Text(BString),
    Stem(usize),
}

pub fn pieces(description: &[PatternPiece]) -> Vec<Piece> {
    let convert = |piece: &PatternPiece| match piece {
        PatternPiece::Text(text) => Piece::Text(to_bytes(text)),
        PatternPiece::Stem(index) => Piece::Stem(*index),
    };
    description.iter().map(convert).collect()
}

/// Puts in the static stems, and a `*` for each of the others.
pub fn expand(pieces: &[Piece], stems: &[BString]) -> BString {
    let mut name = BString::default();
    for piece in pieces {
        name.extend_from_slice(match piece {
            Piece::Text(text) => text,
            Piece::Stem(index) => stems.get(*index).map_or(b"*", |stem| stem.as_slice()),
        });
    }
    name
}

enum Middle {
    Empty,
    /// One stem that is any run of bytes but one. Most are, and they need no regular expression.
    Run {
        stem: usize,
        may_be_empty: bool,
        without: u8,
    },
    /// Compiled on first use: a request meets few of a thousand rules.
    Regex(OnceCell<Result<Regex, String>>),
}

pub struct Pattern {
    pub pieces: Vec<Piece>,
    pub prefix: BString,
    pub suffix: BString,
    stems: Rc<[Stem]>,
    middle: Middle,
}

impl Pattern {
    pub fn new(pieces: Vec<Piece>, stems: Rc<[Stem]>) -> Self {
        let is_stem = |piece: &Piece| matches!(piece, Piece::Stem(_));
        let start = pieces.iter().position(is_stem).unwrap_or(pieces.len());
        let end = pieces.iter().rposition(is_stem).map_or(start, |last| last + 1);
        let run = |stem, may_be_empty, without| Middle::Run { stem, may_be_empty, without };
        let middle = match pieces[start..end] {
            [] => Middle::Empty,
            [Piece::Stem(stem)] => match stems[stem].regex.as_str() {
                ".*" => run(stem, true, b'\n'),
                ".+" => run(stem, false, b'\n'),
                "[^/]*" => run(stem, true, b'/'),
                "[^/]+" => run(stem, false, b'/'),
                "(?s:.+)" => run(stem, false, 0),
                _ => Middle::Regex(OnceCell::new()),
            },
            _ => Middle::Regex(OnceCell::new()),
        };
        Self {
            prefix: expand(&pieces[..start], &[]),
            suffix: expand(&pieces[end..], &[]),
            pieces,
            stems,
            middle,
        }
    }

    /// Whether it matches `prefix` alone.
    pub fn is_literal(&self) -> bool {
        matches!(self.middle, Middle::Empty)
    }

    /// The pattern for one job; `None` if that is this one.
    pub fn with_stems(&self, values: &[BString]) -> Option<Self> {
        let fixed = |piece: &Piece| match piece {
            Piece::Stem(index) => values.get(*index).cloned().map(Piece::Text),
            Piece::Text(_) => None,
        };
        self.pieces.iter().any(|piece| fixed(piece).is_some()).then(|| {
            let pieces = self.pieces.iter().map(|piece| fixed(piece).unwrap_or_else(|| piece.clone()));
            Self::new(pieces.collect(), self.stems.clone())
        })
    }

    /// The pattern up to each slash of its text.
    pub fn directories(&self) -> Vec<Self> {
        let mut directories = Vec::new();
        for (index, piece) in self.pieces.iter().enumerate() {
            let Piece::Text(text) = piece else { continue };
            for slash in (0..text.len()).filter(|&place| text[place] == b'/') {
                let pieces = [&self.pieces[..index], &[Piece::Text(text[..slash].into())]].concat();
                directories.push(Self::new(pieces, self.stems.clone()));
            }
        }
        directories
    }

    fn compile(&self) -> Result<Regex, String> {
        let mut source = String::from(r"\A");
        let mut defined = Vec::new();
        for piece in &self.pieces {
            match piece {
                Piece::Text(text) => source += &fancy_regex::escape(&to_text(text)),
                Piece::Stem(index) if defined.contains(index) => source += &format!(r"\k<s{index}>"),
                Piece::Stem(index) => {
                    defined.push(*index);
                    source += &format!("(?P<s{index}>{})", self.stems[*index].regex);
                }
            }
        }
        Regex::new(&(source + r"\z")).map_err(|error| error.to_string())
    }

    pub fn validate(&self) -> Result<(), String> {
        match &self.middle {
            Middle::Regex(regex) => {
                regex.get_or_init(|| self.compile()).as_ref().map(drop).map_err(Clone::clone)
            }
            _ => Ok(()),
        }
    }

    /// The values of the first `count` stems, if `name` matches.
    pub fn matches(&self, name: &[u8], count: usize) -> Result<Option<Vec<BString>>, String> {
        let rest = name.strip_prefix(self.prefix.as_slice());
        let Some(middle) = rest.and_then(|rest| rest.strip_suffix(self.suffix.as_slice())) else {
            return Ok(None);
        };
        match &self.middle {
            Middle::Empty => Ok(middle.is_empty().then(|| vec![BString::default(); count])),
            &Middle::Run { stem, may_be_empty, without } => {
                let value = |index| if index == stem { middle.into() } else { BString::default() };
                let fits = (may_be_empty || !middle.is_empty()) && !middle.contains(&without);
                Ok(fits.then(|| (0..count).map(value).collect()))
            }
            Middle::Regex(regex) => {
                let regex = regex.get_or_init(|| self.compile()).as_ref().map_err(Clone::clone)?;
                let text = to_text(name);
                let captures = regex.captures(&text).map_err(|error| error.to_string())?;
                Ok(captures.map(|captures| {
                    let value =
                        |index| captures.name(&format!("s{index}")).map(|part| to_bytes(part.as_str()));
                    (0..count).map(|index| value(index).unwrap_or_default()).collect()
                }))
            }
        }
    }

    /// A star target as its job sees it: a Python regular expression, less its first `skip` bytes of text.
    pub fn python_regex(&self, skip: usize) -> String {
        let mut regex = String::new();
        let mut skip = skip;
        for piece in &self.pieces {
            match piece {
                Piece::Text(text) => {
                    let skipped = skip.min(text.len());
                    skip -= skipped;
                    regex += &fancy_regex::escape(&to_text(&text[skipped..]));
                }
                Piece::Stem(index) => regex += &format!("({})", self.stems[*index].python_regex),
            }
        }
        regex
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn pattern(pieces: Vec<Piece>, regexes: &[&str]) -> Pattern {
        let stem = |regex: &&str| Stem { regex: regex.to_string(), ..Stem::default() };
        Pattern::new(pieces, regexes.iter().map(stem).collect())
    }

    fn name() -> impl Strategy<Value = Vec<u8>> {
        prop::collection::vec(prop::sample::select(b"a./\n($\xe9\xc3\xa9".to_vec()), 0..5)
    }

    proptest! {
        #[test]
        fn shortcuts_agree_with_regular_expressions(
            regex in prop::sample::select(vec![".*", ".+", "[^/]*", "[^/]+", "(?s:.+)"]),
            prefix in "[a.(/]{0,2}", middle in name(), suffix in "[a.$/]{0,2}", other in name(),
        ) {
            let pieces = vec![Piece::Text(prefix.into()), Piece::Stem(0), Piece::Text(suffix.into())];
            let (quick, slow) = (pattern(pieces.clone(), &[regex]), pattern(pieces.clone(), &[&format!("(?:{regex})")]));
            for name in [expand(&pieces, &[middle.into()]), other.into()] {
                let stems = quick.matches(&name, 1).unwrap();
                prop_assert_eq!(&stems, &slow.matches(&name, 1).unwrap());
                if let Some(stems) = stems {
                    prop_assert_eq!(expand(&pieces, &stems), name);
                }
            }
        }
    }

    #[test]
    fn stem_used_twice_has_one_value() {
        let twice = pattern(vec![Piece::Stem(0), Piece::Text("/".into()), Piece::Stem(0)], &["[a-z]+"]);
        assert_eq!(twice.matches(b"ab/ab", 1).unwrap().unwrap(), ["ab"]);
        assert_eq!(twice.matches(b"ab/ac", 1).unwrap(), None);
    }

    #[test]
    fn runaway_backtracking_is_an_error() {
        let greedy = pattern(vec![Piece::Stem(0)], &["(?:(?=a)a+)+b"]);
        assert!(greedy.matches(&[b'a'; 60], 1).is_err());
    }
}
