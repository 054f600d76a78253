//! What ninja's command line asks for.

use std::num::IntErrorKind;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use bstr::{BString, ByteSlice};
use lmake_proto::path::as_path;

use super::fault::bytes;
use super::manifest::{VERSION, nearest};
use super::message;
use super::options::{Item, Options};

const DEBUG_MODES: &str = "debugging modes:
  stats        print operation counts/timing info
  explain      explain what caused a command to execute
  keepdepfile  don't delete depfiles after they're read by ninja
  keeprsp      don't delete @response files on success
multiple modes can be enabled via -d FOO -d BAR
";
const WARNING_FLAGS: &str = "warning flags:
  phonycycle={err,warn}  phony build statement references itself
";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd)]
pub enum Verbosity {
    /// lmake's console reports the build.
    Silent,
    Quiet,
    #[default]
    Normal,
    Verbose,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Arguments {
    pub directory: Option<BString>,
    pub file: BString,
    /// Only an explicit `-j`. No limit is `u32::MAX`, here and for `max_failures`.
    pub jobs: Option<u32>,
    pub max_failures: u32,
    /// Above zero.
    pub max_load: Option<f32>,
    pub is_dry: bool,
    pub verbosity: Verbosity,
    pub explains: bool,
    pub shows_stats: bool,
    pub keeps_depfiles: bool,
    pub keeps_response_files: bool,
    pub phony_cycle_is_error: bool,
    pub tool: Option<BString>,
    /// The targets, or the tool's own arguments.
    pub words: Vec<BString>,
    pub watch: bool,
    pub json: bool,
    pub trace: Option<PathBuf>,
}

impl Arguments {
    /// `words` leaves out the program's name. An `Err` is the exit code, and all has been printed.
    pub fn parse(words: impl IntoIterator<Item = BString>) -> Result<Self, u8> {
        let mut arguments = Self { file: "build.ninja".into(), max_failures: 1, ..Self::default() };
        let mut options = Options::new(words.into_iter().collect());
        while let Some(item) = options.next() {
            arguments.take(item.map_err(|complaint| complain(&complaint, arguments.jobs))?)?;
            if arguments.tool.is_some() {
                // Ninja drops the targets that come before `-t`.
                arguments.words = options.rest();
                break;
            }
        }
        Ok(arguments)
    }

    fn take(&mut self, item: Item) -> Result<(), u8> {
        let fatal = |text: &str| {
            message::fatal(text);
            1
        };
        let limit =
            |count: i64| i32::try_from(count).ok().filter(|&it| it > 0).map_or(u32::MAX, |it| it as u32);
        match item {
            Item::Word(word) => self.words.push(word),
            Item::Short(b'C', directory) => self.directory = Some(directory),
            Item::Short(b'f', file) => self.file = file,
            Item::Short(b't', tool) => self.tool = Some(tool),
            Item::Short(b'd', mode) => self.debug(&mode)?,
            Item::Short(b'w', flag) => self.warn(&flag)?,
            Item::Short(b'j', count) => {
                let count = integer(&count).filter(|&count| count >= 0);
                self.jobs = Some(limit(count.ok_or_else(|| fatal("invalid -j parameter"))?));
            }
            Item::Short(b'k', count) => {
                let refusal = "-k parameter not numeric; did you mean -k 0?";
                self.max_failures = limit(integer(&count).ok_or_else(|| fatal(refusal))?);
            }
            Item::Short(b'l', load) => {
                let refusal = "-l parameter not numeric: did you mean -l 0.0?";
                self.max_load =
                    Some(leading_number(&load).ok_or_else(|| fatal(refusal))?).filter(|&it| it > 0.0);
            }
            Item::Short(b'n', _) => self.is_dry = true,
            Item::Short(b'v', _) | Item::Long("verbose", _) => self.verbosity = Verbosity::Verbose,
            Item::Long("quiet", _) => self.verbosity = Verbosity::Quiet,
            Item::Long("watch", _) => self.watch = true,
            Item::Long("json", _) => self.json = true,
            Item::Long("trace", file) => self.trace = Some(as_path(&file).into()),
            Item::Long("version", _) => {
                message::to_stdout(format!("{VERSION}\n"));
                return Err(0);
            }
            Item::Short(..) | Item::Long(..) => return Err(usage(self.jobs)),
        }
        Ok(())
    }

    fn debug(&mut self, mode: &[u8]) -> Result<(), u8> {
        match mode {
            b"stats" => self.shows_stats = true,
            b"explain" => self.explains = true,
            b"keepdepfile" => self.keeps_depfiles = true,
            b"keeprsp" => self.keeps_response_files = true,
            b"nostatcache" => {}
            b"list" => return Err(list(DEBUG_MODES)),
            _ => {
                let known = ["stats", "explain", "keepdepfile", "keeprsp", "nostatcache"];
                return Err(unknown("debug setting", mode, &known));
            }
        }
        Ok(())
    }

