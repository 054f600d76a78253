//! Sorts what a job did, by its rule, into dependencies, targets and faults.

use std::cell::OnceCell;

use lmake_proto::Name;
use lmake_proto::checksum::Checksum;
use lmake_proto::event::Line;
use lmake_proto::flags::{DepFlags, TargetFlags};
use lmake_proto::job::Uses;
use lmake_proto::job::{Access, JobResult, Read, Seen};
use lmake_proto::path;
use lmake_proto::stamp::Status;
use rustc_hash::FxHashSet;

use super::disk::listing_name;
use super::hints;
use super::launch::Run;
use super::origin::{was_as_made, was_edited};
use crate::graph::SEEN_DIRECTORY;
use crate::graph::{DepMarks, FileId, Graph, JobId, Target};
use crate::look::{stand_in_content, status};
use crate::rules::{JobTargets, Rule};

/// The flags of a file that matches no target.
const UNDECLARED: TargetFlags = TargetFlags::DEP.union(TargetFlags::STAT).union(TargetFlags::CRC);
const MAX_CAUSES: usize = 20;

pub struct Input {
    pub file: FileId,
    pub seen: Seen,
    pub flags: DepFlags,
    pub marks: DepMarks,
    /// Set where the disk does not tell, as when the job itself wrote the file.
    pub content: Option<Checksum>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Target,
    /// The job used what it found there, which was none of its making.
    TaintedTarget,
    /// The job added to a file that was not all of jobs' making, so that file must not be removed later.
    SharedTarget,
    /// Written against the rule, over something that must not be removed later.
    Trespass,
    /// The same, where a job once made the file, and the user has changed it since.
    TrespassOnEdit,
}

pub struct Output {
    pub file: FileId,
    pub flags: TargetFlags,
    pub after: Option<(Status, Checksum)>,
    pub role: Role,
}

#[derive(Default)]
pub struct Sorted {
    /// Static dependencies first.
    pub inputs: Vec<Input>,
    pub static_count: usize,
    pub outputs: Vec<Output>,
    /// Targets that the job left as they were.
    pub untouched: Vec<Target>,
    pub illegal: Vec<Line>,
    pub missing: Vec<Line>,
    pub wrote_source: bool,
    /// The job changed or removed a file that was there before it.
    pub wrote_old_file: bool,
}

pub struct Digest {
    /// Without its accesses.
    pub result: JobResult,
    pub sorted: Sorted,
    /// Files that are still being hashed.
    pub awaited: Vec<FileId>,
}

pub struct Sorter<'a> {
    graph: &'a mut Graph,
    targets: &'a JobTargets<'a>,
    run: &'a Run,
    accesses: &'a [Access],
    /// The directories that the job listed, and those that it is sure to find: see `relies_on`.
    directories: OnceCell<[FxHashSet<Name>; 2]>,
    /// What the job wrote against its rule.
    strays: Vec<&'a [u8]>,
    /// Files that are already accounted for.
    known: FxHashSet<FileId>,
    level: u32,
    /// The last dependency comes from the same `ldepend` call as the access at hand.
    in_group: bool,
    sorted: Sorted,
}

impl<'a> Sorter<'a> {
    pub fn sort(
        graph: &'a mut Graph,
        job: JobId,
        rule: &Rule,
        targets: &'a JobTargets,
        run: &'a Run,
        accesses: &'a [Access],
    ) -> Sorted {
        let planned = graph.jobs[job].plan.iter().flat_map(|plan| &plan.deps).zip(&run.static_deps);
        let inputs: Vec<_> = planned
            .map(|(dep, &(seen, _))| Input {
                file: dep.file,
                seen,
                flags: rule.dep_flags(dep.index),
                marks: DepMarks::empty(),
                content: None,
            })
            .collect();
        let kept = run.preparation.kept.iter().map(|target| target.file);
        let known = inputs.iter().map(|input| input.file).chain(kept).collect();
        let sorted = Sorted { static_count: inputs.len(), inputs, ..Sorted::default() };
        let (directories, strays) = Default::default();
        let mut sorter = Self {
            graph,
            targets,
            run,
            accesses,
            directories,
            strays,
            known,
            level: 0,
            in_group: false,
            sorted,
        };
        accesses.iter().for_each(|access| sorter.access(access));
        sorter.finish(accesses)
    }

    fn flags(&self, access: &Access) -> TargetFlags {
        let declared = (!path::is_absolute(&access.name)).then(|| self.targets.find(&access.name)).flatten();
        (declared.map_or(UNDECLARED, |target| target.flags) | access.flags_on) - access.flags_off
    }

