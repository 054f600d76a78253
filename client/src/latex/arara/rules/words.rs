//! The pieces that a rule's command is made of, and how parameters fill them in.

use bstr::{BString, ByteSlice, ByteVec};
use lmake_proto::path::{as_bytes, as_path};

use crate::latex::arara::Fault;
use crate::latex::arara::directive::Value;

type Text = &'static str;
type Parameter = &'static str;
/// Empty if any value will do.
type Allowed = &'static [&'static str];
type Meanings = &'static [(&'static str, &'static str)];

/// An empty `Text` gives no argument, and neither does a parameter that is absent and has no default.
pub enum Word {
    Fixed(Text),
    Group(&'static [Word]),
    File,
    /// The file's bare name, with this in place of its extension.
    Stem(Text),
    /// The same, with the extension from a parameter, or this default.
    Extension(Parameter, Text),
    /// As `Stem`, but of the parameter `output` if that is given.
    Output(Text),
    Options,
    /// For true, and for false.
    Switch(Parameter, Text, Text),
    /// One argument: the text, then the value.
    Joined(Text, Parameter, Allowed),
    /// Two arguments: the text, and the value or this default.
    Flag(Text, Parameter, Allowed, Option<Text>),
    /// As `Flag`, for each item of a list.
    Each(Text, Parameter),
    Mapped(Parameter, Meanings),
    /// As `Mapped`, but added to the argument before it.
    Suffix(Parameter, Meanings),
    IfTrue(Parameter, &'static [Word], &'static [Word]),
    IfGiven(Parameter, &'static [Word], &'static [Word]),
}

pub fn boolean(text: &[u8]) -> Option<bool> {
    match text.to_ascii_lowercase().as_slice() {
        b"yes" | b"true" | b"on" | b"1" => Some(true),
        b"no" | b"false" | b"off" | b"0" => Some(false),
        _ => None,
    }
}

/// A file's name, in a form that no program takes for an option.
pub fn operand(name: &[u8]) -> BString {
    if name.starts_with(b"-") { [b"./", name].concat().into() } else { name.into() }
}

/// The bare name of `file`, with `ending` in place of its extension.
pub fn stem(file: &[u8], ending: &[u8]) -> BString {
    let stem = as_path(file).file_stem().unwrap_or_default();
    operand(&[as_bytes(stem.as_ref()), ending].concat())
}

pub fn parameters_of(words: &[Word]) -> Vec<Parameter> {
    let of_word = |word: &Word| match *word {
        Word::Fixed(_) | Word::File | Word::Stem(_) => Vec::new(),
        Word::Group(words) => parameters_of(words),
        Word::Output(_) => vec!["output"],
        Word::Options => vec!["options"],
        Word::Extension(name, _)
        | Word::Switch(name, ..)
        | Word::Joined(_, name, _)
        | Word::Flag(_, name, ..)
        | Word::Each(_, name)
        | Word::Mapped(name, _)
        | Word::Suffix(name, _) => vec![name],
        Word::IfTrue(name, then, otherwise) | Word::IfGiven(name, then, otherwise) => {
            [vec![name], parameters_of(then), parameters_of(otherwise)].concat()
        }
    };
    words.iter().flat_map(of_word).collect()
}

#[derive(Clone, Copy)]
pub struct Parameters<'a>(pub &'a [(String, Value)]);

