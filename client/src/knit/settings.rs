//! What the command line and the `.knit.toml` files ask for, together.

use bstr::BString;

#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub knitfile: BString,
    pub directory: BString,
    pub threads: i64,
    pub dry_run: bool,
    pub always: bool,
    pub quiet: bool,
    pub style: String,
    pub cache: BString,
    pub hash: bool,
    pub updated: Vec<BString>,
    pub shell: BString,
    pub keep_going: bool,
    pub debug: bool,
    /// The tool's name, then its arguments. Empty for a build.
    pub tool: Vec<BString>,
    pub targets: Vec<BString>,
    /// The `cli` table.
    pub variables: Vec<(BString, BString)>,
}
