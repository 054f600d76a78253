//! Runs a plain command with no shell, where the shell would do nothing but start it. That saves most of
//! a small job's time. Whatever is not plainly the same goes to the shell.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::{LazyLock, Mutex, PoisonError};

use bstr::{BString, ByteSlice};
use nix::unistd::{AccessFlags, access};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::Environment;
use crate::job::Command;
use crate::path::{self, as_bytes, as_path};

type Words = LazyLock<FxHashSet<&'static [u8]>>;

const BASH: [&str; 2] = ["/bin/bash", "/usr/bin/bash"];
const SH: [&str; 2] = ["/bin/sh", "/usr/bin/sh"];
/// Builtins and keywords that are made of plain characters.
static OWN_WORDS: Words = LazyLock::new(|| {
    set_of(
        ". : alias bg bind break builtin caller case cd command compgen complete compopt \
    continue coproc declare dirs disown do done echo elif else enable esac eval exec exit export false fc fg \
    fi for function getopts hash help history if in jobs kill let local logout mapfile popd printf pushd pwd \
    read readarray readonly return select set shift shopt source suspend test then time times trap true type \
    typeset ulimit umask unalias unset until wait while",
    )
});
/// Variables that bash sets, drops or obeys.
static OWN_VARIABLES: Words = LazyLock::new(|| {
    set_of(
        "_ DIRSTACK ENV EPOCHREALTIME EPOCHSECONDS EUID EXECIGNORE FUNCNAME GLOBIGNORE \
    GROUPS HISTCMD IFS LANG LINENO OLDPWD OPTERR OPTIND POSIXLY_CORRECT POSIX_PEDANTIC PPID PS1 PS2 PS4 PWD \
    RANDOM SECONDS SHELLOPTS SHLVL SRANDOM",
    )
});
const OWN_PREFIXES: [&str; 5] = ["BASH", "COMP_", "LC_", "LD_", "SSH"];

fn is_plain(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || b"_-+./:,@%=".contains(byte)
}

fn is_name(byte: &u8) -> bool {
    byte.is_ascii_alphanumeric() || *byte == b'_'
}

fn set_of(list: &'static str) -> FxHashSet<&'static [u8]> {
    list.split(' ').map(str::as_bytes).collect()
}

fn value<'a>(environment: &'a Environment, name: &[u8]) -> Option<&'a [u8]> {
    environment.iter().find(|(known, _)| known == name).map(|(_, value)| value.as_slice())
}

/// The value of the variable that is named after a `$`, and the text that follows.
fn expand<'a>(text: &'a [u8], environment: &'a Environment) -> Option<(&'a [u8], &'a [u8])> {
    let (name, rest) = match text.strip_prefix(b"{") {
        Some(braced) => braced.split_once_str("}")?,
        None => text.split_at(text.iter().take_while(|byte| is_name(byte)).count()),
    };
    Some((value(environment, name)?, rest))
}

/// The words of a script that holds only plain text, quotes, and variables of the environment.
fn words(script: &[u8], environment: &Environment) -> Option<Vec<BString>> {
    let (mut words, mut word) = (Vec::new(), None::<BString>);
    let (mut rest, mut in_quotes) = (script.trim_with(|character| " \t\n".contains(character)), false);
    while let Some((byte, after)) = rest.split_first() {
        let text;
        (text, rest) = match byte {
            b'$' => expand(after, environment)
                .filter(|(value, _)| in_quotes || (!value.is_empty() && value.iter().all(is_plain)))?,
            b'"' => {
                in_quotes = !in_quotes;
                (&[][..], after)
            }
            b'\\' | b'`' => return None,
            _ if is_plain(byte) => rest.split_at(rest.iter().take_while(|byte| is_plain(byte)).count()),
            _ if in_quotes => rest.split_at(1),
            b'\'' => after.split_once_str("'")?,
            b' ' | b'\t' => {
                words.extend(word.take());
                rest = after;
                continue;
            }
            _ => return None,
        };
        word.get_or_insert_default().extend_from_slice(text);
    }
    words.extend(word);
    (!in_quotes).then_some(words)
}

