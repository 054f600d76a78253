//! The keys of a workflow, with their types and defaults.

use std::collections::BTreeMap;

use bstr::{BString, ByteSlice};

use super::messages::{Cause, Fault, Messages};
use super::toml::{Entry, Table, Text, Value};
use crate::escape::printable;

/// The llmk that we stand in for.
pub const VERSION: (u32, u32) = (1, 2);

/// Each program here has a top-level key of its name, which sets its command.
const DEFAULTS: &str = r#"
sequence = ["latex", "bibtex", "makeindex", "makeglossaries", "dvipdf"]
max_repeat = 5
clean_files = [
    "%B.aux", "%B.bbl", "%B.bcf", "%B-blx.bib", "%B.blg", "%B.fls", "%B.idx", "%B.ilg", "%B.ind",
    "%B.lof", "%B.log", "%B.lot", "%B.nav", "%B.out", "%B.run.xml", "%B.snm", "%B.toc", "%B.vrb",
]
clobber_files = ["%B.dvi", "%B.pdf", "%B.ps", "%B.synctex.gz"]

[programs.latex]
command = "lualatex"
opts = ["-interaction=nonstopmode", "-file-line-error", "-synctex=1", '-output-directory="%o"']
aux_file = "%B.aux"
aux_empty_size = 9

[programs.bibtex]
command = "bibtex"
target = "%B.bib"
args = "%B"
postprocess = "latex"

[programs.makeindex]
command = "makeindex"
target = "%B.idx"
generated_target = true
postprocess = "latex"

[programs.makeglossaries]
command = "makeglossaries"
target = "%B.glo"
generated_target = true
opts = '-d "%o"'
args = "%b.glo"
postprocess = "latex"

[programs.dvipdf]
command = "dvipdfmx"
target = "%B.dvi"
generated_target = true

[programs.dvips]
command = "dvips"
target = "%B.dvi"
generated_target = true

[programs.ps2pdf]
command = "ps2pdf"
target = "%B.ps"
generated_target = true
"#;

#[derive(Debug, Default)]
pub struct Configuration {
    pub source: Option<Vec<BString>>,
    pub sequence: Vec<BString>,
    pub max_repeat: i64,
    pub output_directory: Option<BString>,
    pub clean_files: Vec<BString>,
    pub extra_clean_files: Vec<BString>,
    pub clobber_files: Vec<BString>,
    pub programs: BTreeMap<BString, Program>,
}

#[derive(Debug, Default)]
pub struct Program {
    pub command: BString,
    pub opts: Vec<BString>,
    pub args: Option<Vec<BString>>,
    pub target: Option<BString>,
    pub generated_target: bool,
    pub aux_file: Option<BString>,
    pub aux_empty_size: i64,
    pub postprocess: Option<BString>,
}

impl Configuration {
    pub fn defaults() -> Result<Self, Fault> {
        let text = Text { file: b"the defaults", first_line: 1, bytes: DEFAULTS.into() };
        Self::default().updated(&text, &Messages::default())
    }

    pub fn updated(mut self, text: &Text, messages: &Messages) -> Result<Self, Fault> {
        let (mut table, reader) = (text.parse()?, Reader { text, messages });
        // A program's own `command` wins over its alias, wherever they are written.
        table.sort_by_key(|entry| entry.key == "programs");
        for entry in &table {
            messages.debug("parser", format_args!("{} = {:?}", entry.key, entry.value));
            reader.set(&mut self, entry)?;
        }
        Ok(self)
    }

    pub fn set_command(&mut self, program: &str, command: &[u8]) {
        self.programs.entry(program.into()).or_default().command = command.into();
    }
}

struct Reader<'a> {
    text: &'a Text<'a>,
    messages: &'a Messages,
}

