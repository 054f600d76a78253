//! What each operation means for the files that it names.

mod compiling;
mod neighbours;
mod searches;
mod start_up;
mod versions;

use std::os::unix::ffi::OsStrExt;
use std::sync::LazyLock;
use std::time::SystemTime;

use bstr::{BString, ByteSlice};
use lmake_proto::Name;
use lmake_proto::flags::{DepFlags, TargetFlags};
use lmake_proto::job::Uses;
use lmake_proto::job::{Access, JobSpec, LinkSupport, Method, Read, Seen, Tracing, TrackOutside};
use lmake_proto::neighbourhood::Neighbourhood;
use lmake_proto::path::{as_bytes, as_path, below};
use lmake_proto::stamp::{Kind, Stamp, Status};
use nix::unistd::{AccessFlags, Pid};

pub use self::start_up::StartUp;
use super::compiler::may_compile;
use super::ledger::{Entry, Ledger, file_stamp};
use super::prefixes::Trail;
use super::program::{Format, LIBRARY_CACHE, PRELOAD_LIST, candidates, is_loader};
use super::resolve::{Location, Origin, Resolved, Resolver};
use super::tree::{Facts, NodeId, TOP, Tree, Zone};
use crate::shared::call::Operation;
use crate::shared::journal::Outcome;

/// The kernel follows no longer a chain of `#!` lines.
const MAX_INTERPRETERS: usize = 5;
const JOB_COMMANDS: [&str; 4] = ["ldepend", "ltarget", "lcheck_deps", "lcritical_barrier"];

/// Why a file outside the repository may count.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Data,
    Program,
    /// The job asked for it by name.
    Named,
}

pub struct Recorder<'a> {
    resolver: Resolver<'a>,
    ledger: Ledger,
    tracing: Tracing,
    /// Before any fallback.
    wanted_method: Method,
    started: SystemTime,
    /// Set while we record what a process did some time ago, to what it found.
    late: Option<Outcome>,
    /// The shim's path, which is no input of the job.
    pub shim: Option<BString>,
    /// While it is there, it must hear of every access, even one that is not tracked.
    pub start_up: Option<StartUp>,
    versions: Option<versions::Versions>,
    calls: compiling::Calls,
    searches: searches::Searches,
    source_directories: Vec<Name>,
    neighbourhood: Option<Neighbourhood>,
    /// Those that are not tracked.
    neighbours: Ledger,
    went_far: bool,
}

impl<'a> Recorder<'a> {
    /// `method` is the one really in use, and `floor` the physical path of the job's `chroot`.
    pub fn new(tree: &'a mut Tree, spec: &JobSpec, method: Method, floor: Option<&[u8]>) -> Self {
        let expected_count = tree.last_access_count;
        let floor = floor.map_or(TOP, |path| tree.descend(TOP, path));
        tree.adopt_floor(floor);
        let sees_every_call = matches!(method, Method::Auto | Method::Ptrace);
        let mut resolver = Resolver {
            start: tree.root,
            tree,
            link_support: spec.tracing.link_support,
            floor,
            directories_vary: !sees_every_call,
            roots_vary: floor != TOP,
            expects_nothing: false,
            trail: Trail::default(),
            failure: None,
        };
        if let Some(start) = resolver.resolve(Location::new(Origin::Start, &spec.command.directory)) {
            resolver.start = start.node;
        }
        let tracing = Tracing { method, ..spec.tracing };
        let mut recorder = Self {
            resolver,
            ledger: Ledger::with_capacity(expected_count),
            tracing,
            wanted_method: spec.tracing.method,
            versions: spec.reports_versions.then(|| versions::Versions::new(spec)),
            started: SystemTime::now(),
            late: None,
            shim: None,
            start_up: None,
            calls: compiling::Calls::default(),
            searches: searches::Searches::new(spec),
            source_directories: spec.source_directories.clone(),
            neighbourhood: spec.neighbourhood.clone(),
            neighbours: Ledger::default(),
            went_far: false,
        };
        recorder.read_links();
        recorder
    }

    fn tree(&mut self) -> &mut Tree {
        self.resolver.tree
    }

    /// Says that the trace may lack accesses. The first reason stays.
    pub fn give_up(&mut self, reason: impl Into<String>) {
        self.resolver.failure.get_or_insert_with(|| reason.into());
    }

    pub fn directories_vary(&mut self) {
        self.resolver.directories_vary = true;
    }