    fn warn(&mut self, flag: &[u8]) -> Result<(), u8> {
        match flag {
            b"phonycycle=err" => self.phony_cycle_is_error = true,
            b"phonycycle=warn" => self.phony_cycle_is_error = false,
            b"dupbuild=err" | b"dupbuild=warn" => message::warning("deprecated warning 'dupbuild'"),
            b"depfilemulti=err" | b"depfilemulti=warn" => {
                message::warning("deprecated warning 'depfilemulti'")
            }
            b"list" => return Err(list(WARNING_FLAGS)),
            _ => return Err(unknown("warning flag", flag, &["phonycycle=err", "phonycycle=warn"])),
        }
        Ok(())
    }
}

/// A little more than the processors that our affinity and cgroup allow.
pub fn default_jobs() -> u32 {
    match std::thread::available_parallelism().map_or(1, |count| count.get() as u32) {
        count @ ..=2 => count + 1,
        count => count + 2,
    }
}

/// As `strtol` reads a whole word: an empty one is zero, and a huge one is the nearest that fits.
fn integer(word: &[u8]) -> Option<i64> {
    match word.trim_ascii_start().to_str().ok()?.parse() {
        Ok(number) => Some(number),
        Err(error) => match error.kind() {
            IntErrorKind::PosOverflow => Some(i64::MAX),
            IntErrorKind::NegOverflow => Some(i64::MIN),
            _ => word.is_empty().then_some(0),
        },
    }
}

/// As `strtod` does, it ignores what follows the number.
fn leading_number(word: &[u8]) -> Option<f32> {
    let word = word.trim_ascii_start();
    (1..=word.len().min(64)).rev().find_map(|length| word[..length].to_str().ok()?.parse().ok())
}

fn list(text: &str) -> u8 {
    message::to_stdout(text);
    1
}

fn unknown(kind: &str, word: &[u8], known: &[&str]) -> u8 {
    let meant = nearest(word, known.iter().map(|name| name.as_bytes()));
    let hint = meant.map(|name| bytes!(", did you mean '", name, "'?")).unwrap_or_default();
    message::error(bytes!("unknown ", kind, " '", word, "'", hint));
    1
}

fn complain(complaint: &[u8], jobs: Option<u32>) -> u8 {
    let program = std::env::args_os().next().unwrap_or_default().into_vec();
    message::to_stderr([&program[..], b": ", complaint, b"\n"].concat());
    usage(jobs)
}

/// Ninja shows an earlier `-j` as the default.
fn usage(jobs: Option<u32>) -> u8 {
    message::to_stderr(format!(
        "usage: ninja [options] [targets...]

if targets are unspecified, builds the 'default' target (see manual).

options:
  --version      print ninja version (\"{VERSION}\")
  -v, --verbose  show all command lines while building
  --quiet        don't show progress status, just command output

  -C DIR   change to DIR before doing anything else
  -f FILE  specify input build file [default=build.ninja]

  -j N     run N jobs in parallel (0 means infinity) [default={} on this system]
  -k N     keep going until N jobs fail (0 means infinity) [default=1]
  -l N     do not start new jobs if the load average is greater than N
  -n       dry run (don't run commands but act like they succeeded)

  -d MODE  enable debugging (use '-d list' to list modes)
  -t TOOL  run a subtool (use '-t list' to list subtools)
    terminates toplevel options; further flags are passed to the tool
  -w FLAG  adjust warnings (use '-w list' to list warnings)
",
        jobs.unwrap_or_else(default_jobs).min(i32::MAX as u32)
    ));
    1
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &str) -> Arguments {
        Arguments::parse(line.split_whitespace().map(BString::from)).unwrap()
    }

    #[test]
    fn spellings_of_one_request_agree() {
        for (line, plain) in [
            ("-nvj4 a", "-n -v -j 4 a"),
            ("a -k0 b --verb", "-k -3 -v a b"),
            ("-j0", "-j 99999999999999999999"),
            ("-v --q", "--quiet"),
            ("-l2.5x", "-l 2.5"),
            ("-l0", ""),
            ("dropped -vtclean a", "-v -t clean a"),
            ("--trace=t -Ca -Cb", "-C b --trace t"),
        ] {
            assert_eq!(parse(line), parse(plain), "{line}");
        }
    }

    #[test]
    fn a_tool_and_two_dashes_end_the_options() {
        assert_eq!(parse("-t clean -g -- -n").words, ["-g", "--", "-n"]);
        assert_eq!(parse("a - -- -n --").words, ["a", "-", "-n", "--"]);
    }

    #[test]
    fn bad_options_get_the_complaints_of_getopt() {
        for (word, complaint) in [
            ("-x", "invalid option -- 'x'"),
            ("-j", "option requires an argument -- 'j'"),
            ("--wat", "unrecognized option '--wat'"),
            ("--q=1", "option '--quiet' doesn't allow an argument"),
            ("--ver", "option '--ver' is ambiguous; possibilities: '--version' '--verbose'"),
        ] {
            assert_eq!(Options::new(vec![word.into()]).next(), Some(Err(complaint.into())));
        }
    }
}