impl Reader<'_> {
    fn set(&self, configuration: &mut Configuration, entry: &Entry) -> Result<(), Fault> {
        match entry.key.as_slice() {
            b"source" => configuration.source = Some(self.one_or_more(entry)?),
            b"sequence" => configuration.sequence = self.strings(entry, "[string]")?,
            b"max_repeat" => configuration.max_repeat = self.integer(entry)?,
            b"output_directory" => {
                configuration.output_directory = Some(self.string(entry)?).filter(|name| !name.is_empty());
            }
            b"clean_files" => configuration.clean_files = self.strings(entry, "[string]")?,
            b"extra_clean_files" => configuration.extra_clean_files = self.strings(entry, "[string]")?,
            b"clobber_files" => configuration.clobber_files = self.strings(entry, "[string]")?,
            b"llmk_version" => self.check_version(&self.string(entry)?),
            b"programs" => {
                for program in self.table(entry, "programs")? {
                    let name = format!("programs.{}", printable(&program.key));
                    let known = configuration.programs.entry(program.key.clone()).or_default();
                    self.table(program, &name)?.iter().try_for_each(|key| self.set_in(known, key))?;
                }
            }
            key => match configuration.programs.get_mut(key) {
                Some(program) => program.command = self.string(entry)?,
                None => {
                    let key = printable(key);
                    self.messages.warning(format!("Top-level key \"{key}\" is unknown; ignoring it"));
                }
            },
        }
        Ok(())
    }

    fn set_in(&self, program: &mut Program, entry: &Entry) -> Result<(), Fault> {
        match entry.key.as_slice() {
            b"command" => program.command = self.string(entry)?,
            b"opts" => program.opts = self.one_or_more(entry)?,
            b"args" => program.args = Some(self.one_or_more(entry)?),
            b"target" => program.target = Some(self.string(entry)?),
            b"generated_target" => match entry.value {
                Value::Boolean(value) => program.generated_target = value,
                _ => return Err(self.mistyped(entry, "boolean")),
            },
            b"aux_file" => program.aux_file = Some(self.string(entry)?),
            b"aux_empty_size" => program.aux_empty_size = self.integer(entry)?,
            b"postprocess" => program.postprocess = Some(self.string(entry)?).filter(|name| !name.is_empty()),
            key => {
                let key = printable(key);
                self.messages.warning(format!("Program key \"{key}\" is unknown; ignoring it"));
            }
        }
        Ok(())
    }

    fn check_version(&self, version: &[u8]) {
        let mut numbers = version.split_str(".").map(|part| part.to_str().ok()?.parse::<u32>().ok());
        let Some((major, minor)) = numbers.next().flatten().zip(numbers.next().flatten()) else {
            return self.messages.warning(format!("Invalid llmk_version: {}", printable(version)));
        };
        let ours = format!("program (v{}.{})", VERSION.0, VERSION.1);
        let theirs = format!("specified llmk_version (v{major}.{minor})");
        if (major, minor) > VERSION {
            self.messages.warning(format!("This {ours} is older than the {theirs}"));
        } else if major < VERSION.0 {
            self.messages.warning(format!("The {theirs} is older than this {ours}"));
        }
    }

    fn mistyped(&self, entry: &Entry, wanted: &str) -> Fault {
        let headline = format!("[Type Error] Key \"{}\" must have value of type {wanted}", entry.key);
        self.text.fault(Cause::Type, entry.offset, headline)
    }

    fn table<'a>(&self, entry: &'a Entry, name: &str) -> Result<&'a Table, Fault> {
        let Value::Table(table) = &entry.value else {
            let headline = format!("[Type Error] Key \"{name}\" must be a table");
            return Err(self.text.fault(Cause::Type, entry.offset, headline));
        };
        Ok(table)
    }

    fn integer(&self, entry: &Entry) -> Result<i64, Fault> {
        let Value::Integer(integer) = entry.value else { return Err(self.mistyped(entry, "integer")) };
        Ok(integer)
    }

    fn string(&self, entry: &Entry) -> Result<BString, Fault> {
        as_string(&entry.value).ok_or_else(|| self.mistyped(entry, "string"))
    }

    fn strings(&self, entry: &Entry, wanted: &str) -> Result<Vec<BString>, Fault> {
        let Value::Array(items) = &entry.value else { return Err(self.mistyped(entry, wanted)) };
        items.iter().map(as_string).collect::<Option<_>>().ok_or_else(|| self.mistyped(entry, wanted))
    }

    fn one_or_more(&self, entry: &Entry) -> Result<Vec<BString>, Fault> {
        as_string(&entry.value).map_or_else(|| self.strings(entry, "*[string]"), |string| Ok(vec![string]))
    }
}

fn as_string(value: &Value) -> Option<BString> {
    if let Value::String(string) = value { Some(string.clone()) } else { None }
}
