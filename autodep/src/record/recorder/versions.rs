//! On another host: notes which version of each file the job is about to see, for the server to compare.
//!
//! The look comes before the job's own, and a cache only moves forward. So the job sees that version or a later one,
//! and the server knows whether there is a later one.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use lmake_proto::job::{JobSpec, TrackOutside};
use lmake_proto::path::as_path;
use lmake_proto::stamp::{Kind, Status};
use lmake_proto::version::{Subject, Version, is_local};
use rustc_hash::FxHashMap;

use super::{Recorder, Role, is_in_any};
use crate::record::resolve::Resolved;
use crate::record::tree::Zone;

pub struct Versions {
    found: FxHashMap<Subject, Version>,
    /// The network file systems that hold the project. Any other file may be this host's own.
    shared_devices: Vec<u64>,
}

/// That of the file, or of the place where it would be.
fn device(path: &Path) -> Option<u64> {
    path.ancestors().find_map(|place| place.metadata().ok()).map(|metadata| metadata.dev())
}

/// What the resolution of a path depends on.
fn shape(status: Option<Status>) -> impl PartialEq {
    status.map(|status| (status.kind, (status.kind == Kind::Link).then_some(status.stamp)))
}

impl Versions {
    pub fn new(spec: &JobSpec) -> Self {
        let tops = spec.source_directories.iter().chain([&spec.root]).map(|top| as_path(top));
        let shared_devices = tops.filter(|top| !is_local(top)).filter_map(device).collect();
        Self { found: FxHashMap::default(), shared_devices }
    }
}

impl Recorder<'_> {
    pub(super) fn note_version(&mut self, file: &Resolved, role: Role, is_listing: bool) {
        let (Some(versions), tree) = (&mut self.versions, &mut *self.resolver.tree) else { return };
        let (zone, path) = (tree[file.node].zone, &tree[file.node].path);
        let is_shared = || {
            let may_count = role != Role::Data || self.tracing.track_outside != TrackOutside::Programs;
            let devices = &versions.shared_devices;
            may_count && !devices.is_empty() && device(as_path(path)).is_some_and(|it| devices.contains(&it))
        };
        let name = match zone {
            Zone::Inside => tree.name(file.node).into(),
            Zone::Outside if is_in_any(&self.source_directories, path) || is_shared() => {
                file.spelling.as_ref().unwrap_or(path).clone()
            }
            _ => return,
        };
        let subject = Subject { name, is_listing };
        if versions.found.contains_key(&subject) || tree.is_disturbed(file.node) {
            return;
        }
        tree.look_once(file.node);
        let root = as_path(&tree[tree.root].path);
        let version = subject.version(root);
        // The path was resolved by an earlier look.
        let is_steady =
            zone != Zone::Inside || shape(tree[file.node].status()) == shape(subject.status(root));
        versions.found.insert(subject, if is_steady { version } else { Version::Unsteady });
    }

    pub fn take_versions(&mut self) -> Vec<(Subject, Version)> {
        self.versions.take().into_iter().flat_map(|versions| versions.found).collect()
    }
}