    pub fn roots_vary(&mut self) {
        (self.resolver.roots_vary, self.resolver.directories_vary) = (true, true);
    }

    /// Whether an operation is worth the cost of fetching its paths.
    pub fn wants(&self, operation: Operation) -> bool {
        self.start_up.is_some() || self.counts(operation)
    }

    fn counts(&self, operation: Operation) -> bool {
        match operation {
            Operation::Inspect => !self.tracing.ignore_stat,
            Operation::List => self.tracing.track_listings,
            _ => true,
        }
    }

    /// Records what a process did some time ago, and found as `outcome` says.
    pub fn record_late(&mut self, operation: Operation, locations: [Location; 2], outcome: Outcome) {
        // A search for a program does not wait at the places where it finds none.
        let is_miss = operation == Operation::Execute && outcome == Outcome::ABSENT;
        self.late = (operation.can_be_late() || is_miss).then_some(outcome);
        self.record(operation, locations);
        self.late = None;
    }

    /// Records what a process is about to do. The second location counts if the operation has two paths.
    pub fn record(&mut self, operation: Operation, [first, second]: [Location; 2]) {
        if self.start_up.is_some() {
            self.note_start_up(operation, first);
        }
        if !self.counts(operation) || self.shim.as_ref().is_some_and(|shim| shim == first.path) {
            return;
        }
        match operation {
            Operation::Execute => return self.execute(first),
            Operation::Search => {
                self.search(first.origin, first.path, second.path);
                return;
            }
            Operation::Enter => self.directories_vary(),
            _ => {}
        }
        let file = self.resolve(first);
        let other = operation.has_two_paths().then(|| self.resolve(second)).flatten();
        match (file, other) {
            (Some(file), Some(other)) if operation != Operation::Link => {
                self.rename(operation, &file, &other)
            }
            (Some(file), None) if !operation.has_two_paths() => self.apply(operation, &file),
            (file, other) => {
                file.inspect(|file| self.read(file, Read::Content, Role::Data));
                other.inspect(|other| self.apply(Operation::CreateNew, other));
            }
        }
    }

    pub fn record_one(&mut self, operation: Operation, location: Location) {
        self.record(operation, [location; 2]);
    }

    fn resolve(&mut self, location: Location) -> Option<Resolved> {
        self.resolver.expects_nothing = self.late == Some(Outcome::ABSENT);
        let resolved = self.resolver.resolve(location);
        self.resolver.expects_nothing = false;
        self.read_links();
        resolved
    }

    fn read_links(&mut self) {
        // What the process found was at the end of the path.
        let late = self.late;
        self.late = late.map(|_| Outcome::UNKNOWN);
        for node in std::mem::take(&mut self.resolver.trail.links) {
            self.read(&Resolved { node, spelling: None }, Read::Content, Role::Data);
        }
        for node in std::mem::take(&mut self.resolver.trail.passed) {
            if !self.tracing.ignore_stat
                && let Some(entry) = self.entry(&Resolved { node, spelling: None }, Role::Data)
            {
                entry.read(Read::Inode);
                entry.access.uses |= Uses::PASSED;
            }
        }
        self.late = late;
    }

    fn apply(&mut self, operation: Operation, file: &Resolved) {
        let node = file.node;
        match operation {
            Operation::Inspect => self.inspect(file),
            Operation::Read => self.read(file, Read::Content, Role::Data),
            Operation::ReadLink if self.tree().kind(node) == Some(Kind::Link) => {
                self.read(file, Read::Content, Role::Data);
            }
            Operation::ReadLink if self.tracing.ignore_stat => {}
            Operation::ReadLink | Operation::Touch => self.read(file, Read::Inode, Role::Data),
            Operation::List => {
                // The shim tells of an `opendir` once, which stands for opening the directory too.
                if self.late.is_some() && !self.tracing.ignore_stat {
                    self.inspect(file);
                }
                let is_directory = self.tree().kind(node) == Some(Kind::Directory);
                if is_directory {
                    self.note_version(file, Role::Data, true);
                }
                if let Some(entry) = self.entry(file, Role::Data) {
                    entry.read(Read::Inode);
                    entry.access.listed |= is_directory;
                }
            }
            Operation::Enter => self.enter(file),
            _ => self.write(operation, file),
        }
    }

