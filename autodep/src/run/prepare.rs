//! Gets the disk ready for a job: old targets out of the way, directories made, and an empty `tmp`.

use std::fs::{self, DirBuilder, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use lmake_proto::Name;
use lmake_proto::job::{Clear, JobSpec};
use lmake_proto::path::{ADMIN_DIRECTORY, as_bytes, as_path, below};
use lmake_proto::removal::prune_below;
use lmake_proto::removal::{OwnPath, Quarantine, remove_empty_directory};
use lmake_proto::stamp::{Kind, Moment, Stamp, Status};

pub fn in_root(spec: &JobSpec, name: &[u8]) -> PathBuf {
    as_path(&spec.root).join(as_path(name))
}

/// Adds to `quarantined` as it goes, so that the user hears of each file even if a later step fails.
pub fn clear(spec: &JobSpec, quarantined: &mut Vec<(Name, Name)>) -> Result<(), String> {
    let quarantine = Quarantine(match &spec.quarantine {
        Some(name) => in_root(spec, name),
        None => in_root(spec, ADMIN_DIRECTORY.as_bytes()).join("quarantine"),
    });
    for Clear { name, proof } in &spec.clear {
        match quarantine.clear(&in_root(spec, name), as_path(name), *proof) {
            Ok(Some(place)) => quarantined
                .push((name.clone(), below(&spec.root, as_bytes(&place)).unwrap_or_default().into())),
            Err(error) if error.kind() != ErrorKind::NotFound => {
                return Err(format!("cannot get {name} out of the job's way ({error}); move it by hand"));
            }
            _ => {}
        }
    }
    spec.prune_trees.iter().for_each(|name| prune_below(&in_root(spec, name)));
    for name in &spec.prune {
        let _ = remove_empty_directory(&in_root(spec, name));
    }
    for name in &spec.directories {
        let path = in_root(spec, name);
        if !path.is_dir() {
            make_directory(&path, spec.umask).map_err(|error| {
                format!(
                    "cannot make the directory {name} ({error}); check what stands there, and its permissions"
                )
            })?;
        }
    }
    Ok(())
}

/// With its parents. The server also calls this, on threads that share one umask.
pub fn make_directory(path: &Path, umask: Option<u32>) -> io::Result<()> {
    let missing: Vec<_> =
        path.ancestors().take_while(|it| !it.as_os_str().is_empty() && !it.is_dir()).collect();
    fs::create_dir_all(path)?;
    let Some(umask) = umask else { return Ok(()) };
    missing.into_iter().try_for_each(|made| {
        let mode = made.metadata()?.permissions().mode();
        let wanted = mode & !0o777 | 0o777 & !umask;
        if mode == wanted { Ok(()) } else { fs::set_permissions(made, Permissions::from_mode(wanted)) }
    })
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
    known_empty: Option<(OwnPath, Stamp)>,
}

impl Tmp {
    pub fn empty(&mut self, path: &OwnPath) -> Result<(), String> {
        let clock = Moment::file_clock();
        let status = Status::of(path);
        if self
            .known_empty
            .as_ref()
            .is_some_and(|(known, stamp)| known == path && status.is_some_and(|now| now.stamp == *stamp))
        {
            return Ok(());
        }
        self.known_empty =
            status.filter(|status| status.changed_before(clock)).map(|status| (path.clone(), status.stamp));
        let emptied = match status {
            Some(status) if status.kind == Kind::Directory => path.remove_content(),
            Some(_) => path.remove().and_then(|()| make_private(path)),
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
