//! A cache of the file system, by physical path, so that resolving a path costs few system calls.
//!
//! Within a job, a node is looked at once, unless the job is changing it. From one job to the next, only
//! absences and what is outside the repository are kept, and only while their directory's stamp stays the same.

use std::fs::{self, Metadata};
use std::ops::{Index, IndexMut};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::time::SystemTime;

use bstr::BString;
use lmake_proto::path::{ADMIN_DIRECTORY, as_path, below};
use lmake_proto::stamp::{Kind, Moment, Stamp, Status};
use rustc_hash::FxHashMap;

use super::prefixes::Prefixes;
use super::program::Format;

/// A larger tree is dropped between jobs, unless the last job alone missed a large part of it.
const KEPT_NODES: usize = 20_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NodeId(u32);

pub const TOP: NodeId = NodeId(0);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Zone {
    Inside,
    Outside,
    /// Never reported, though its links are followed.
    Hidden,
    /// `/proc`, which looks different to each process.
    Processes,
}

#[derive(Clone, Copy)]
pub struct Facts {
    pub status: Status,
    pub inode: u64,
    pub modified: Option<SystemTime>,
    pub is_executable: bool,
}

impl From<Metadata> for Facts {
    fn from(metadata: Metadata) -> Self {
        Self {
            status: Status::from(&metadata),
            inode: metadata.ino(),
            modified: metadata.modified().ok(),
            is_executable: metadata.mode() & 0o100 != 0,
        }
    }
}

impl Facts {
    /// A new hard link, which changes only ctime, does not count; nor does a date from a wrong clock.
    pub fn was_written_since(&self, start: SystemTime) -> bool {
        self.status.is_file()
            && self.modified.is_some_and(|modified| modified > start && modified <= SystemTime::now())
    }
}

/// Orders looks at the disk and starts of jobs.
type Tick = u64;

pub struct Node {
    pub path: BString,
    pub parent: NodeId,
    pub zone: Zone,
    /// As of the last look.
    pub facts: Option<Facts>,
    children: FxHashMap<Box<[u8]>, NodeId>,
    link: Option<BString>,
    looked: Tick,
    /// The start of the last job that set about changing it, or a directory above it.
    disturbed: Tick,
    /// A directory's entries have stayed the same since then, for as long as this is its stamp.
    stable: (Tick, Option<Stamp>),
    /// The root and the directories above it.
    is_fixed: bool,
}

impl Node {
    fn new(path: BString, parent: NodeId, zone: Zone, disturbed: Tick) -> Self {
        let (children, stable) = (FxHashMap::default(), (0, None));
        Self {
            path,
            parent,
            zone,
            facts: None,
            children,
            link: None,
            looked: 0,
            disturbed,
            stable,
            is_fixed: false,
        }
    }

    pub fn status(&self) -> Option<Status> {
        self.facts.map(|facts| facts.status)
    }

    pub fn kind(&self) -> Option<Kind> {
        self.facts.map(|facts| facts.status.kind)
    }
}

pub struct Tree {
    nodes: Vec<Node>,
    pub root: NodeId,
    tmp: BString,
    /// The directories that processes have made their root.
    floors: Vec<NodeId>,
    formats: FxHashMap<(NodeId, Stamp), Format>,
    pub prefixes: Prefixes,
    /// How many times the last job found a name missing.
    misses: usize,
    /// The next job most often has about as many.
    pub last_access_count: usize,
    now: Tick,
    job_start: Tick,
}

/// A script that is too long for an argument is kept beside `tmp`, with this suffix.
pub const SCRIPT_SUFFIX: &str = "script";