/// A script, or a program that is not there, is left to bash and its messages.
fn find_program(word: &[u8], directory: &[u8], root: &[u8], environment: &Environment) -> Option<BString> {
    let is_executable = |file: &[u8]| access(as_path(file), AccessFlags::X_OK).is_ok();
    let shown = if word.contains(&b'/') {
        word.into()
    } else {
        // The misses of a search in the repository are dependencies.
        let is_outside = |folder: &&[u8]| path::is_absolute(folder) && !folder.starts_with(root);
        let folders = value(environment, b"PATH")?.split_str(":").take_while(is_outside);
        folders.map(|folder| path::join(folder, word)).find(|file| is_executable(file))?
    };
    let file = if path::is_absolute(&shown) { shown.clone() } else { path::join(directory, &shown) };
    let mut magic = [0; 4];
    (is_executable(&file) && as_path(&file).is_file()).then_some(())?;
    File::open(as_path(&file)).ok()?.read_exact(&mut magic).ok()?;
    (magic == *b"\x7fELF").then_some(shown)
}

/// The programs outside the root that the jobs of one build have named, each with the `PATH` that led to it. They
/// only tell that a shell is not needed: the runner makes its own search.
#[derive(Default)]
pub struct Programs(Mutex<FxHashMap<BString, (BString, BString)>>);

impl Programs {
    fn find(&self, word: &[u8], directory: &[u8], root: &[u8], environment: &Environment) -> Option<BString> {
        let search_path = value(environment, b"PATH").unwrap_or_default();
        let mut known = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, program)) = known.get(word.as_bstr()).filter(|(used, _)| used == search_path) {
            return Some(program.clone());
        }
        let program = find_program(word, directory, root, environment)?;
        if path::is_absolute(&program) && !program.starts_with(root) {
            known.insert(word.into(), (search_path.into(), program.clone()));
        }
        Some(program)
    }
}

/// As `drop_shell`, for the system's `sh`, with a caller's whole environment. Whichever shell that is, it is left the
/// variables, and it sets `PWD`.
pub fn drop_posix_shell(
    command: &mut Command,
    environment: &mut Environment,
    root: &[u8],
    programs: &Programs,
) -> Option<()> {
    let words = words(command.script.as_ref()?, &Environment::new())?;
    let first = words
        .first()
        .filter(|first| !OWN_WORDS.contains(first.as_slice()) && first.find_byteset("=%").is_none())?;
    let directory = match command.directory.as_slice() {
        b"" | b"." => as_path(root).to_owned(),
        directory => as_path(root).join(as_path(directory)).canonicalize().ok()?,
    };
    let is_system = |shell: &[u8]| SH.iter().any(|known| known.as_bytes() == shell);
    let find = |word| programs.find(word, as_bytes(&directory), root, environment);
    let [shell] = &command.arguments[..] else { return None };
    (is_system(shell) || is_system(&find(shell)?)).then_some(())?;
    find(first)?;
    // A shell keeps a `PWD` that goes through links, if it leads to the right place.
    let is_right = |path: &Path| path == directory || path.canonicalize().is_ok_and(|it| it == directory);
    if !value(environment, b"PWD").map(as_path).is_some_and(|path| path.is_absolute() && is_right(path)) {
        environment.retain(|(name, _)| name != "PWD");
        environment.push(("PWD".into(), as_bytes(&directory).into()));
    }
    (command.arguments, command.script) = (words, None);
    Some(())
}

