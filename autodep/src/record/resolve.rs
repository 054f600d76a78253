//! Follows a path as the kernel does, to the physical file that it names and the links on the way.

use std::borrow::Cow;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStringExt;

use bstr::{BString, ByteSlice};
use lmake_proto::job::LinkSupport;
use lmake_proto::path::{is_absolute, join, normalize};
use lmake_proto::stamp::Kind;
use nix::unistd::Pid;

use super::prefixes::{End, Position, Trail};
use super::tree::{NodeId, TOP, Tree, Zone};
use crate::shared::PATH_MAX;
use crate::shared::call::AT_FDCWD;

/// Whose path it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// A thread that is waiting for us.
    Process(Pid),
    /// The same, for a path that has its starting directory as its root.
    Confined(Pid),
    /// A process that has moved on. The path is absolute.
    Journal,
    /// The job's first process, before it exists.
    Start,
    /// The runner, which stays out of the job's `chroot`. The path is absolute.
    Runner,
}

#[derive(Clone, Copy, Debug)]
pub struct Location<'a> {
    pub origin: Origin,
    /// A descriptor of the process, or `AT_FDCWD`.
    pub directory: i32,
    /// If empty, `directory` itself.
    pub path: &'a [u8],
    pub follow: bool,
}

impl<'a> Location<'a> {
    pub fn new(origin: Origin, path: &'a [u8]) -> Self {
        Self { origin, directory: AT_FDCWD, path, follow: true }
    }
}

#[derive(Clone)]
pub struct Resolved {
    pub node: NodeId,
    /// The name that the job used, if it goes through links that are outside the repository.
    pub spelling: Option<BString>,
}

pub struct Resolver<'a> {
    pub tree: &'a mut Tree,
    pub link_support: LinkSupport,
    /// The directory and the root that the job starts with.
    pub start: NodeId,
    pub floor: NodeId,
    /// Until these are set, we need not ask `/proc`.
    pub directories_vary: bool,
    pub roots_vary: bool,
    /// The process has found nothing at the end of the path.
    pub expects_nothing: bool,
    /// That of the last path.
    pub trail: Trail,
    /// Why some path could not be followed.
    pub failure: Option<String>,
}

/// The first component of `path`, and what follows it.
fn split_first(path: &[u8]) -> (&[u8], &[u8]) {
    let path = &path[path.iter().take_while(|&&byte| byte == b'/').count()..];
    path.split_at(path.iter().position(|&byte| byte == b'/').unwrap_or(path.len()))
}

fn components(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|part| !matches!(part, [] | [b'.']))
}