    fn enter(&mut self, directory: &Resolved) {
        self.read(directory, Read::Inode, Role::Data);
        let (tree, mut missing) = (&mut *self.resolver.tree, directory.node);
        if self.tracing.auto_mkdir && tree[missing].zone != Zone::Outside && tree.look(missing).is_none() {
            while tree.look(tree[missing].parent).is_none() {
                missing = tree[missing].parent;
            }
            tree.disturb(missing);
            // If this fails, so does the job's `chdir`, which says why.
            let _ = std::fs::create_dir_all(as_path(&tree[directory.node].path));
        }
    }

    fn read(&mut self, file: &Resolved, read: Read, role: Role) {
        if (file.node != self.resolver.tree.root)
            && let Some(entry) = self.entry(file, role)
        {
            entry.read(read);
        }
        // The file's name in the repository would not tell that the link has come to lead elsewhere.
        let tree = &self.resolver.tree;
        if let Some(name) = &file.spelling
            && tree[file.node].zone == Zone::Inside
            && !tree.is_disturbed(file.node)
            && self.has_source_link()
        {
            self.ledger.outside(file.node, name, || Status::following_links(as_path(name)).into()).read(read);
        }
    }

    /// Whether the last path followed a link in a source directory. Such a link stands for what it leads to.
    fn has_source_link(&self) -> bool {
        let Resolver { trail, tree, .. } = &self.resolver;
        trail.outer_links.iter().any(|&link| is_in_any(&self.source_directories, &tree[link].path))
    }

    /// The entry of `file`, unless it is not to be reported.
    fn entry(&mut self, file: &Resolved, role: Role) -> Option<&mut Entry> {
        self.note_version(file, role, false);
        let has_source_link = self.has_source_link();
        let (tree, node) = (&mut *self.resolver.tree, file.node);
        let (late, started) = (self.late, self.started);
        match tree[node].zone {
            Zone::Inside => {
                let is_exact = self.tracing.link_support == LinkSupport::Full;
                if self.ledger.find(node).is_some_and(|entry| entry.is_attempted() && !entry.is_written) {
                    tree.look_physically(node);
                }
                tree.look_once(node);
                let entry = self.ledger.inside(node, || {
                    let differs = late.is_some_and(|outcome| {
                        let agrees = match (outcome, tree[node].facts) {
                            (Outcome::UNKNOWN, _) | (Outcome::ABSENT, None) | (Outcome::PRESENT, Some(_)) => {
                                true
                            }
                            (_, None) => false,
                            // A directory has no content, whoever has made or replaced it.
                            (_, Some(facts)) if !facts.status.is_file() => true,
                            (Outcome(inode), Some(facts)) => facts.inode == inode,
                        };
                        is_exact && !agrees
                            || tree[node].facts.is_some_and(|facts| facts.was_written_since(started))
                    });
                    (tree.name(node).into(), if differs { Seen::Unknown } else { tree[node].status().into() })
                });
                entry.catch_up(&tree[node]);
                Some(entry)
            }
            Zone::Outside => {
                let is_source = has_source_link || is_in_any(&self.source_directories, &tree[node].path);
                let is_tracked = match (self.tracing.track_outside, role) {
                    _ if is_source => true,
                    (_, Role::Named) => true,
                    (TrackOutside::None, _) | (TrackOutside::Programs, Role::Data) => false,
                    (TrackOutside::Programs, Role::Program) => !is_job_command(&tree[node].path),
                    (TrackOutside::All | TrackOutside::WithWrites, _) => true,
                };
                let is_disturbed = tree.is_disturbed(node);
                let name = file.spelling.as_ref().unwrap_or(&tree[node].path);
                // What it reads of its own work does not count, but a new file in a new directory does.
                if is_disturbed && (!is_source || self.ledger.find_outside(name).is_some()) {
                    return None;
                }
                let is_neighbour = self.neighbourhood.as_ref().is_some_and(|it| it.branch(name).is_some());
                self.went_far |=
                    self.resolver.trail.has_climbed && !is_source && !is_neighbour && node != TOP;
                let ledger = if is_tracked { &mut self.ledger } else { &mut self.neighbours };
                let look = || match tree.fresh_facts(node) {
                    None if late == Some(Outcome::ABSENT) && tree[node].facts.is_none() => None,
                    Some(facts) if facts.status.kind != Kind::Link && !is_disturbed => Some(facts),
                    _ => as_path(name).metadata().ok().map(Facts::from),
                };
                (is_tracked || is_neighbour).then(|| {
                    ledger.outside(node, name, || match look() {
                        Some(facts) if late.is_some() && facts.was_written_since(started) => Seen::Unknown,
                        facts => facts.map(|facts| facts.status).into(),
                    })
                })
            }
            Zone::Hidden | Zone::Processes => None,
        }
    }

