//! Works out what a job's first process is given: its program, arguments, environment, streams and root.

use std::ffi::CString;
use std::fs::{self, File};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;

use bstr::{BString, ByteSlice};
use lmake_proto::job::{JOB_VARIABLE, JobSpec};
use lmake_proto::path::{as_bytes, as_path, below};
use lmake_proto::removal::create_target;
use nix::errno::Errno;
use nix::unistd::{getegid, geteuid};

use super::jobserver::{self, TokenPipe};
use super::launch::{Chroot, Step, Strings};
use super::prepare::in_root;
use crate::record::{Location, Origin, Recorder, SCRIPT_SUFFIX, may_compile};
use crate::shared::call::Operation;
use crate::trace::method::Choice;
use crate::trace::shim::{AUDIT, Library, PRELOAD};

/// The kernel's limit on one argument, with its NUL.
pub const MAX_ARGUMENT_SIZE: usize = 128 << 10;
const DEFAULT_PATH: &[u8] = b"/bin:/usr/bin";

pub fn explain(spec: &JobSpec, step: Step, error: Errno) -> String {
    let (command, cause) = (&spec.command, error.desc());
    let program = command.arguments.first().map_or(b"".as_bstr(), |program| program.as_bstr());
    match (step, error) {
        (Step::Create, _) => {
            format!("cannot start a process ({cause}); run fewer jobs at once, or raise ulimit -u")
        }
        (Step::Directory, _) => format!("cannot enter {} ({cause}); check the rule's cwd", command.directory),
        (Step::Chroot, _) => format!("cannot chroot ({cause}); that takes root, or user namespaces"),
        (Step::Filter, _) => format!("cannot install a seccomp filter ({cause}); use autodep = 'ld_preload'"),
        (_, Errno::E2BIG) => {
            format!("cannot run {program} ({cause}); pass less in its arguments and environment")
        }
        _ => format!("cannot run {program} ({cause}); check it, and the interpreter that it names"),
    }
}

pub fn c_string(bytes: &[u8]) -> Result<CString, String> {
    CString::new(bytes).map_err(|_| format!("{:?} holds a NUL byte; remove it", bytes.as_bstr()))
}

pub fn open_streams(spec: &JobSpec, recorder: &mut Recorder) -> Result<(Option<File>, Option<File>), String> {
    let stdin = spec.command.stdin.as_ref().map(|name| {
        let path = in_root(spec, name);
        recorder.record_one(Operation::Read, Location::new(Origin::Runner, as_bytes(&path)));
        File::open(path)
            .map_err(|error| format!("cannot open {name} as the job's input ({error}); check the rule's dep"))
    });
    let stdin = stdin.transpose()?;
    let stdout = spec.command.stdout.as_ref().map(|name| {
        let path = in_root(spec, name);
        recorder.record_one(Operation::Create, Location::new(Origin::Runner, as_bytes(&path)));
        create_target(&path).map_err(|error| format!("cannot create {name} ({error}); check its directory"))
    });
    Ok((stdin, stdout.transpose()?))
}

fn value_of<'a>(spec: &'a JobSpec, variable: &str) -> Option<&'a [u8]> {
    spec.environment.iter().rfind(|(name, _)| name == variable).map(|(_, value)| value.as_slice())
}

pub fn find_program(spec: &JobSpec, recorder: &mut Recorder) -> Result<CString, String> {
    let name = spec
        .command
        .arguments
        .first()
        .filter(|name| !name.is_empty())
        .ok_or("the job has no program to run; give it one")?;
    match recorder.search(Origin::Start, name, value_of(spec, "PATH").unwrap_or(DEFAULT_PATH)) {
        Some(path) => {
            if may_compile(&path) {
                recorder.note_launch(Location::new(Origin::Start, &path), || {
                    Some(spec.command.arguments.clone())
                });
            }
            c_string(&path)
        }
        // The kernel will say what is wrong with it.
        None if name.contains(&b'/') => c_string(name),
        None => {
            Err(format!("cannot find the program {name}; install it, or add its directory to the job's PATH"))
        }
    }
}

pub fn long_script(spec: &JobSpec) -> Option<&BString> {
    spec.command.script.as_ref().filter(|script| script.len() >= MAX_ARGUMENT_SIZE)
}