    /// Whether the result rests on a directory's being there, beyond what other dependencies say. It does not
    /// if the job would make it, or only met it in a listing, or went for files in it.
    fn relies_on(&self, directory: &Access) -> bool {
        let [listed, implied] = self.directories.get_or_init(|| {
            let inner = || self.accesses.iter().filter(|access| !path::is_absolute(&access.name));
            let made = self.targets.directories();
            let used = inner().filter(|it| matches!(it.seen, Seen::File(_)) || it.written.is_some());
            let holding =
                used.map(|access| path::parent(&access.name)).chain(made.iter().map(|it| it.as_slice()));
            let listed = inner().filter(|access| access.listed).map(|access| access.name.clone());
            [listed.collect(), holding.flat_map(path::ancestors).map(Name::from).collect()]
        });
        !listed.contains(path::parent(&directory.name)) && !implied.contains(&directory.name)
    }

    /// A dependency on a name that is no file may be one on whether it is a directory.
    fn note_directory(&mut self, access: &Access) {
        let is_relied_on = match access.seen {
            _ if access.uses.contains(Uses::ALTERED) || path::is_absolute(&access.name) => false,
            Seen::Absent => access.read == Read::Inode || access.uses.contains(Uses::PASSED),
            Seen::Directory => self.relies_on(access),
            Seen::File(_) | Seen::Unknown => false,
        };
        let Some(input) =
            self.sorted.inputs.last_mut().filter(|it| is_relied_on && !it.marks.contains(DepMarks::OWN))
        else {
            return;
        };
        input.marks.set(DepMarks::SEARCHED, access.uses.contains(Uses::INCLUDED));
        input.marks.set(DepMarks::PROBED, access.seen == Seen::Absent);
        input.content = (access.seen == Seen::Directory).then_some(SEEN_DIRECTORY);
    }

    fn access(&mut self, access: &'a Access) {
        self.in_group &= access.parallel;
        let flags = self.flags(access);
        let is_read =
            access.read == Read::Content || (access.read == Read::Inode && flags.contains(TargetFlags::STAT));
        let counts = flags.contains(TargetFlags::DEP) || access.dep_flags.is_some();
        match access.written {
            // A file that came and went is nobody's business.
            Some(written) if written.after.is_none() && access.seen == Seen::Absent => {}
            Some(written) => self.write(access, flags, written.after),
            None if is_read && counts && !access.name.is_empty() => {
                let file = self.graph.files.intern(&access.name);
                if self.depend(file, access, flags, None) {
                    self.note_directory(access);
                }
            }
            None => {}
        }
        // A pattern such as `cache/{*:.*}` speaks for the listing of `cache` too.
        let is_scratch = || access.seen == Seen::Absent && status(&access.name).is_none();
        let listing = (access.listed && !is_scratch()).then(|| listing_name(&access.name));
        let is_ignored =
            |name| self.targets.find(name).is_some_and(|target| !target.flags.contains(TargetFlags::DEP));
        if let Some(listing) = listing.as_ref().filter(|name| access.name.is_empty() || !is_ignored(name)) {
            let file = self.graph.files.intern(listing);
            self.depend(file, access, UNDECLARED, None);
        }
    }

    fn is_own(&self, name: &[u8], flags: TargetFlags) -> bool {
        let is_offered =
            |name| self.targets.find(name).is_some_and(|target| target.flags.contains(TargetFlags::MATCH));
        flags.contains(TargetFlags::MATCH)
            || (path::is_canonical(name) && path::ancestors(name).skip(1).any(is_offered))
    }

    /// Whether the dependency is new.
    fn depend(
        &mut self,
        file: FileId,
        access: &Access,
        flags: TargetFlags,
        content: Option<Checksum>,
    ) -> bool {
        if !self.known.insert(file) {
            return false;
        }
        let mut marks = DepMarks::empty();
        marks.set(DepMarks::PARALLEL, std::mem::replace(&mut self.in_group, true));
        marks.set(DepMarks::BARRIER, access.level > self.level);
        marks.set(DepMarks::OWN, self.is_own(self.graph.files.name(file), flags));
        marks.set(DepMarks::NAMED, access.dep_flags.is_some());
        self.level = self.level.max(access.level);
        let flags = access.dep_flags.unwrap_or(DepFlags::TRACED);
        self.sorted.inputs.push(Input { file, seen: access.seen, flags, marks, content });
        true
    }

