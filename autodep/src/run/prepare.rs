//! Gets the disk ready for a job: old targets out of the way, directories made, and an empty `tmp`.

use std::fs::{self, DirBuilder, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use bstr::BString;
use lmake_proto::Name;
use lmake_proto::job::{Clear, JobSpec};
use lmake_proto::path::{ADMIN_DIRECTORY, ancestors, as_path, join, parent};
use lmake_proto::stamp::{Kind, Moment, Stamp, Status};

pub fn in_root(spec: &JobSpec, name: &[u8]) -> PathBuf {
    as_path(&spec.root).join(as_path(name))
}

/// Adds to `quarantined` as it goes, so that the user hears of each file even if a later step fails.
pub fn clear(spec: &JobSpec, quarantined: &mut Vec<(Name, Name)>) -> Result<(), String> {
    for Clear { name, disposable } in &spec.clear {
        let path = in_root(spec, name);
        let cleared = match Status::of(&path) {
            None => Ok(()),
            Some(status) if status.kind == Kind::Directory && holds_no_file(&path) => {
                remove_directories(&path)
            }
            Some(status) if status.is_file() && Some(status.stamp) == *disposable => fs::remove_file(&path),
            Some(_) => quarantine(spec, name).map(|place| quarantined.push((name.clone(), place))),
        };
        if let Err(error) = cleared
            && error.kind() != ErrorKind::NotFound
        {
            return Err(format!("cannot get {name} out of the job's way ({error}); move it by hand"));
        }
    }
    for name in &spec.prune {
        let _ = fs::remove_dir(in_root(spec, name));
    }
    for name in &spec.directories {
        let path = in_root(spec, name);
        if !path.is_dir() {
            fs::create_dir_all(path).map_err(|error| {
                format!(
                    "cannot make the directory {name} ({error}); check what stands there, and its permissions"
                )
            })?;
        }
    }
    Ok(())
}

fn holds_no_file(directory: &Path) -> bool {
    let is_bare = |entry: fs::DirEntry| {
        entry.file_type().is_ok_and(|kind| kind.is_dir()) && holds_no_file(&entry.path())
    };
    fs::read_dir(directory).is_ok_and(|mut entries| entries.all(|entry| entry.is_ok_and(is_bare)))
}

/// Fails rather than lose a file that has just appeared.
fn remove_directories(directory: &Path) -> io::Result<()> {
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            remove_directories(&entry.path())?;
        }
    }
    fs::remove_dir(directory)
}

/// Moves a file to the same name under `quarantine`, or under `quarantine/~N` if that is taken.
fn quarantine(spec: &JobSpec, name: &[u8]) -> io::Result<Name> {
    let top = format!("{ADMIN_DIRECTORY}/quarantine");
    fs::create_dir_all(in_root(spec, top.as_bytes()))?;
    let mut folder = top.clone();
    for round in 1_u64.. {
        let place = join(folder.as_bytes(), name);
        let is_blocked =
            |name: &[u8]| Status::of(&in_root(spec, name)).is_some_and(|found| found.kind != Kind::Directory);
        let above = ancestors(parent(&place));
        if Status::of(&in_root(spec, &place)).is_none()
            && !above.take_while(|name| name.len() > top.len()).any(is_blocked)
        {
            fs::create_dir_all(in_root(spec, parent(&place)))?;
            fs::rename(in_root(spec, name), in_root(spec, &place))?;
            return Ok(place);
        }
        folder = format!("{top}/~{round}");
    }
    Err(ErrorKind::AlreadyExists.into())
}

/// The stamps of the static targets, once the old ones are cleared.
pub fn expected_stamps(spec: &JobSpec) -> Vec<Option<Stamp>> {
    let stamp = |(index, name): (usize, &Name)| {
        let is_cleared = spec.clear.get(index).is_some_and(|cleared| cleared.name == *name);
        (!is_cleared)
            .then(|| Status::of(&in_root(spec, name)))?
            .filter(Status::is_file)
            .map(|status| status.stamp)
    };
    spec.expected.iter().enumerate().map(stamp).collect()
}

/// The temporary directory. Most jobs leave it alone, which one `stat` can tell.
#[derive(Default)]
pub struct Tmp {
    known_empty: Option<(BString, Stamp)>,
}

impl Tmp {
    pub fn empty(&mut self, tmp: &[u8]) -> Result<(), String> {
        let (path, clock) = (as_path(tmp), Moment::file_clock());
        let status = Status::of(path);
        if self
            .known_empty
            .as_ref()
            .is_some_and(|(known, stamp)| known == tmp && status.is_some_and(|now| now.stamp == *stamp))
        {
            return Ok(());
        }
        self.known_empty =
            status.filter(|status| status.changed_before(clock)).map(|status| (tmp.into(), status.stamp));
        let emptied = match status {
            Some(status) if status.kind == Kind::Directory => remove_content(path),
            Some(_) => fs::remove_file(path).and_then(|()| make_private(path)),
            None => make_private(path),
        };
        emptied.map_err(|error| {
            self.known_empty = None;
            format!("cannot make {} an empty directory ({error}); remove it by hand", path.display())
        })
    }
}

fn make_private(directory: &Path) -> io::Result<()> {
    fs::create_dir_all(directory.parent().unwrap_or(directory))?;
    DirBuilder::new().mode(0o700).create(directory)
}

/// Also removes what a job has made read-only, as Go does with its modules.
fn remove_content(directory: &Path) -> io::Result<()> {
    if directory.metadata()?.permissions().mode() & 0o700 != 0o700 {
        fs::set_permissions(directory, Permissions::from_mode(0o700))?;
    }
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        let path = entry.path();
        if !entry.file_type()?.is_dir() {
            fs::remove_file(path)?;
        } else if fs::remove_dir_all(&path).is_err() {
            remove_content(&path)?;
            fs::remove_dir(path)?;
        }
    }
    Ok(())
}