impl Resolver<'_> {
    /// `None` if the path names no file: it loops, or leads to a pipe, or into `/proc`.
    pub fn resolve(&mut self, location: Location) -> Option<Resolved> {
        self.trail.clear();
        let floor = self.floor_of(location)?;
        let (directory, name) =
            location.path.split_at(location.path.rfind_byte(b'/').map_or(0, |slash| slash + 1));
        let is_plain =
            is_absolute(directory) && !matches!(name, b"" | b"." | b"..") && floor == TOP && !self.roots_vary;
        let Position { node, spelling, .. } = match is_plain.then(|| self.prefix(directory)).flatten() {
            Some(mut position) => {
                position.spelling = position.spelling.map(|directory| join(&directory, name));
                match position.end {
                    End::Reached => self.walk(Some(location), floor, position, name)?,
                    End::Missing => {
                        Position { node: self.tree.missing_child(position.node, name), ..position }
                    }
                    End::Cut => position,
                }
            }
            None => {
                self.trail.clear();
                let start = if is_absolute(location.path) { floor } else { self.directory_of(location)? };
                self.walk(Some(location), floor, Position::at(start), location.path)?
            }
        };
        if self.tree[node].zone == Zone::Inside && self.tree[node].path.len() >= PATH_MAX {
            self.failure.get_or_insert_with(|| {
                format!("the job used a file whose full name has {PATH_MAX} bytes or more; use shorter names")
            });
            return None;
        }
        Some(Resolved { node, spelling })
    }

    /// Where an absolute path leads that ends with a slash. A compiler looks for thousands of names in a few.
    fn prefix(&mut self, path: &[u8]) -> Option<Position> {
        if let Some((position, trail)) = self.tree.prefixes.get(path)
            // Another job may have made the directory since.
            && (position.end == End::Reached || self.expects_nothing || self.tree[position.node].zone == Zone::Outside)
        {
            self.trail.copy(trail);
            return Some(position.clone());
        }
        let position = self.walk(None, TOP, Position::at(TOP), path)?;
        if !self.trail.is_changing {
            self.tree.prefixes.keep(path, &position, &self.trail);
        }
        Some(position)
    }

    /// With no `location`, it does not go into `/proc`.
    fn walk(
        &mut self,
        location: Option<Location>,
        floor: NodeId,
        start: Position,
        path: &[u8],
    ) -> Option<Position> {
        let Position { mut node, mut spelling, mut links_left, .. } = start;
        let (mut path, mut done) = (Cow::Borrowed(path), 0);
        let end = loop {
            if self.tree[node].zone == Zone::Processes {
                // A process may start from a directory that is deep in `/proc`.
                let above = self.tree[node].path.get("/proc".len()..).unwrap_or_default();
                let separator: &[u8] = if done < path.len() { b"/" } else { b"" };
                let whole = [above, separator, &path[done..]].concat();
                (node, done) = self.through_process(location?, floor, &whole)?;
                (path, spelling) = (Cow::Owned(whole), None);
                links_left = links_left.checked_sub(1)?;
                continue;
            }
            let (part, rest) = split_first(&path[done..]);
            done = path.len() - rest.len();
            match part {
                b"" => break End::Reached,
                b"." => continue,
                b".." => {
                    self.trail.has_climbed |= node == self.tree.root;
                    self.pass(node);
                    node = if node == floor { node } else { self.tree[node].parent };
                    continue;
                }
                _ => node = self.tree.child(node, part),
            }
            let is_last = rest.is_empty();
            self.trail.is_changing |= self.tree.is_disturbed(node);
            match self.kind(node, is_last) {
                Some(Kind::Link) if !is_last || location.is_some_and(|location| location.follow) => {
                    links_left = links_left.checked_sub(1)?;
                    self.note_link(node, rest, &mut spelling);
                    let target = self.tree.link(node)?;
                    let (starts_anew, longer) = (is_absolute(target), [target.as_slice(), rest].concat());
                    node = if starts_anew { floor } else { self.tree[node].parent };
                    (path, done) = (Cow::Owned(longer), 0);
                }
                Some(Kind::Directory) => {}
                _ => {
                    // The kernel stops here. What the job wants is the file below.
                    for part in components(rest).take_while(|&part| part != b"..") {
                        node = self.tree.missing_child(node, part);
                    }
                    if components(rest).all(|part| part != b"..") {
                        break End::Missing;
                    }
                    self.pass(node);
                    break End::Cut;
                }
            }
        };
        Some(Position { node, spelling, links_left, end })
    }

    fn pass(&mut self, directory: NodeId) {
        if self.tree[directory].zone == Zone::Inside && directory != self.tree.root {
            self.trail.passed.push(directory);
        }
    }

    fn kind(&mut self, node: NodeId, is_last: bool) -> Option<Kind> {
        let zone = self.tree[node].zone;
        match (zone, self.link_support) {
            (Zone::Processes, _) | (Zone::Inside, LinkSupport::None) => return Some(Kind::Directory),
            (Zone::Inside, LinkSupport::File) if !is_last => return Some(Kind::Directory),
            _ => {}
        }
        if self.expects_nothing && self.tree.is_still_absent(node) {
            return None;
        }
        match self.tree.kind(node) {
            // Another job may have made this directory since we looked.
            None if !is_last && zone != Zone::Outside && !self.expects_nothing => self.tree.look(node),
            kind => kind,
        }
    }

    fn note_link(&mut self, link: NodeId, rest: &[u8], spelling: &mut Option<BString>) {
        let node = &self.tree[link];
        match node.zone {
            Zone::Inside => self.trail.links.push(link),
            Zone::Outside => self.trail.outer_links.push(link),
            Zone::Hidden | Zone::Processes => {}
        }
        if node.zone != Zone::Outside || self.tree.is_disturbed(link) || self.roots_vary {
            *spelling = None;
        } else if spelling.is_none() && components(rest).all(|part| part != b"..") {
            *spelling = Some(normalize(&[node.path.as_slice(), rest].concat()));
        }
    }

    fn floor_of(&mut self, location: Location) -> Option<NodeId> {
        match location.origin {
            Origin::Confined(_) => self.directory_of(location),
            Origin::Process(process) if self.roots_vary => {
                let floor = self.ask_kernel(&format!("/proc/{process}/root"))?;
                self.tree.adopt_floor(floor);
                Some(floor)
            }
            Origin::Runner => Some(TOP),
            _ => Some(self.floor),
        }
    }

    pub fn directory_of(&mut self, Location { origin, directory, .. }: Location) -> Option<NodeId> {
        match origin {
            Origin::Process(process) | Origin::Confined(process) if directory != AT_FDCWD => {
                self.ask_kernel(&format!("/proc/{process}/fd/{directory}"))
            }
            Origin::Process(process) | Origin::Confined(process)
                if self.directories_vary || self.tree.is_disturbed(self.start) =>
            {
                self.ask_kernel(&format!("/proc/{process}/cwd"))
            }
            _ => Some(self.start),
        }
    }

    /// Where a link of `/proc` leads.
    fn ask_kernel(&mut self, link: &str) -> Option<NodeId> {
        let target = match std::fs::read_link(link) {
            Ok(target) => target.into_os_string().into_vec(),
            // A bad descriptor, or a process that has been killed.
            Err(error)
                if error.kind() == ErrorKind::NotFound
                    && std::fs::exists("/proc/self").is_ok_and(|is| is) =>
            {
                return None;
            }
            Err(error) => {
                self.failure.get_or_insert_with(|| {
                    format!("cannot read {link} ({error}); use autodep = 'none' and ldepend for this job")
                });
                return None;
            }
        };
        let node = is_absolute(&target).then(|| self.tree.descend(TOP, &target))?;
        let Some(former) = target.strip_suffix(b" (deleted)").filter(|_| self.tree.look(node).is_none())
        else {
            return Some(node);
        };
        // A removed directory still has its `..`, and a removed file is no longer anybody's input.
        let was_directory = std::fs::metadata(link).is_ok_and(|metadata| metadata.is_dir());
        was_directory.then(|| self.tree.descend(TOP, former))
    }

    /// Follows the `PROCESS/cwd`, `PROCESS/fd/N` or the like that `path` starts with, and says how long that is.
    fn through_process(&mut self, location: Location, floor: NodeId, path: &[u8]) -> Option<(NodeId, usize)> {
        let mut rest = path;
        let mut next = || {
            loop {
                let part;
                (part, rest) = split_first(rest);
                if part != b"." {
                    return part.to_str().unwrap_or_default();
                }
            }
        };
        let who = next();
        if who == ".." {
            return Some((floor, path.len() - rest.len()));
        }
        let mut what = next().to_owned();
        let mut thread = None;
        if what == "task" {
            (thread, what) = (Some(next()), next().to_owned());
        }
        match what.as_str() {
            "fd" => what = format!("fd/{}", next().parse::<u32>().ok()?),
            "cwd" | "root" | "exe" => {}
            _ => return None,
        }
        if rest.is_empty() && !location.follow {
            return None;
        }
        let node = match (thread.unwrap_or(who), location.origin) {
            ("self" | "thread-self", _) if what == "root" => floor,
            ("self" | "thread-self", Origin::Process(process)) => {
                self.ask_kernel(&format!("/proc/{process}/{what}"))?
            }
            ("self" | "thread-self", _) => {
                // An open file was reported when it was opened, but a file below an open directory was not.
                if !rest.is_empty() {
                    self.failure.get_or_insert_with(|| {
                        format!("the job went through a link to /proc/self/{what}; use autodep = 'ptrace'")
                    });
                }
                return None;
            }
            (number, _) => self.ask_kernel(&format!("/proc/{}/{what}", number.parse::<u32>().ok()?))?,
        };
        Some((node, path.len() - rest.len()))
    }
}