    fn is_in_project(&self, node: NodeId) -> bool {
        let node = &self.resolver.tree[node];
        node.zone == Zone::Inside || is_in_any(&self.source_directories, &node.path)
    }

    fn write(&mut self, operation: Operation, file: &Resolved) {
        use Operation::{
            Append, Create, CreateNew, Created, Remove, SetMode, Truncate, Update, UpdateOrCreate,
        };
        let kind = self.tree().look_physically(file.node);
        let is_file = matches!(kind, Some(Kind::Regular | Kind::Link));
        let (read, may_succeed) = match operation {
            Create => (Read::No, is_file || kind.is_none()),
            CreateNew => (Read::Inode, kind.is_none()),
            Truncate | SetMode => (Read::Inode, is_file),
            Update => (Read::Content, is_file),
            UpdateOrCreate | Append => (Read::Content, is_file || kind.is_none()),
            _ => (Read::No, is_file),
        };
        let is_reported =
            self.is_in_project(file.node) || self.tracing.track_outside == TrackOutside::WithWrites;
        let is_read = |entry: &mut Entry| {
            entry.access.read == Read::Content && !entry.access.uses.contains(Uses::APPENDED)
        };
        let only_appends = operation == Append && !self.ledger.find(file.node).is_some_and(is_read);
        if is_reported || read == Read::Content && is_file {
            self.read(file, if may_succeed { read } else { read.max(Read::Inode) }, Role::Data);
        }
        let tree = &*self.resolver.tree;
        // As in the repository, a file that the job has made and then removes was never a dependency.
        if operation == Remove
            && is_file
            && tree.is_disturbed(file.node)
            && let Some(entry) =
                self.ledger.find_outside(file.spelling.as_ref().unwrap_or(&tree[file.node].path))
        {
            entry.is_written |= entry.access.seen == Seen::Absent;
        }
        if operation != SetMode && (may_succeed || operation == Remove && kind.is_some()) {
            self.tree().disturb(file.node);
        }
        if may_succeed && let Some(entry) = self.ledger.find(file.node) {
            let node = &self.resolver.tree[file.node];
            if only_appends {
                entry.access.uses |= Uses::APPENDED;
            }
            match operation {
                SetMode => entry.attempt_mode(node),
                Created => (entry.access.seen, entry.is_written) = (Seen::Absent, true),
                _ => entry.attempt_content(node),
            }
        }
    }

    fn rename(&mut self, operation: Operation, from: &Resolved, to: &Resolved) {
        let (source, target) = (self.tree().look_physically(from.node), self.tree().look_physically(to.node));
        let is_refused = match operation {
            Operation::RenameNew => target.is_some(),
            Operation::Exchange => target.is_none(),
            _ => false,
        };
        if source.is_none() || is_refused || operation == Operation::RenameNew {
            self.read(from, Read::Inode, Role::Data);
            self.read(to, Read::Inode, Role::Data);
        }
        if source.is_some() && !is_refused {
            self.carry(from.node, to.node);
            if operation == Operation::Exchange {
                self.carry(to.node, from.node);
            }
        }
    }

    /// Records that `from`, and all that is in it, is moving to `to`.
    fn carry(&mut self, from: NodeId, to: NodeId) {
        let is_reported = [from, to].iter().any(|&node| self.is_in_project(node));
        let mut pending = vec![(from, to)];
        while let Some((from, to)) = pending.pop() {
            let [source, target] = [from, to].map(|node| Resolved { node, spelling: None });
            let kind = self.tree().look(from);
            if kind == Some(Kind::Directory) {
                self.read(&source, Read::Inode, Role::Data);
                // As for `mkdir`, this tells that the job made it.
                self.read(&target, Read::Inode, Role::Data);
                if is_reported {
                    self.list_for_move(from, to, &mut pending);
                }
            } else {
                self.read(&source, Read::Content, Role::Data);
                self.write(Operation::Remove, &source);
                self.write(Operation::Create, &target);
            }
            self.tree().disturb(from);
            self.tree().disturb(to);
        }
    }

