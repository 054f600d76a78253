//! All that an interpreter looked at as it started, tracked or not: it counts for each job that is forked from it.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;

use bstr::{BStr, BString, ByteSlice};
use lmake_proto::path::{self, as_path};
use lmake_proto::stamp::{Moment, Stamp, Status};
use rustc_hash::{FxHashMap, FxHashSet};

use super::Recorder;
use crate::record::resolve::{Location, Origin};
use crate::shared::call::Operation;
use crate::shared::journal::Outcome;

/// Checking more would cost as much as starting again.
const MAX_STEPS: usize = 4000;
/// These say the same to every process, and are no part of a trace. Python 3.14 looks in `maps` for its stack, which
/// a fork has at the same place.
const CONSTANT: [&str; 6] =
    ["/dev/null", "/proc/self/exe", "/proc/self/maps", "/proc/sys/vm/", "/proc/sys/crypto/", "/sys/"];

/// An absolute path, and whether a link at its end is followed.
type Place = (BString, bool);

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Unreachable(ErrorKind),
    /// One that was not listed, so that its entries may change.
    Directory {
        inode: u64,
        mode: u32,
    },
    Stamped {
        inode: u64,
        stamp: Stamp,
    },
}

impl State {
    /// With the date of the last change, if that matters.
    fn of((path, follow): &Place, is_listed: bool) -> (Self, Option<Moment>) {
        match if *follow { fs::metadata(as_path(path)) } else { fs::symlink_metadata(as_path(path)) } {
            Err(error) => (Self::Unreachable(error.kind()), None),
            Ok(found) if found.is_dir() && !is_listed => {
                (Self::Directory { inode: found.ino(), mode: found.mode() }, None)
            }
            Ok(found) => {
                let Status { stamp, changed, .. } = Status::from(&found);
                (Self::Stamped { inode: found.ino(), stamp }, Some(changed))
            }
        }
    }

    fn agrees_with(self, outcome: Outcome) -> bool {
        match (self, outcome) {
            (_, Outcome::UNKNOWN) => true,
            (Self::Unreachable(_), _) | (_, Outcome::ABSENT) => {
                matches!(self, Self::Unreachable(_)) && outcome == Outcome::ABSENT
            }
            (Self::Directory { .. }, _) | (_, Outcome::PRESENT) => true,
            (Self::Stamped { inode, .. }, _) => outcome == Outcome(inode),
        }
    }
}

pub struct StartUp {
    started: Moment,
    /// In order, each with what the process found.
    steps: Vec<(Operation, Place, Outcome)>,
    known: FxHashSet<(u8, Place)>,
    /// By place, and whether it was listed.
    states: FxHashMap<(Place, bool), State>,
}

impl StartUp {
    /// `started` is the file clock before the process exists.
    pub fn new(started: Moment) -> Self {
        Self { started, steps: Vec::new(), known: FxHashSet::default(), states: FxHashMap::default() }
    }

    /// Adds a file that must stay the same, but that no job's trace gets from here. `None` if it is too recent to tell.
    pub fn watch(&mut self, path: &[u8]) -> Option<()> {
        self.state(&(path.into(), true), false).map(drop)
    }

    fn state(&mut self, place: &Place, is_listed: bool) -> Option<State> {
        let key = (place.clone(), is_listed);
        if let Some(&state) = self.states.get(&key) {
            return Some(state);
        }
        let (state, changed) = State::of(place, is_listed);
        changed.is_none_or(|changed| changed.is_settled(self.started)).then_some(())?;
        self.states.insert(key, state);
        Some(state)
    }

    /// `None` if the start-up cannot stand for another.
    fn add(&mut self, operation: Operation, place: Place, outcome: Outcome) -> Option<()> {
        use Operation::{Inspect, List, Read, ReadLink};
        (matches!(operation, Inspect | List | Read | ReadLink) && self.steps.len() < MAX_STEPS)
            .then_some(())?;
        if CONSTANT.iter().any(|start| place.0.starts_with_str(start)) {
            return Some(());
        }
        let is_device = place.0.starts_with(b"/dev/") && !place.0.starts_with(b"/dev/shm/");
        (!is_device && !place.0.starts_with(b"/proc/")).then_some(())?;
        self.state(&place, operation == List)?.agrees_with(outcome).then_some(())?;
        if self.known.insert((operation as u8, place.clone())) {
            self.steps.push((operation, place, outcome));
        }
        Some(())
    }

    /// Whether a process that started now would find the same.
    pub fn is_current(&self) -> bool {
        self.states.iter().all(|((place, is_listed), state)| State::of(place, *is_listed).0 == *state)
    }

    /// Those that it opened.
    pub fn files(&self) -> impl Iterator<Item = &BStr> {
        let is_read = |(operation, _, outcome): &&(_, _, _)| {
            *operation == Operation::Read && *outcome != Outcome::ABSENT
        };
        self.steps.iter().filter(is_read).map(|(_, (path, _), _)| path.as_bstr())
    }
}

impl Recorder<'_> {
    pub(super) fn note_start_up(&mut self, operation: Operation, location: Location) {
        self.start_up = self.start_up.take().and_then(|mut start_up| {
            let path = match location {
                Location { origin: Origin::Confined(_), .. } => return None,
                Location { path, .. } if path::is_absolute(path) => path.into(),
                Location { path, .. } => {
                    let directory = self.resolver.directory_of(location)?;
                    [&self.resolver.tree[directory].path, &b"/"[..], path].concat().into()
                }
            };
            start_up.add(operation, (path, location.follow), self.late.unwrap_or(Outcome::UNKNOWN))?;
            Some(start_up)
        });
    }

    /// Whether nothing has been missed, or has changed how paths are followed.
    pub fn is_plain(&self) -> bool {
        self.resolver.failure.is_none() && !self.resolver.roots_vary && !self.resolver.directories_vary
    }

    /// Records `start_up` as this job's own. It has been found current since the job began.
    pub fn repeat(&mut self, start_up: &StartUp) {
        for (operation, (path, follow), outcome) in &start_up.steps {
            let location = Location { follow: *follow, ..Location::new(Origin::Journal, path) };
            self.record_late(*operation, [location; 2], *outcome);
        }
    }
}