/// Takes the shell out of `command`; `None` if that might change something.
pub fn drop_shell(
    command: &mut Command,
    environment: &mut Environment,
    root: &[u8],
    programs: &Programs,
) -> Option<()> {
    let is_left_alone = |name: &BString| {
        name.iter().all(is_name)
            && name.first().is_some_and(|first| !first.is_ascii_digit())
            && !OWN_VARIABLES.contains(name.as_slice())
            && !OWN_PREFIXES.iter().any(|prefix| name.starts_with_str(prefix))
    };
    let is_bash = matches!(&command.arguments[..], [shell] if BASH.iter().any(|bash| shell == bash));
    (is_bash && command.chroot.is_none() && environment.iter().all(|(name, _)| is_left_alone(name)))
        .then_some(())?;
    let words = words(command.script.as_ref()?, environment)?;
    let first = words
        .first()
        .filter(|first| !OWN_WORDS.contains(first.as_slice()) && first.find_byteset("=%").is_none())?;
    let program = programs.find(first, &command.directory, root, environment)?;
    let directory = path::normalize(&path::join(root, &command.directory));
    // Bash puts the real directory in `PWD`.
    (command.directory.is_empty() || as_path(&directory).canonicalize().ok()? == as_path(&directory))
        .then_some(())?;
    environment.extend([("PWD".into(), directory), ("SHLVL".into(), "0".into()), ("_".into(), program)]);
    (command.arguments, command.script) = (words, None);
    Some(())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn environment() -> Environment {
        let pairs = [("A", "a.o"), ("AB", "two words"), ("E", ""), ("G", "*"), ("PATH", "/usr/bin:/bin")];
        pairs.map(|(name, value)| (name.into(), value.into())).into()
    }

    fn bash(script: &str, environment: &Environment) -> Vec<u8> {
        let variables = environment.iter().map(|(name, value)| (as_path(name), as_path(value)));
        let mut bash = std::process::Command::new(BASH[0]);
        bash.args(["-c", script]).current_dir("/").env_clear().envs(variables).output().unwrap().stdout
    }

    proptest! {
        #[test]
        fn words_are_those_of_bash(text in r#"(x| |"|'|=|\$A|\$AB|\$\{A\}|\$E|\$G|\$|[*~#;\\!{}]){0,7}"#) {
            let script = format!("printf '<%s>' first {text}");
            if let Some(words) = words(script.as_bytes(), &environment()) {
                let expected: Vec<u8> = words[2..].iter().flat_map(|word| [b"<", &word[..], b">"].concat()).collect();
                prop_assert_eq!(BString::from(bash(&script, &environment())), BString::from(expected));
            }
        }
    }

    fn without_shell(script: &str) -> Option<Environment> {
        let mut command =
            Command { arguments: vec![BASH[0].into()], script: Some(script.into()), ..Command::default() };
        let mut environment = environment();
        drop_shell(&mut command, &mut environment, b"/nowhere", &Programs::default()).map(|()| environment)
    }

    #[test]
    fn environment_is_that_of_bash() {
        let ours = without_shell("env").unwrap();
        let mut ours: Vec<_> =
            ours.iter().map(|(name, value)| format!("{name}={value}").replace("nowhere", "")).collect();
        let mut theirs: Vec<_> =
            bash("env", &environment()).lines().map(|line| line.to_str_lossy().into_owned()).collect();
        ours.sort();
        theirs.sort();
        assert_eq!(ours, theirs);
    }

    #[test]
    fn only_the_systems_sh_is_dropped() {
        for (shell, script, is_dropped) in [
            ("sh", "env -i", true),
            ("/bin/sh", "./bin/env", true),
            ("bash", "env", false),
            ("sh", "env $A", false),
        ] {
            let (arguments, script) = (vec![shell.into()], Some(script.into()));
            let mut command = Command { arguments, script, directory: "/usr".into(), ..Command::default() };
            let mut environment = vec![("PATH".into(), "/usr/bin".into())];

            let dropped = drop_posix_shell(&mut command, &mut environment, b"/nowhere", &Programs::default());
            assert_eq!(dropped.is_some(), is_dropped);
            assert_eq!(value(&environment, b"PWD"), is_dropped.then_some(&b"/usr"[..]));
        }
    }

    #[test]
    fn builtins_assignments_and_unknown_programs_keep_their_shell() {
        let own = bash("compgen -b; compgen -k", &environment());
        for script in
            own.to_str().unwrap().lines().chain(["A=1 env", "no-such-program", "env > x", "env\nenv", ""])
        {
            assert_eq!(without_shell(script), None, "{script}");
        }
    }
}
