//! The language of Knitfiles: Lua, with `$` rules, `:=` strings and their expansion.

use std::path::Path;

use bstr::BString;

use super::Fault;
use super::rule::{Buildset, Rule};
use super::settings::Settings;

pub struct Interpreter {}

/// The variables that only the second pass knows. Names are from the buildset's directory.
#[derive(Default)]
pub struct Specials<'a> {
    pub inputs: &'a [BString],
    pub outputs: &'a [BString],
    /// What `%` matched.
    pub stem: Option<&'a [u8]>,
    /// For a regex rule: the whole name, then the groups.
    pub groups: &'a [BString],
    pub depfile: Option<&'a [u8]>,
}

impl Interpreter {
    /// The current directory must be the root.
    pub fn new(_settings: &Settings) -> Result<Self, Fault> {
        todo!()
    }

    /// `None` if the Knitfile returns nothing. There is one buildset for each directory, and the first is
    /// the returned one's own. `shown` is what messages call the file.
    pub fn evaluate(&self, _knitfile: &Path, _shown: &str) -> Result<Option<Vec<Buildset>>, Fault> {
        todo!()
    }

    /// The second pass.
    pub fn expand_recipe(&self, _recipe: &[BString], _specials: &Specials) -> Result<Vec<BString>, Fault> {
        todo!()
    }
}

/// Rules with no `$` before them and no expansion, as in a depfile.
pub fn parse_rules(_text: &[u8], _file: &str) -> Result<Vec<Rule>, Fault> {
    todo!()
}