    fn list_for_move(&mut self, from: NodeId, to: NodeId, pending: &mut Vec<(NodeId, NodeId)>) {
        let tree = self.tree();
        let path = tree[from].path.clone();
        let names = std::fs::read_dir(as_path(&path))
            .and_then(|entries| entries.map(|entry| Ok(entry?.file_name())).collect::<Result<Vec<_>, _>>());
        match names {
            Ok(mut names) => {
                names.sort_unstable_by(|left, right| right.cmp(left));
                let pair = |name: &[u8]| (tree.child(from, name), tree.child(to, name));
                pending.extend(names.iter().map(|name| name.as_bytes()).map(pair));
            }
            Err(error) => {
                self.give_up(format!("cannot list {path}, which the job moves ({error}); make it readable"))
            }
        }
    }

    /// Looks for a program as `execvp` does, and gives the path that would be run.
    pub fn search(&mut self, origin: Origin, name: &[u8], directories: &[u8]) -> Option<BString> {
        candidates(name, directories).find(|candidate| {
            let location = Location::new(origin, candidate);
            let is_traced = self.tracing.method != Method::None;
            let found = self.resolver.resolve(location).map(|file| (file.node, self.tree().kind(file.node)));
            let is_runnable = found.is_some_and(|(node, kind)| {
                matches!(kind, Some(Kind::Regular | Kind::Link))
                    && nix::unistd::access(as_path(&self.tree()[node].path), AccessFlags::X_OK).is_ok()
            });
            if is_traced {
                let late = self.late;
                if matches!(found, Some((node, None)) if self.tree()[node].zone == Zone::Outside) {
                    self.late = Some(Outcome::ABSENT);
                }
                self.execute(location);
                self.late = late;
            }
            is_runnable
        })
    }

    fn execute(&mut self, location: Location) {
        // With no net, the shim tells of an `exec` without its arguments.
        self.calls.are_unseen |=
            matches!(self.tracing.method, Method::LdPreload | Method::LdAudit) && may_compile(location.path);
        self.end_search(location.path);
        let mut next = self.resolve(location);
        for _ in 0..=MAX_INTERPRETERS {
            let Some(file) = next.take() else { return };
            self.read(&file, Read::Content, Role::Program);
            if !matches!(self.tree().kind(file.node), Some(Kind::Regular | Kind::Link)) {
                return;
            }
            match self.tree().format(file.node) {
                Format::Script { interpreter } => {
                    next = self.resolve(Location::new(location.origin, &interpreter))
                }
                Format::Elf { loader, obstacle } => {
                    if let Some(loader) = &loader {
                        self.record_one(Operation::Read, Location::new(location.origin, loader));
                    }
                    if loader.is_some() || is_loader(&self.tree()[file.node].path) {
                        self.read_loader_settings(location.origin);
                    }
                    let method = self.tracing.method;
                    if let Some(obstacle) = obstacle.filter(|it| it.defeats(method, self.wanted_method)) {
                        let way_out = match method == self.wanted_method {
                            true => "use autodep = 'auto'",
                            false => "allow seccomp listeners or ptrace here: see lmake --doctor",
                        };
                        let (path, what) = (self.tree()[file.node].path.clone(), obstacle.describe());
                        self.give_up(format!(
                            "{path} is {what}, so {} cannot trace it; {way_out}",
                            method.as_str()
                        ));
                    }
                }
                Format::Other => {}
            }
        }
    }

    /// The net may let the loader read these unseen.
    pub fn read_loader_settings(&mut self, origin: Origin) {
        if self.tracing.method == Method::Auto {
            self.record_one(Operation::Inspect, Location::new(origin, PRELOAD_LIST));
            self.record_one(Operation::Read, Location::new(origin, LIBRARY_CACHE));
        }
    }

    /// Gives up if a mount shows files of the repository under other names.
    pub fn bind(&mut self, source: Location, target: Option<Location>) {
        let Some(source) = self.resolve(source) else { return };
        let target = target.and_then(|target| self.resolve(target)).map(|target| target.node);
        let tree = self.tree();
        let path = tree[source.node].path.clone();
        let shows_repository =
            tree[source.node].zone == Zone::Inside || below(&path, &tree[tree.root].path).is_some();
        if shows_repository && target != Some(source.node) {
            self.give_up(format!(
                "the job mounts {path} under another name; use autodep = 'none' and ldepend"
            ));
        }
    }