impl<'a> Parameters<'a> {
    fn get(self, name: &str) -> Option<&'a Value> {
        self.0.iter().rfind(|(given, _)| given == name).map(|(_, value)| value)
    }

    pub fn scalar(self, name: &str) -> Result<Option<&'a [u8]>, Fault> {
        match self.get(name) {
            None => Ok(None),
            Some(Value::Scalar(value)) => Ok(Some(value)),
            Some(Value::List(_)) => Err(format!("\"{name}\" takes one value, not a list.")),
        }
    }

    pub fn list(self, name: &str) -> Result<Option<&'a [BString]>, Fault> {
        match self.get(name) {
            None => Ok(None),
            Some(Value::List(items)) => Ok(Some(items)),
            Some(Value::Scalar(value)) => Err(format!("\"{name}\" takes a list, such as [ {value} ].")),
        }
    }

    fn choice(self, name: &str, allowed: &[&str]) -> Result<Option<&'a [u8]>, Fault> {
        match self.scalar(name)? {
            Some(value) if !allowed.is_empty() && !allowed.iter().any(|known| known.as_bytes() == value) => {
                Err(format!(
                    "\"{name}\" cannot be \"{}\". It is one of: {}.",
                    value.as_bstr(),
                    allowed.join(", ")
                ))
            }
            value => Ok(value),
        }
    }

    fn meaning(self, name: &str, meanings: Meanings) -> Result<Text, Fault> {
        let value = self.choice(name, &meanings.iter().map(|(value, _)| *value).collect::<Vec<_>>())?;
        Ok(meanings.iter().find(|(known, _)| Some(known.as_bytes()) == value).map_or("", |(_, text)| text))
    }

    fn switch(self, name: &str) -> Result<Option<bool>, Fault> {
        let refuse = |value: &[u8]| format!("\"{name}\" cannot be \"{}\". It is yes or no.", value.as_bstr());
        self.scalar(name)?.map(|value| boolean(value).ok_or_else(|| refuse(value))).transpose()
    }

    pub fn command(self, words: &[Word], file: &[u8]) -> Result<Vec<BString>, Fault> {
        let mut command = Vec::new();
        words.iter().try_for_each(|word| self.add(word, file, &mut command))?;
        Ok(command)
    }

    fn add(self, word: &Word, file: &[u8], command: &mut Vec<BString>) -> Result<(), Fault> {
        let unless_empty = |text: Text| Some(BString::from(text)).filter(|text| !text.is_empty());
        // Both are made, so that a bad value shows in either.
        let either = |is_first, first, second| {
            let (first, second) = (self.command(first, file)?, self.command(second, file)?);
            Ok::<_, Fault>(if is_first { first } else { second })
        };
        match *word {
            Word::Fixed(text) => command.push(text.into()),
            Word::Group(words) => command.extend(self.command(words, file)?),
            Word::File => command.push(operand(file)),
            Word::Stem(ending) => command.push(stem(file, ending.as_bytes())),
            Word::Extension(name, default) => {
                command.push(stem(file, &[b".", self.scalar(name)?.unwrap_or(default.as_bytes())].concat()));
            }
            Word::Output(ending) => {
                command.push(stem(self.scalar("output")?.unwrap_or(file), ending.as_bytes()))
            }
            Word::Options => command.extend_from_slice(self.list("options")?.unwrap_or_default()),
            Word::Switch(name, on, off) => {
                command
                    .extend(self.switch(name)?.and_then(|is_on| unless_empty(if is_on { on } else { off })));
            }
            Word::Joined(text, name, allowed) => {
                command.extend(
                    self.choice(name, allowed)?.map(|value| [text.as_bytes(), value].concat().into()),
                );
            }
            Word::Flag(text, name, allowed, default) => {
                let value = self.choice(name, allowed)?.or(default.map(str::as_bytes));
                command.extend(value.into_iter().flat_map(|value| [text.into(), value.into()]));
            }
            Word::Each(text, name) => {
                command.extend(
                    self.list(name)?.into_iter().flatten().flat_map(|item| [text.into(), item.clone()]),
                );
            }
            Word::Mapped(name, meanings) => command.extend(unless_empty(self.meaning(name, meanings)?)),
            Word::Suffix(name, meanings) => {
                let suffix = self.meaning(name, meanings)?;
                command.last_mut().into_iter().for_each(|last| last.push_str(suffix));
            }
            Word::IfTrue(name, then, otherwise) => {
                command.extend(either(self.switch(name)? == Some(true), then, otherwise)?);
            }
            Word::IfGiven(name, then, otherwise) => {
                command.extend(either(self.get(name).is_some(), then, otherwise)?)
            }
        }
        Ok(())
    }
}