impl Tree {
    /// Gets ready for a job, keeping what it can from the one before.
    pub fn for_job<'a>(kept: &'a mut Option<Self>, root: &[u8], tmp: &[u8]) -> &'a mut Self {
        kept.take_if(|tree| {
            tree[tree.root].path != root
                || tree.tmp != tmp
                || tree.floors.len() > 1
                || tree.nodes.len() + tree.formats.len() + tree.prefixes.len() > KEPT_NODES + 4 * tree.misses
        });
        let tree = kept.get_or_insert_with(|| Self::new(root, tmp));
        (tree.job_start, tree.misses) = (tree.tick(), 0);
        tree.prefixes.forget();
        tree
    }

    fn new(root: &[u8], tmp: &[u8]) -> Self {
        let nodes = vec![Node::new("/".into(), TOP, Zone::Outside, 0)];
        let mut tree = Self {
            nodes,
            root: TOP,
            tmp: tmp.into(),
            floors: vec![TOP],
            formats: FxHashMap::default(),
            prefixes: Prefixes::default(),
            misses: 0,
            last_access_count: 0,
            now: 0,
            job_start: 0,
        };
        tree.set_zone(b"/dev", Zone::Hidden);
        tree.set_zone(b"/sys", Zone::Hidden);
        tree.root = tree.set_zone(root, Zone::Inside);
        tree.set_zone(b"/proc", Zone::Processes);
        tree.set_zone(&[root, b"/", ADMIN_DIRECTORY.as_bytes()].concat(), Zone::Hidden);
        if let Ok(physical) = fs::canonicalize(as_path(tmp)) {
            let physical = physical.into_os_string().into_vec();
            tree.set_zone(&physical, Zone::Hidden);
            tree.set_zone(&[&physical, &b"."[..], SCRIPT_SUFFIX.as_bytes()].concat(), Zone::Hidden);
        }
        let mut above = tree.root;
        while !std::mem::replace(&mut tree[above].is_fixed, true) {
            above = tree[above].parent;
        }
        tree
    }

    fn set_zone(&mut self, path: &[u8], zone: Zone) -> NodeId {
        let node = self.descend(TOP, path);
        self[node].zone = zone;
        node
    }

    fn tick(&mut self) -> Tick {
        self.now += 1;
        self.now
    }

    pub fn child(&mut self, parent: NodeId, name: &[u8]) -> NodeId {
        if let Some(&child) = self[parent].children.get(name) {
            return child;
        }
        let (child, above) = (NodeId(self.nodes.len() as u32), &self[parent]);
        let path = [if parent == TOP { &[][..] } else { &above.path }, b"/", name].concat();
        self.nodes.push(Node::new(path.into(), parent, above.zone, above.disturbed));
        self[parent].children.insert(name.into(), child);
        child
    }

    /// For a `parent` that is no directory.
    pub fn missing_child(&mut self, parent: NodeId, name: &[u8]) -> NodeId {
        let child = self.child(parent, name);
        self.learn(child, None);
        child
    }

    /// Follows a path that has no link, `.` or `..` in it.
    pub fn descend(&mut self, start: NodeId, path: &[u8]) -> NodeId {
        let parts = path.split(|&byte| byte == b'/').filter(|part| !part.is_empty());
        parts.fold(start, |node, part| self.child(node, part))
    }

    /// The name of a node that is inside the repository.
    pub fn name(&self, node: NodeId) -> &[u8] {
        below(&self[self.root].path, &self[node].path).unwrap_or_default()
    }

    /// Notes that a process has `floor` as its root, where the directories that we know may be mounted again.
    pub fn adopt_floor(&mut self, floor: NodeId) {
        if self.floors.contains(&floor) {
            return;
        }
        self.floors.push(floor);
        let identity = |path: &[u8]| as_path(path).metadata().ok().map(|found| (found.dev(), found.ino()));
        for path in
            [self[self.root].path.clone(), self.tmp.clone(), "/proc".into(), "/dev".into(), "/sys".into()]
        {
            let (original, twin) = (self.descend(TOP, &path), self.descend(floor, &path));
            let is_system = self[original].parent == TOP && original != self.root && path != self.tmp;
            if is_system || identity(&self[twin].path).is_some_and(|twin| Some(twin) == identity(&path)) {
                let parent = self[twin].parent;
                self[parent]
                    .children
                    .values_mut()
                    .filter(|child| **child == twin)
                    .for_each(|child| *child = original);
            }
        }
    }

    pub fn is_disturbed(&self, node: NodeId) -> bool {
        self[node].disturbed == self.job_start
    }

    /// Stops caching `node` and all below it until the job ends. We hear of a change before it happens, so
    /// merely forgetting would let the old state come back.
    pub fn disturb(&mut self, node: NodeId) {
        let mut pending = vec![node];
        while let Some(node) = pending.pop() {
            if !self.is_disturbed(node) {
                self[node].disturbed = self.job_start;
                if !self[node].children.is_empty()
                    || self[node].kind().is_some_and(|kind| kind != Kind::Regular)
                {
                    self.prefixes.forget();
                }
                pending.extend(self[node].children.values());
            }
        }
    }

    /// What `node` is, from the cache if that can be trusted.
    pub fn kind(&mut self, node: NodeId) -> Option<Kind> {
        if self.is_disturbed(node) {
            return self.look(node);
        }
        if self[node].is_fixed {
            return Some(Kind::Directory);
        }
        if self[node].looked < self.job_start && self[node].zone == Zone::Outside {
            let parent = self[node].parent;
            self.look_once(parent);
            if self[node].looked > self[parent].stable.0 {
                return self[node].kind();
            }
        }
        self.look_once(node)
    }

    /// Whether an earlier job found nothing there, and its directory has not changed since. If so, that counts as a look.
    pub fn is_still_absent(&mut self, node: NodeId) -> bool {
        let Node { parent, looked, facts, .. } = self[node];
        if looked == 0 || looked > self.job_start || facts.is_some() || self.is_disturbed(node) {
            return false;
        }
        self.look_once(parent);
        let is_absent = looked > self[parent].stable.0;
        if is_absent {
            self.learn(node, None);
        }
        is_absent
    }

    /// Those of a file that is there, if it was looked at during this job.
    pub fn fresh_facts(&self, node: NodeId) -> Option<Facts> {
        self[node].facts.filter(|_| self[node].looked > self.job_start)
    }

    /// Makes `facts` no older than the job.
    pub fn look_once(&mut self, node: NodeId) -> Option<Kind> {
        if self[node].looked < self.job_start { self.look(node) } else { self[node].kind() }
    }

    pub fn look(&mut self, node: NodeId) -> Option<Kind> {
        let facts = as_path(&self[node].path).symlink_metadata().ok().map(Facts::from);
        self.learn(node, facts);
        self[node].kind()
    }

    /// As `look`, where a directory above may have become a link, through which `stat` would see another file.
    pub fn look_physically(&mut self, node: NodeId) -> Option<Kind> {
        let mut above = self[node].parent;
        while above != TOP && self.is_disturbed(above) {
            if self.look(above) != Some(Kind::Directory) {
                self.learn(node, None);
                return None;
            }
            above = self[above].parent;
        }
        self.look(node)
    }

    pub fn learn(&mut self, node: NodeId, facts: Option<Facts>) {
        self.misses += usize::from(facts.is_none());
        let now = self.tick();
        let node = &mut self[node];
        (node.facts, node.link, node.looked) = (facts, None, now);
        let directory = node.status().filter(|status| status.kind == Kind::Directory);
        let stamp =
            directory.filter(|status| status.changed_before(Moment::file_clock())).map(|status| status.stamp);
        if stamp.is_none() || stamp != node.stable.1 {
            node.stable = (now, stamp);
        }
    }

    /// What kind of program `node` is. Job after job runs the same few, so their headers are remembered.
    pub fn format(&mut self, node: NodeId) -> Format {
        let clock = Moment::file_clock();
        self.look(node);
        let is_settled = |status: &Status| status.kind == Kind::Regular && status.changed_before(clock);
        let path = &self.nodes[node.0 as usize].path;
        match self[node].status().filter(is_settled) {
            Some(status) => {
                self.formats.entry((node, status.stamp)).or_insert_with(|| Format::of(path)).clone()
            }
            None => Format::of(path),
        }
    }

    /// The content of a symbolic link, as of the last look.
    pub fn link(&mut self, node: NodeId) -> Option<&BString> {
        let node = &mut self[node];
        if node.link.is_none() {
            node.link = Some(fs::read_link(as_path(&node.path)).ok()?.into_os_string().into_vec().into());
        }
        node.link.as_ref()
    }
}

impl Index<NodeId> for Tree {
    type Output = Node;

    fn index(&self, node: NodeId) -> &Node {
        &self.nodes[node.0 as usize]
    }
}

impl IndexMut<NodeId> for Tree {
    fn index_mut(&mut self, node: NodeId) -> &mut Node {
        &mut self.nodes[node.0 as usize]
    }
}
