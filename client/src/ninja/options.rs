//! Splits a command line into options and words, by the rules and with the complaints of `getopt_long`.

use bstr::{BString, ByteSlice};

/// The options that the program, or one of its tools, knows.
#[derive(Clone, Copy)]
pub struct Grammar {
    pub with_value: &'static [u8],
    pub without_value: &'static [u8],
    /// Ninja's own, which may be abbreviated. If there is none, `--` starts a cluster of letters.
    pub long: &'static [&'static str],
    /// Ours must be spelled in full, so that they take no abbreviation from a later ninja.
    pub added: &'static [&'static str],
    /// Those of `long` and `added` that take a value.
    pub long_with_value: &'static [&'static str],
}

impl Grammar {
    pub fn letters(without_value: &'static [u8]) -> Self {
        Self { with_value: b"", without_value, long: &[], added: &[], long_with_value: &[] }
    }
}

const OF_PROGRAM: Grammar = Grammar {
    with_value: b"dfjkltwC",
    without_value: b"nvh",
    long: &["help", "version", "verbose", "quiet"],
    added: &["watch", "json", "trace"],
    long_with_value: &["trace"],
};

#[derive(Debug, PartialEq)]
pub enum Item {
    /// The value is empty for an option that takes none.
    Short(u8, BString),
    Long(&'static str, BString),
    Word(BString),
}

/// An `Err` is the complaint, without the program's name.
pub struct Options {
    grammar: Grammar,
    words: std::vec::IntoIter<BString>,
    /// What is left of a word such as `-nvj4`.
    cluster: std::vec::IntoIter<u8>,
    has_ended: bool,
    ends_at_first_word: bool,
}

impl Options {
    pub fn new(words: Vec<BString>) -> Self {
        Self::with_grammar(OF_PROGRAM, words)
    }

    pub fn with_grammar(grammar: Grammar, words: Vec<BString>) -> Self {
        Self {
            grammar,
            words: words.into_iter(),
            cluster: Vec::new().into_iter(),
            has_ended: false,
            ends_at_first_word: std::env::var_os("POSIXLY_CORRECT").is_some(),
        }
    }

    /// The words that have not been looked at.
    pub fn rest(self) -> Vec<BString> {
        self.words.collect()
    }

    fn short(&mut self, letter: u8) -> Result<Item, BString> {
        let complaint = |text: &str| [text.as_bytes(), b" -- '", &[letter], b"'"].concat().into();
        if self.grammar.without_value.contains(&letter) {
            return Ok(Item::Short(letter, BString::default()));
        } else if !self.grammar.with_value.contains(&letter) {
            return Err(complaint("invalid option"));
        }
        let attached: BString = self.cluster.by_ref().collect::<Vec<u8>>().into();
        let value = if attached.is_empty() { self.words.next() } else { Some(attached) };
        value.map(|value| Item::Short(letter, value)).ok_or_else(|| complaint("option requires an argument"))
    }

    fn long(&mut self, text: &[u8]) -> Result<Item, BString> {
        let (name, value) = text.split_once_str("=").map_or((text, None), |(name, it)| (name, Some(it)));
        let Grammar { long, added, long_with_value, .. } = self.grammar;
        let abbreviated = long.iter().filter(|long| long.as_bytes().starts_with(name));
        let meant: Vec<_> = abbreviated.chain(added.iter().filter(|it| it.as_bytes() == name)).collect();
        match (&meant[..], value) {
            ([long], _) if long_with_value.contains(long) => {
                let value = value.map(BString::from).or_else(|| self.words.next());
                Ok(Item::Long(long, value.ok_or_else(|| format!("option '--{long}' requires an argument"))?))
            }
            ([long], None) => Ok(Item::Long(long, BString::default())),
            ([long], Some(_)) => Err(format!("option '--{long}' doesn't allow an argument").into()),
            ([], _) => Err([b"unrecognized option '--", text, b"'"].concat().into()),
            _ => {
                let list: String = meant.iter().map(|long| format!(" '--{long}'")).collect();
                Err([b"option '--", text, b"' is ambiguous; possibilities:", list.as_bytes()].concat().into())
            }
        }
    }
}

impl Iterator for Options {
    type Item = Result<Item, BString>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some(letter) = self.cluster.next() {
                return Some(self.short(letter));
            }
            let word = self.words.next()?;
            match word.as_slice() {
                b"--" if !self.has_ended => self.has_ended = true,
                [b'-', b'-', text @ ..] if !self.has_ended && !self.grammar.long.is_empty() => {
                    return Some(self.long(text));
                }
                [b'-', letters @ ..] if !self.has_ended && !letters.is_empty() => {
                    self.cluster = Vec::from(letters).into_iter();
                }
                _ => {
                    self.has_ended |= self.ends_at_first_word;
                    return Some(Ok(Item::Word(word)));
                }
            }
        }
    }
}
