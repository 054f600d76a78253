//! The checks of the kernel, the disk, and the programs that lmake calls.

use std::path::Path;
use std::process::Stdio;
use std::time::Duration;
use std::{fs, io};

use bstr::ByteSlice;
use lmake_proto::context::Context;
use lmake_proto::doctor::{Check, Status};
use lmake_proto::removal::OwnPath;
use lmake_proto::version::is_local;
use nix::sys::inotify::{InitFlags, Inotify};
use nix::sys::statvfs::{FsFlags, statvfs};
use nix::unistd::{AccessFlags, access};
use tokio::process::Command;

use crate::disk::watcher::file_budget;
use crate::rules::installation::Installation;

const OLDEST_PYTHON: (u32, u32) = (3, 8);
const COMMAND_TIME: Duration = Duration::from_secs(20);
const LOW_ROOM: u64 = 100_000_000;

/// What it printed, or else its complaint.
async fn ask(program: &str, arguments: &[&str]) -> Result<String, String> {
    let output = Command::new(program).args(arguments).stdin(Stdio::null()).kill_on_drop(true).output();
    let output = tokio::time::timeout(COMMAND_TIME, output).await.map_err(|_| format!("{program} hangs"))?;
    let output = output.map_err(|error| format!("cannot run {program}: {error}"))?;
    let first_line = |text: &[u8]| text.lines().next().unwrap_or_default().to_str_lossy().into_owned();
    if output.status.success() { Ok(first_line(&output.stdout)) } else { Err(first_line(&output.stderr)) }
}

pub fn system() -> Check {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease");
    let (version, processor) = (env!("CARGO_PKG_VERSION"), std::env::consts::ARCH);
    match release {
        Ok(release) => {
            Check::ok("system", format!("lmake {version} on Linux {}, {processor}", release.trim()))
        }
        Err(error) => {
            Check::ok("system", format!("cannot read /proc: {error}")).but(Status::Failed, "mount /proc")
        }
    }
}

pub fn resources() -> Check {
    let capacity = Context::current().capacity;
    let bound = capacity.limiting_groups.first().map(|group| format!(", within {group}")).unwrap_or_default();
    Check::ok(
        "resources",
        format!("cpu {}, mem {} MB{bound}", capacity.processors, capacity.memory / 1_000_000),
    )
}

pub fn own_files(installation: &io::Result<Installation>) -> Check {
    const NAME: &str = "own files";
    match installation {
        Ok(found) => {
            let unpacked = found.python_path.parent().unwrap_or(&found.python_path);
            Check::ok(
                NAME,
                format!("programs in {}, the rest in {}", found.programs.display(), unpacked.display()),
            )
        }
        Err(error) => {
            Check::ok(NAME, error.to_string()).but(Status::Failed, "reinstall lmake, or set XDG_CACHE_HOME")
        }
    }
}

pub fn watches(has_makefile: bool) -> Check {
    const NAME: &str = "watches";
    if let Err(error) = Inotify::init(InitFlags::IN_CLOEXEC) {
        return Check::ok(NAME, format!("there is no inotify ({error}), so each build looks at every file"))
            .but(Status::Warning, "raise the sysctl fs.inotify.max_user_instances");
    }
    let budget = file_budget();
    let sources =
        fs::read(OwnPath::admin("sources")).ok().filter(|_| has_makefile).map(|text| text.lines().count());
    let need = sources.map(|count| format!(", and there are {count} sources")).unwrap_or_default();
    let check = Check::ok(NAME, format!("{budget} files can have a watch of their own{need}"));
    match sources.filter(|&count| count > budget) {
        Some(count) => check
            .but(Status::Warning, format!("raise the sysctl fs.inotify.max_user_watches to {}", 8 * count)),
        None => check,
    }
}

/// The type of the last mount that covers `path`.
fn type_of_mount<'a>(mounts: &'a str, path: &Path) -> Option<&'a str> {
    let entries = mounts.lines().filter_map(|line| {
        let mut fields = line.split(' ').skip(1);
        Some((fields.next()?.replace(r"\040", " "), fields.next()?))
    });
    entries
        .filter(|(point, _)| path.starts_with(point))
        .max_by_key(|(point, _)| point.len())
        .map(|(_, kind)| kind)
}

pub fn file_system(root: &Path) -> Check {
    let mounts = fs::read_to_string("/proc/self/mounts").unwrap_or_default();
    let kind = type_of_mount(&mounts, root).unwrap_or("an unknown file system");
    let check = |facts: &str| Check::ok("file system", format!("{} is on {kind}{facts}", root.display()));
    let system = match statvfs(root).and_then(|system| access(root, AccessFlags::W_OK).map(|()| system)) {
        Ok(system) => system,
        Err(error) => {
            return check(&format!(", and cannot be written ({error})"))
                .but(Status::Failed, "build in a copy of your own");
        }
    };
    let room = system.blocks_available().saturating_mul(system.fragment_size());
    let free = format!(", with {} MB free", room / 1_000_000);
    match () {
        () if room < LOW_ROOM => check(&free).but(Status::Warning, "make room"),
        () if system.flags().contains(FsFlags::ST_NOEXEC) => check(", mounted noexec")
            .but(Status::Warning, "build elsewhere, if jobs must run what they build"),
        () if !is_local(root) => check(", which other hosts may change, so each build looks at every file")
            .but(Status::Warning, "use a local disk for quicker builds, unless jobs run on a cluster"),
        () => check(&free),
    }
}

pub async fn python(is_needed: bool) -> Check {
    let answer =
        ask("python3", &["-c", "import sys; print('%d.%d.%d' % sys.version_info[:3], 'at', sys.executable)"])
            .await;
    let version = |text: &String| {
        let mut numbers = text.split('.').map(str::parse::<u32>);
        numbers.next()?.ok().zip(numbers.next()?.ok())
    };
    let is_fit = answer.as_ref().ok().and_then(version).is_some_and(|version| version >= OLDEST_PYTHON);
    let check = Check::ok("python", answer.unwrap_or_else(|cause| cause));
    let way_out =
        format!("for Lmakefile.py, put python3 {}.{} or later in PATH", OLDEST_PYTHON.0, OLDEST_PYTHON.1);
    if is_fit { check } else { check.but(if is_needed { Status::Failed } else { Status::Warning }, way_out) }
}

pub async fn git() -> Check {
    let version = match ask("git", &["--version"]).await {
        Ok(version) => version,
        Err(cause) => {
            return Check::ok("git", cause)
                .but(Status::Warning, "install git, or list the sources in a Manifest");
        }
    };
    match ask("git", &["rev-parse", "--show-toplevel"]).await {
        Ok(top) => Check::ok("git", format!("{version}, with its work tree at {top}")),
        Err(cause)
            if Path::new(".")
                .canonicalize()
                .is_ok_and(|here| here.ancestors().any(|it| it.join(".git").exists())) =>
        {
            Check::ok("git", format!("{version}: {cause}"))
                .but(Status::Warning, "run git status, which says more")
        }
        Err(_) => Check::ok("git", format!("{version}; this is no git repository")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn deepest_and_latest_mount_counts() {
        let mounts = "a / ext4 rw\nb /my\\040work nfs4 rw\nc /tmp tmpfs rw\nd /tmp fuse rw\n";
        for (path, kind) in [("/my work/x", "nfs4"), ("/tmpfile", "ext4"), ("/tmp/x", "fuse")] {
            assert_eq!(type_of_mount(mounts, path.as_ref()), Some(kind));
        }
    }
}
