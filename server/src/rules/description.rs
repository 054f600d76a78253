//! What the Python package makes of Lmakefile.py. It has checked every value and filled in every default.
//!
//! The exchange is JSON. In its strings, a byte that is not UTF-8 is the character U+10FF00 plus that
//! byte (see `text`). With `PYTHON` for `python3 -B PACKAGE/lmake/_main.py`, started in the root with
//! `ROOT_DIR` and `LMAKE_BIN_DIR` set:
//!
//! - `PYTHON rules OUT` imports Lmakefile.py, and writes a `Reading<Description>` to the file `OUT`.
//! - `PYTHON sources OUT` writes a `Reading<Vec<String>>`, from `auto_sources()`.
//! - `PYTHON evaluate` answers each `Query` line on its stdin with one `Evaluation` line on its stdout.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use lmake_proto::Name;
use lmake_proto::event::ConsoleSettings;
use lmake_proto::job::{LinkSupport, Method, TrackOutside};
use lmake_proto::path::as_bytes;
use serde::{Deserialize, Serialize};

use crate::plan::{Cache, RemoteBackend};
use crate::text::to_text;

/// Where no Lmakefile.py has said otherwise.
pub const DEFAULT_IDLE_TIME: Duration = Duration::from_secs(600);

#[derive(Debug, Deserialize)]
pub struct Reading<T> {
    /// `{"Ok": ...}`, or `{"Err": [line, ...]}` with a headline, the facts and a hint.
    pub result: Result<T, Vec<String>>,
    /// The environment variables that were read; `None` if any of them may have been.
    pub variables: Option<Vec<String>>,
    /// The files that git listed, and that a sparse checkout leaves off the disk.
    #[serde(default)]
    pub skipped: Vec<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Description {
    /// `sys.executable`.
    pub python: String,
    pub config: Config,
    /// Without virtual rules, in the order of their definition.
    pub rules: Vec<RuleDescription>,
    /// Classes that would be rules if they had a `cmd`, to explain why their targets cannot be built.
    pub unfinished: Vec<RuleDescription>,
    /// Canonical names from the root. `None` if Lmakefile.py leaves them to `auto_sources()`.
    pub sources: Option<Vec<String>>,
    /// The directories outside the root whose files are all sources, as the list of sources spells them.
    #[serde(default)]
    pub source_directories: Vec<Name>,
    /// The text of `LMAKE/config`.
    pub config_text: String,
    /// The text of `LMAKE/rules`.
    pub rules_text: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Config {
    /// Seconds between checks that each runner is still alive; 0 for none.
    pub heartbeat: f64,
    /// Seconds without a request before the server exits.
    pub idle_timeout: f64,
    pub link_support: LinkSupport,
    pub track_outside: TrackOutside,
    pub watch: bool,
    pub max_dep_depth: u32,
    pub max_error_lines: u32,
    pub path_max: Option<u32>,
    pub trace_size: u64,
    pub console: ConsoleSettings,
    /// `lmake.local_admin_dir` and `lmake.remote_admin_dir`, absolute or from the root.
    pub local_admin_dir: String,
    pub remote_admin_dir: String,
    pub local: LocalBackend,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LocalBackend {
    /// Always holds `cpu` and `mem`.
    pub resources: BTreeMap<String, u64>,
    /// The user did not set `cpu`, so `-j` may raise it.
    pub cpu_is_default: bool,
    /// Seconds.
    pub margin: f64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RuleDescription {
    pub name: String,
    /// `file:line` of the class.
    pub origin: String,
    /// With the sub-repository's boost. Infinities are given as ±1e308.
    pub priority: f64,
    /// Static stems first. A job is its rule and a value for each of those.
    pub stems: Vec<Stem>,
    pub job_name: Vec<PatternPiece>,
    /// In matching order: static targets, then star targets.
    pub targets: Vec<TargetDescription>,
    /// `None` for an anti-rule, and for an unfinished class.
    pub recipe: Option<Recipe>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Stem {
    pub name: Option<String>,
    /// A star stem, or one that only targets with `-Match` hold: a job does not fix its value.
    pub star: bool,
    /// As the user wrote it.
    pub python_regex: String,
    /// The same for `fancy-regex`. Its groups, if any, have names that start with `g`, unique in the rule.
    pub regex: String,
}

/// `{"text": "..."}` or `{"stem": 0}`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PatternPiece {
    Text(String),
    Stem(usize),
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct TargetDescription {
    /// `<stdout>` for `target` and `post_target`.
    pub key: String,
    /// From the root: `cwd` is in it.
    pub pattern: Vec<PatternPiece>,
    /// The bits of `TargetFlags`. `STAR` is set wherever the pattern holds a star stem.
    pub flags: u16,
}

/// An f-string. Whatever does not depend on the job is already text; a plain stem or static target is
/// `pieces`; anything else is `{"python": N}`, the index of an expression in the rule's `evaluator`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Template {
    Pieces(Vec<PatternPiece>),
    Python(usize),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DepDescription {
    /// `<stdin>` for `dep`.
    pub key: String,
    /// Gives a name from `cwd`, or from the root if it starts with `/`. An empty name is no dependency.
    pub name: Template,
    /// The bits of `DepFlags`.
    pub flags: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum VariableTag {
    Cmd,
    Resources,
    None,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Variable {
    pub name: String,
    pub value: String,
    pub tag: VariableTag,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Recipe {
    pub deps: Vec<DepDescription>,
    /// From the root, with no slash at either end.
    pub cwd: String,
    pub chroot: Option<String>,
    pub environment: Vec<Variable>,
    /// `HOME` is the job's temporary directory, and is not in `environment`.
    pub homeless: bool,
    pub interpreter: Vec<String>,
    /// Holds nothing that the job does not use: no line number, and no path to lmake itself.
    pub script: String,
    /// The server puts one line before a Python script, which sets `_lmake_job` to a `JobValues` dict.
    pub is_python: bool,
    /// For a shell script: the stems, targets, deps, resources and `job_tokens` that it names.
    pub variables: Vec<String>,
    pub autodep: Method,
    /// `None` for the local one.
    pub backend: Option<RemoteBackend>,
    /// Each gives `N` or `LEAST<MOST`. Where `mem` is missing, a job takes one cpu's share of it.
    pub resources: Vec<(String, Template)>,
    pub job_tokens: Template,
    pub n_tokens: f64,
    /// Python source for the `Template::Python` expressions, with what they use; empty if there is none.
    pub evaluator: String,
    pub stderr_len: Option<u32>,
    pub allow_stderr: bool,
    pub auto_mkdir: bool,
    pub ignore_stat: bool,
    pub track_listings: bool,
    pub keep_tmp: bool,
    pub force: bool,
    pub jobserver: bool,
    /// Seconds; 0 for none.
    pub timeout: f64,
    pub start_delay: f64,
    pub kill_sigs: Vec<i32>,
    /// `None` too for a cache with the tag `none`.
    pub cache: Option<Cache>,
}

/// What a command or an f-string knows of its job. Files are named from `cwd`, and a star target is a
/// Python regular expression. Nameless stems, `<stdout>` and `<stdin>` are left out.
///
/// In `_lmake_job` each list of pairs is a dict, with Python's own surrogate escapes in its strings,
/// and `resources` and `job_tokens` are numbers.
#[derive(Clone, Debug, Default, Serialize)]
pub struct JobValues {
    pub stems: Vec<(String, String)>,
    pub targets: Vec<(String, String)>,
    /// Empty while the deps themselves are evaluated.
    pub deps: Vec<(String, String)>,
    /// Empty in a `Query`.
    pub resources: Vec<(String, u64)>,
    pub job_tokens: f64,
}

#[derive(Debug, Serialize)]
pub struct Query<'a> {
    pub rule: &'a str,
    /// Sent with the first query of each rule.
    pub evaluator: Option<&'a str>,
    pub expressions: Vec<usize>,
    pub job: JobValues,
}

#[derive(Clone, Debug, Deserialize)]
pub struct Evaluation {
    /// A value for each expression, or lines that name the rule, the attribute, the file and the exception.
    pub result: Result<Vec<String>, Vec<String>>,
    /// Files and directories that the expressions opened, listed or looked for, absolute or from the root.
    pub read: Vec<String>,
}

impl Description {
    fn used<T: Clone + PartialEq>(&self, pick: impl Fn(&Recipe) -> &Option<T>) -> Vec<T> {
        let mut used = Vec::new();
        for item in self.rules.iter().filter_map(|rule| pick(rule.recipe.as_ref()?).as_ref()) {
            if !used.contains(item) {
                used.push(item.clone());
            }
        }
        used
    }

    /// Those that a rule uses.
    pub fn caches(&self) -> Vec<Cache> {
        self.used(|recipe| &recipe.cache)
    }

    pub fn backends(&self) -> Vec<RemoteBackend> {
        self.used(|recipe| &recipe.backend)
    }

    /// Explicit flows have no Lmakefile.py, and so no rules.
    pub fn for_flows(state: &Path) -> Self {
        let state = to_text(as_bytes(state)).into_owned();
        let config = Config {
            idle_timeout: DEFAULT_IDLE_TIME.as_secs_f64(),
            watch: true,
            console: ConsoleSettings { has_exec_time: true, ..ConsoleSettings::default() },
            local_admin_dir: state.clone(),
            remote_admin_dir: state,
            ..Config::default()
        };
        Self { config, ..Self::default() }
    }
}

impl Default for Template {
    fn default() -> Self {
        Self::Pieces(Vec::new())
    }
}

impl Template {
    pub fn expression(&self) -> Option<usize> {
        match self {
            Self::Pieces(_) => None,
            Self::Python(expression) => Some(*expression),
        }
    }
}