    fn write(&mut self, access: &'a Access, flags: TargetFlags, after: Option<(Status, Checksum)>) {
        let file = self.graph.files.intern(&access.name);
        let is_source = self.graph.files[file].is_protected();
        let after = after.map(|(status, content)| match flags.contains(TargetFlags::CRC) || is_source {
            true => (status, content),
            false => (status, stand_in_content(status)),
        });
        let may_write =
            flags.contains(TargetFlags::WRITE) || (after.is_none() && flags.contains(TargetFlags::PHONY));
        let is_forbidden = is_source && !self.run.source_ok && !flags.contains(TargetFlags::SOURCE_OK);
        self.sorted.wrote_old_file |= is_source || matches!(access.seen, Seen::File(_));
        let used_old_content = access.read == Read::Content && matches!(access.seen, Seen::File(_));
        // Another job that shares the file may have written it before the runner could look.
        let may_have_used_old_content = used_old_content
            || (access.read == Read::Content
                && access.seen == Seen::Unknown
                && flags.contains(TargetFlags::INCREMENTAL));
        let record = &self.graph.files[file].record;
        // An offered target that was edited gets this far only if the user gave up the edit.
        let holds_edit = !flags.contains(TargetFlags::MATCH)
            && matches!(access.seen, Seen::File(stamp) if !was_as_made(record, stamp));
        let role = if is_forbidden || !may_write {
            self.sorted.wrote_source |= is_forbidden;
            self.strays.push(&access.name);
            let fault = Line::new("unexpected write to ").file(&access.name);
            let fault = if after.is_none() { fault.text(" (removed)") } else { fault };
            let is_declared = self.targets.find(&access.name).is_some();
            let fault = if is_declared && !may_write {
                fault.text(", which matches a target with -Write")
            } else {
                fault
            };
            self.sorted.illegal.push(if is_source { fault.text(", which is a source") } else { fault });
            match access.seen {
                Seen::Absent if !is_source => Role::Target,
                Seen::File(stamp) if was_edited(record, stamp) => Role::TrespassOnEdit,
                _ => Role::Trespass,
            }
        } else if used_old_content
            && !is_source
            && !flags.contains(TargetFlags::INCREMENTAL)
            && !self.known.contains(&file)
        {
            Role::TaintedTarget
        } else if may_have_used_old_content && (record.made.is_none() || holds_edit) {
            Role::SharedTarget
        } else {
            Role::Target
        };
        let flags = if may_write { flags } else { flags - TargetFlags::WRITE - TargetFlags::MATCH };
        self.sorted.outputs.push(Output { file, flags, after, role });

        // A source that the job read and wrote is, from now on, as the job left it.
        let left = after.map_or(Checksum::ABSENT, |(_, content)| content);
        let statics = self.sorted.inputs[..self.sorted.static_count].iter_mut().zip(&self.run.static_deps);
        let is_known = self.known.contains(&file);
        for (input, &(_, before)) in statics.take_while(|_| is_known).filter(|(input, _)| input.file == file)
        {
            input.content = Some(if is_source { left } else { before });
        }
        if is_source && used_old_content {
            self.depend(file, access, flags, Some(left));
        }
    }

    fn finish(self, accesses: &[Access]) -> Sorted {
        let mut sorted = self.sorted;
        let written: FxHashSet<_> = sorted.outputs.iter().map(|output| output.file).collect();
        sorted.untouched = self
            .run
            .preparation
            .kept
            .iter()
            .filter(|target| !written.contains(&target.file))
            .copied()
            .collect();
        let existing =
            sorted.outputs.iter().filter(|output| output.after.is_some()).map(|output| output.file);
        let existing: FxHashSet<_> =
            existing.chain(sorted.untouched.iter().map(|target| target.file)).collect();
        for (target, name) in self.targets.named() {
            let file = self.graph.files.intern(name);
            if existing.contains(&file)
                || !target.flags.contains(TargetFlags::MATCH)
                || target.flags.contains(TargetFlags::STAR)
            {
                continue;
            }
            let flags = accesses.iter().find(|access| access.name == *name);
            let flags =
                flags.map_or(target.flags, |access| (target.flags | access.flags_on) - access.flags_off);
            if !flags.contains(TargetFlags::PHONY) && !self.graph.files[file].is_protected() {
                sorted.missing.push(Line::new("missing target ").file(name));
                sorted.missing.push(hints::missing_target(crate::look::is_directory(status(name))));
            } else if !written.contains(&file) {
                sorted.untouched.push(Target { file, content: Checksum::ABSENT, flags });
            }
        }
        if sorted.illegal.len() > MAX_CAUSES {
            let more = sorted.illegal.drain(MAX_CAUSES..).count();
            sorted.illegal.push(Line::new(format!("... and {more} more")));
        }
        sorted.illegal.extend(hints::illegal_writes(self.strays.iter().copied(), sorted.wrote_source));
        sorted
    }
}