/// `script` takes the place of the job's own, if that is short.
pub fn arguments(spec: &JobSpec, script: Option<&BString>) -> Result<Strings, String> {
    let file = long_script(spec).map(|script| {
        let path = spec.tmp.with_suffix(SCRIPT_SUFFIX);
        path.write(script).map_err(|error| format!("cannot write {path} ({error}); make room there"))?;
        Ok::<_, String>(path)
    });
    let file = file.transpose()?;
    let last: &[&[u8]] = match (&file, script.or(spec.command.script.as_ref())) {
        (Some(file), _) => &[file.as_bytes()],
        (None, Some(script)) => &[b"-c", script],
        (None, None) => &[],
    };
    let arguments =
        spec.command.arguments.iter().map(|argument| argument.as_slice()).chain(last.iter().copied());
    Strings::new(arguments.map(|argument| [argument]))
        .ok_or_else(|| "the job's command holds a NUL byte; remove it".into())
}

/// qemu-user passes its environment on, and the loader of its guest would complain of the shim.
fn hide_from_guests(spec: &JobSpec, library: &Library) -> Option<(&'static str, BString)> {
    const SET: &str = "QEMU_SET_ENV";
    const UNSET: &str = "QEMU_UNSET_ENV";
    let name = library.variable.as_bytes();
    if value_of(spec, SET).is_some_and(|list| list.contains_str(name)) {
        return None;
    }
    let own = library.list(value_of(spec, library.variable).unwrap_or_default(), None);
    let (variable, item) =
        if own.is_empty() { (UNSET, name.to_vec()) } else { (SET, [name, b"=", &own].concat()) };
    let inherited = value_of(spec, variable).unwrap_or_default().split_str(",");
    let items = inherited.filter(|other| !other.is_empty() && *other != item).chain([item.as_slice()]);
    Some((variable, bstr::join(",", items).into()))
}

pub fn environment(
    spec: &JobSpec,
    choice: &Choice,
    job_variable: &[u8],
    tokens: Option<&TokenPipe>,
) -> Result<Strings, String> {
    let libraries = [&PRELOAD, &AUDIT].map(|library| {
        let ours = choice.shim.as_ref().filter(|(chosen, _)| chosen.variable == library.variable);
        let inherited = value_of(spec, library.variable).unwrap_or_default();
        (library.variable.as_bytes(), library.list(inherited, ours.map(|(_, path)| path.as_slice())))
    });
    let mut added: Vec<(&[u8], &[u8])> = vec![(JOB_VARIABLE.as_bytes(), job_variable)];
    added.extend(spec.tmp_variables.iter().map(|name| (name.as_slice(), spec.tmp.as_bytes())));
    added.extend(libraries.iter().map(|(name, list)| (*name, list.as_slice())));
    let for_guests = choice.shim.as_ref().and_then(|(library, _)| hide_from_guests(spec, library));
    added.extend(for_guests.iter().map(|(name, value)| (name.as_bytes(), value.as_slice())));
    let make_flags =
        tokens.map(|tokens| tokens.flags(value_of(spec, jobserver::VARIABLE).unwrap_or_default()));
    added.extend(make_flags.iter().map(|flags| (jobserver::VARIABLE.as_bytes(), flags.as_slice())));
    let given = spec.environment.iter().map(|(name, value)| (name.as_slice(), value.as_slice()));
    let kept = given.filter(|(name, _)| added.iter().all(|(other, _)| other != name));
    let variables = kept.chain(added.iter().copied().filter(|(_, value)| !value.is_empty()));
    Strings::new(variables.map(|(name, value)| [name, b"=", value]))
        .ok_or_else(|| "the job's environment holds a NUL byte; remove it".into())
}

pub fn plan_chroot(spec: &JobSpec, directory: &[u8]) -> Result<Chroot, String> {
    let floor = fs::canonicalize(in_root(spec, directory)).map_err(|error| {
        format!("cannot chroot to {} ({error}); check the rule's chroot", directory.as_bstr())
    })?;
    let floor = floor.into_os_string().into_vec();
    let start = in_root(spec, &spec.command.directory).into_os_string().into_vec();
    let identity = |path: &[u8]| as_path(path).metadata().ok().map(|found| (found.dev(), found.ino()));
    // The repository may be mounted in there under its own name, or lie below. If not, the job stays in it
    // all the same, and reaches it by relative names.
    let start = if identity(&[floor.as_slice(), &start].concat()) == identity(&start) {
        Some(start)
    } else {
        below(&floor, &start).map(|rest| [b"/", rest].concat())
    };
    let (user, group) = (geteuid(), getegid());
    Ok(Chroot {
        directory: c_string(&floor)?,
        start: start.map(|start| c_string(&start)).transpose()?,
        identity: [
            (c"/proc/self/setgroups".into(), "deny".into()),
            (c"/proc/self/uid_map".into(), format!("{user} {user} 1")),
            (c"/proc/self/gid_map".into(), format!("{group} {group} 1")),
        ],
    })
}