    /// `ldepend`. Gives, for each path, the name that it is reported under, if it is.
    pub fn depend(&mut self, process: Pid, paths: &[BString], flags: DepFlags) -> Vec<Option<Name>> {
        let first = self.ledger.entries.len();
        // The job may have read the files long before it names them.
        self.late = Some(Outcome::UNKNOWN);
        let names = paths.iter().map(|path| {
            let file = self.resolve(Location::new(Origin::Process(process), path))?;
            (file.node != self.tree().root).then_some(())?;
            let entry = self.entry(&file, Role::Named)?;
            entry.read(Read::Content);
            entry.access.dep_flags = Some(entry.access.dep_flags.unwrap_or_default() | flags);
            Some(entry.access.name.clone())
        });
        let names = names.collect();
        self.late = None;
        self.ledger.entries.iter_mut().skip(first + 1).for_each(|entry| entry.access.parallel = true);
        names
    }

    /// `ltarget`.
    pub fn target(&mut self, process: Pid, path: &[u8], unlink: bool, on: TargetFlags, off: TargetFlags) {
        let location = Location { follow: !unlink, ..Location::new(Origin::Process(process), path) };
        // With no trace, the job may have changed any link since we looked.
        if self.tracing.method == Method::None {
            let root = self.tree().root;
            self.tree().disturb(root);
        }
        let Some(file) = self.resolve(location) else { return };
        let tree = self.tree();
        tree.disturb(file.node);
        if tree[file.node].zone != Zone::Inside || tree.look(file.node) == Some(Kind::Directory) {
            return;
        }
        let stamp = file_stamp(&tree[file.node]);
        self.late = Some(Outcome::UNKNOWN);
        if let Some(entry) = self.entry(&file, Role::Named) {
            (entry.is_written, entry.deemed_removed) = (true, stamp.filter(|_| unlink));
            let access = &mut entry.access;
            (access.flags_on, access.flags_off) =
                ((access.flags_on - off) | on, (access.flags_off - on) | off);
        }
        self.late = None;
    }

    pub fn barrier(&mut self) {
        self.ledger.level = self.ledger.level.saturating_add(1);
    }

    /// Records a static target as written if it is no longer what it was `before` the job.
    pub fn expect(&mut self, name: &[u8], before: Option<Stamp>) {
        let tree = &mut *self.resolver.tree;
        let node = tree.descend(tree.root, name);
        if self
            .ledger
            .find(node)
            .is_some_and(|entry| entry.is_attempted() && entry.access.seen == Seen::Absent)
        {
            return;
        }
        tree.look_physically(node);
        if file_stamp(&tree[node]).is_some_and(|after| Some(after) != before) {
            let seen = before.map_or(Seen::Absent, Seen::File);
            let entry = self.ledger.inside(node, || (name.into(), seen));
            // We first met it after a write that we missed, so what the job read was its own work.
            if entry.access.seen != seen && !(before.is_none() && entry.access.seen == Seen::Directory) {
                (entry.access.seen, entry.access.read) = (seen, Read::No);
            }
            entry.is_written = true;
        }
    }

    pub fn snapshot(&mut self) -> Vec<Access> {
        self.ledger.snapshot(self.resolver.tree)
    }

    /// The accesses, and why some may be missing.
    pub fn close(mut self, hash_only: Option<&[Name]>) -> (Vec<Access>, Option<String>) {
        self.mark_include_directories();
        self.resolver.tree.last_access_count = self.ledger.entries.len();
        let is_anywhere = self.tracing.track_outside == TrackOutside::WithWrites;
        let accesses = self.ledger.close(self.resolver.tree, hash_only, |node| {
            is_anywhere || is_in_any(&self.source_directories, &node.path)
        });
        (accesses, self.resolver.failure)
    }
}

fn is_in_any(directories: &[Name], path: &[u8]) -> bool {
    directories.iter().any(|directory| below(directory, path).is_some())
}

fn is_job_command(path: &[u8]) -> bool {
    static DIRECTORY: LazyLock<BString> = LazyLock::new(|| {
        lmake_proto::daemon::program_directory().map(|path| as_bytes(&path).into()).unwrap_or_default()
    });
    below(&DIRECTORY, path).is_some_and(|name| JOB_COMMANDS.iter().any(|command| name.as_bstr() == *command))
}
