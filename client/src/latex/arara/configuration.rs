//! Finds and reads arara's configuration file.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::{env, fs};

use serde::Deserialize;
use serde::de::{Deserializer, Error};

use super::Fault;
use super::directive::{FileType, default_file_types};
use super::rules::boolean;
use crate::escape::printable_path;
use crate::inputs::Inputs;
use crate::text::without_byte_order_mark;

const NAMES: [&str; 4] = [".araraconfig.yaml", "araraconfig.yaml", ".arararc.yaml", "arararc.yaml"];
const TAG: &str = "!config";

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase", expecting = "keys with their values")]
pub struct Configuration {
    pub loops: Option<NonZeroU32>,
    #[serde(deserialize_with = "switch")]
    pub verbose: Option<bool>,
    #[serde(deserialize_with = "switch")]
    pub logging: Option<bool>,
    #[serde(deserialize_with = "switch")]
    pub header: Option<bool>,
    pub logname: Option<String>,
    pub dbname: Option<String>,
    pub language: Option<String>,
    /// The look of the dialogs that a user's own rules open.
    #[serde(rename = "laf")]
    pub look_and_feel: Option<String>,
    filetypes: Vec<KnownType>,
    pub preambles: BTreeMap<String, String>,
    pub default_preamble: Option<String>,
    #[serde(deserialize_with = "switch")]
    pub prepend_preamble_if_directives_given: Option<bool>,
    paths: Vec<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an extension and a pattern")]
struct WrittenType {
    extension: String,
    pattern: Option<String>,
}

#[derive(Deserialize)]
#[serde(try_from = "WrittenType")]
struct KnownType(FileType);

impl TryFrom<WrittenType> for KnownType {
    type Error = Fault;

    fn try_from(WrittenType { extension, pattern }: WrittenType) -> Result<Self, Fault> {
        let usual = || default_file_types().into_iter().find(|known| known.extension == extension);
        match pattern.or_else(|| Some(usual()?.pattern)) {
            Some(pattern) => Ok(Self(FileType { extension, pattern })),
            None => Err(format!("the file type \"{extension}\" needs a pattern")),
        }
    }
}

/// YAML 1.2 has no `yes` and `no`, which arara's users write.
fn switch<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<bool>, D::Error> {
    #[derive(Deserialize)]
    struct Text(String);
    let Text(text) = Text::deserialize(deserializer)?;
    let refuse = || D::Error::custom(format!("\"{text}\" is neither true nor false"));
    boolean(text.as_bytes()).map(Some).ok_or_else(refuse)
}

impl Configuration {
    pub fn find(working_directory: &Path, inputs: &Inputs) -> Result<Self, Fault> {
        let directories = [Some(working_directory.to_owned()), env::home_dir()].into_iter().flatten();
        let mut files = directories.flat_map(|directory| NAMES.map(|name| directory.join(name)));
        let Some(file) = files.find(|file| inputs.is_file(file)) else { return Ok(Self::default()) };
        let shown = printable_path(&file);
        let bytes = fs::read(&file).map_err(|error| format!("Cannot read {shown}: {error}."))?;
        Self::parse(&String::from_utf8_lossy(without_byte_order_mark(&bytes)))
            .map_err(|(line, cause)| format!("{shown}:{line}: bad configuration: {cause}."))
    }

    /// An error has its line.
    fn parse(text: &str) -> Result<Self, (usize, String)> {
        let lines = (1..).zip(text.lines().map(|line| line.trim_start_matches("---").trim()));
        let mut content = lines.filter(|(_, line)| !line.is_empty() && !line.starts_with(['#', '%']));
        let (number, first) = content.next().unwrap_or((1, ""));
        if first.split_whitespace().next() != Some(TAG) {
            return Err((number, format!("it must start with the line \"{TAG}\"")));
        }
        if first == TAG && content.next().is_none() {
            return Ok(Self::default());
        }
        serde_norway::from_str(text)
            .map_err(|error| (error.location().map_or(number, |place| place.line()), error.to_string()))
    }

    /// In the order that they are tried.
    pub fn file_types(&self) -> Vec<FileType> {
        self.filetypes.iter().map(|known| known.0.clone()).chain(default_file_types()).collect()
    }

    /// Where the user keeps rules of their own.
    pub fn rule_directories(&self, start: &Path, working_directory: &Path) -> Vec<PathBuf> {
        let home = env::home_dir().unwrap_or_default();
        let user = env::var("USER").unwrap_or_default();
        let expand = |path: &String| {
            path.replace("@{user.home}", &home.to_string_lossy())
                .replace("@{user.name}", &user)
                .replace("@{user.dir}", &start.to_string_lossy())
                .replace("@{application.workingDirectory}", &working_directory.to_string_lossy())
        };
        self.paths.iter().map(|path| working_directory.join(expand(path))).collect()
    }
}
