//! Sorts what a job did, by its plan, into dependencies, targets and faults.

use std::cell::OnceCell;

use lmake_proto::checksum::Checksum;
use lmake_proto::event::Line;
use lmake_proto::flags::{DepFlags, TargetFlags};
use lmake_proto::job::{Access, Read, Seen, Uses};
use lmake_proto::stamp::{Moment, Status};
use lmake_proto::{Name, path};
use rustc_hash::FxHashSet;

use super::Start;
use crate::disk::ownership::{was_as_made, was_edited};
use crate::disk::virtual_environment::is_installed_bytecode;
use crate::files::{is_directory, stand_in_content};
use crate::graph::{DepMarks, FileId, FileMarks, Graph, SEEN_DIRECTORY, Target, listing_name};
use crate::hints;
use crate::plan::Policy;
use crate::planner::explicit::{MADE_DIRECTORY, WRITTEN};

/// The flags of a file that matches no target.
const UNDECLARED: TargetFlags = TargetFlags::DEP.union(TargetFlags::STAT).union(TargetFlags::CRC);
const MAX_CAUSES: usize = 20;

#[derive(Clone, Copy)]
pub struct Input {
    pub file: FileId,
    pub seen: Seen,
    pub flags: DepFlags,
    pub marks: DepMarks,
    /// Set where the disk does not tell.
    pub content: Option<Checksum>,
    /// It is, from now on, as the job left it.
    pub is_rewritten: bool,
    /// The job looked at its inode alone, in a directory that it listed.
    pub is_listed_entry: bool,
    /// That of the command that read it, in a run of several.
    pub started: Option<Moment>,
}

impl Input {
    pub fn new(file: FileId, seen: Seen, flags: DepFlags) -> Self {
        Self {
            file,
            seen,
            flags,
            marks: DepMarks::empty(),
            content: None,
            is_rewritten: false,
            is_listed_entry: false,
            started: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Target,
    /// The job used what it found there, which was none of its making.
    TaintedTarget,
    /// The job added to a file that was not all of jobs' making, so that file must not be removed later.
    SharedTarget,
    /// The same, for a job that may write any file.
    Mixed,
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
pub struct Classified {
    /// Static dependencies first.
    pub inputs: Vec<Input>,
    pub static_count: usize,
    pub outputs: Vec<Output>,
    /// Targets that the job left as they were. The disk must tell the content of those that have `UNKNOWN`.
    pub untouched: Vec<Target>,
    /// Where sources are not listed: the files and directories that this run makes no sources.
    pub built: Vec<FileId>,
    /// The directories among those.
    pub made_directories: Vec<FileId>,
    pub illegal: Vec<Line>,
    pub missing: Vec<Line>,
    pub wrote_source: bool,
    /// The job changed or removed a file that was there before it.
    pub wrote_old_file: bool,
}

struct Classifier<'a> {
    graph: &'a mut Graph,
    start: &'a Start,
    policy: Policy,
    accesses: &'a [Access],
    look: &'a dyn Fn(&[u8]) -> Option<Status>,
    /// The directories that the job listed, and those that it is sure to find: see `relies_on`.
    directories: OnceCell<[FxHashSet<Name>; 2]>,
    /// What the job wrote against its rule.
    strays: Vec<&'a [u8]>,
    /// Files that are already accounted for.
    known: FxHashSet<FileId>,
    level: u32,
    /// The last dependency comes from the same `ldepend` call as the access at hand.
    in_group: bool,
    classified: Classified,
}

/// `look` tells what stands under a name now.
pub fn classify(
    graph: &mut Graph,
    start: &Start,
    accesses: &[Access],
    look: &dyn Fn(&[u8]) -> Option<Status>,
) -> Classified {
    let policy = start.plan.policy();
    let planned = start.plan.deps.iter().zip(&start.static_deps);
    let inputs: Vec<_> = planned
        .map(|(dep, &(seen, content))| Input {
            content: policy.reads_disk.then_some(content),
            ..Input::new(dep.file, seen, dep.flags)
        })
        .collect();
    let known = match policy.reads_disk {
        // A declared input stands for all that it leads to, so the file itself is on record again if it is read.
        true => start.targets.named().map(|(_, name)| graph.files.intern(name)).collect(),
        false => {
            start.plan.dep_files().chain(start.preparation.kept.iter().map(|target| target.file)).collect()
        }
    };
    let classified = Classified { static_count: inputs.len(), inputs, ..Classified::default() };
    let (directories, strays) = Default::default();
    let mut classifier = Classifier {
        graph,
        start,
        policy,
        accesses,
        look,
        directories,
        strays,
        known,
        level: 0,
        in_group: false,
        classified,
    };
    accesses.iter().for_each(|access| classifier.access(access));
    classifier.finish()
}

impl<'a> Classifier<'a> {
    fn flags(&self, access: &Access) -> TargetFlags {
        let declared = || self.start.targets.flags(&access.name);
        match self.policy.writes_freely {
            true => declared().unwrap_or(WRITTEN),
            false if path::is_absolute(&access.name) => (UNDECLARED | access.flags_on) - access.flags_off,
            false => (declared().unwrap_or(UNDECLARED) | access.flags_on) - access.flags_off,
        }
    }

    fn access(&mut self, access: &'a Access) {
        self.in_group &= access.parallel;
        let flags = self.flags(access);
        let is_ordinary = !self.policy.writes_freely && !flags.contains(TargetFlags::MATCH);
        if is_ordinary && is_installed_bytecode(self.graph, &access.name) {
            return;
        }
        let is_read =
            access.read == Read::Content || (access.read == Read::Inode && flags.contains(TargetFlags::STAT));
        let counts = flags.contains(TargetFlags::DEP) || access.dep_flags.is_some();
        match access.written {
            Some(_) if access.is_fleeting() => {}
            Some(written) if self.policy.writes_freely => self.write_freely(access, flags, written.after),
            Some(written) => self.write(access, flags, written.after),
            // The root and `/` are always there, and the name of the second would be that of a listing.
            None if is_read && counts && !matches!(&access.name[..], b"" | b"/") => self.read(access, flags),
            None => {}
        }
        if self.policy.writes_freely && access.written.is_none() && !self.start.plan.settings.is_generator {
            self.note_made_directory(access);
        }
        // A pattern such as `cache/{*:.*}` speaks for the listing of `cache` too.
        let is_scratch = || access.seen == Seen::Absent && (self.look)(&access.name).is_none();
        let listing = (access.listed && !is_scratch()).then(|| listing_name(&access.name));
        let is_ignored =
            |name| self.start.targets.flags(name).is_some_and(|flags| !flags.contains(TargetFlags::DEP));
        if let Some(listing) = listing.as_ref().filter(|name| access.name.is_empty() || !is_ignored(name)) {
            let file = self.graph.files.intern(listing);
            if let Some(input) = self.depend(file, access, UNDECLARED) {
                input.marks.set(DepMarks::PROBED, access.uses.contains(Uses::SEARCHED));
            }
        }
    }

    fn note_made_directory(&mut self, access: &Access) {
        let is_for_job = access.uses.contains(Uses::MADE_FOR_JOB);
        let is_by_job = || {
            // It may go on to open the directory that it has made.
            let may_have_made = (access.read == Read::Inode && !path::is_absolute(&access.name))
                || access.uses.contains(Uses::ALTERED)
                || access.listed;
            access.seen == Seen::Absent && may_have_made && is_directory((self.look)(&access.name))
        };
        if is_for_job || is_by_job() {
            let file = self.graph.files.intern(&access.name);
            self.classified.built.push(file);
            self.classified.made_directories.push(file);
            self.classified.untouched.extend(is_for_job.then_some(Target {
                file,
                content: Checksum::ABSENT,
                flags: MADE_DIRECTORY,
            }));
        }
    }

    fn directories(&self) -> &[FxHashSet<Name>; 2] {
        self.directories.get_or_init(|| {
            let inner = || self.accesses.iter().filter(|access| !path::is_absolute(&access.name));
            let made = self.start.targets.directories();
            let used = inner().filter(|it| matches!(it.seen, Seen::File(_)) || it.written.is_some());
            let holding =
                used.map(|access| path::parent(&access.name)).chain(made.iter().map(|it| it.as_slice()));
            let listed = inner().filter(|access| access.listed).map(|access| access.name.clone());
            [listed.collect(), holding.flat_map(path::ancestors).map(Name::from).collect()]
        })
    }

    /// Whether the result rests on a directory's being there, beyond what other dependencies say. It does not if
    /// the job only met it in a listing, or went for files in it.
    fn relies_on(&self, directory: &Access) -> bool {
        let [listed, implied] = self.directories();
        !listed.contains(path::parent(&directory.name)) && !implied.contains(&directory.name)
    }

    /// A dependency on a name that is no file may be one on whether it is a directory.
    fn read(&mut self, access: &Access, flags: TargetFlags) {
        let (is_probe, is_directory) = match access.seen {
            _ if self.policy.reads_disk => (
                access.read == Read::Inode,
                access.seen == Seen::Directory || access.uses.contains(Uses::MADE_FOR_JOB),
            ),
            _ if access.uses.contains(Uses::ALTERED) || path::is_absolute(&access.name) => (false, false),
            Seen::Absent => (access.read == Read::Inode || access.uses.contains(Uses::PASSED), false),
            Seen::Directory => (false, self.relies_on(access)),
            Seen::File(_) | Seen::Unknown => (false, false),
        };
        let file = self.graph.files.intern(&access.name);
        let is_listed_entry = access.read == Read::Inode
            && matches!(access.seen, Seen::File(_))
            && self.graph.files[file].record.made.is_some()
            && self.directories()[0].contains(path::parent(&access.name));
        if let Some(input) =
            self.depend(file, access, flags).filter(|input| !input.marks.contains(DepMarks::OWN))
        {
            input.is_listed_entry = is_listed_entry;
            input.marks.set(DepMarks::PROBED, is_probe);
            input
                .marks
                .set(DepMarks::SEARCHED, (is_probe || is_directory) && access.uses.contains(Uses::INCLUDED));
            input.content = is_directory.then_some(SEEN_DIRECTORY);
        }
    }

    fn is_own(&self, name: &[u8], flags: TargetFlags) -> bool {
        let is_offered =
            |name| self.start.targets.flags(name).is_some_and(|flags| flags.contains(TargetFlags::MATCH));
        flags.contains(TargetFlags::MATCH)
            || (path::is_canonical(name) && path::ancestors(name).skip(1).any(is_offered))
    }

    /// Gives the dependency, if it is new.
    fn depend(&mut self, file: FileId, access: &Access, flags: TargetFlags) -> Option<&mut Input> {
        self.known.insert(file).then_some(())?;
        let mut marks = DepMarks::empty();
        marks.set(DepMarks::PARALLEL, std::mem::replace(&mut self.in_group, true));
        marks.set(DepMarks::BARRIER, access.level > self.level);
        marks.set(DepMarks::OWN, !self.policy.reads_disk && self.is_own(self.graph.files.name(file), flags));
        marks.set(DepMarks::NAMED, access.dep_flags.is_some());
        self.level = self.level.max(access.level);
        let input = Input::new(file, access.seen, access.dep_flags.unwrap_or(DepFlags::TRACED));
        self.classified.inputs.push(Input { marks, started: access.started, ..input });
        self.classified.inputs.last_mut()
    }

    fn write_freely(&mut self, access: &Access, flags: TargetFlags, after: Option<(Status, Checksum)>) {
        let file = self.graph.files.intern(&access.name);
        let record = &self.graph.files[file].record;
        let kept = if let (Read::Content, Seen::File(stamp)) = (access.read, access.seen) {
            Some(stamp)
        } else {
            None
        };
        let is_ours =
            |stamp| was_as_made(record, stamp) || (self.start.follows_lost_run && record.made.is_some());
        // One whose date alone was set holds what it held before.
        let is_touched = self.policy.guards_targets
            && !access.uses.contains(Uses::ALTERED)
            && !path::is_absolute(&access.name);
        let kept = if let (true, Seen::File(stamp)) = (is_touched, access.seen) { Some(stamp) } else { kept };
        let is_mixed = kept.is_some_and(|stamp| record.marks.contains(FileMarks::DOUBTED) || !is_ours(stamp));
        let (is_declared, settings) = (flags.contains(TargetFlags::MATCH), &self.start.plan.settings);
        // A date is all that a stamp holds.
        let is_empty = after.is_some_and(|(status, _)| status.size == 0);
        self.classified.wrote_old_file |= is_declared && kept.is_some() && !is_empty;
        let is_updated = self.policy.has_scratch
            && !is_declared
            && (kept.is_some() || access.uses.contains(Uses::APPENDED));
        let flags = if is_updated { flags | TargetFlags::INCREMENTAL } else { flags };
        // An earlier job may put back what this one has added to.
        let counts = if self.policy.has_scratch {
            settings.is_in_project(&access.name)
        } else {
            access.uses.contains(Uses::OPENED)
        };
        self.classified.outputs.push(Output {
            file,
            flags,
            after,
            role: if is_mixed { Role::Mixed } else { Role::Target },
        });
        // What a generator writes is a source of the build, as it is when run by hand.
        if (access.uses.contains(Uses::CREATED) || is_declared && after.is_some()) && !settings.is_generator {
            self.classified.built.push(file);
        }
        for input in &mut self.classified.inputs[..self.classified.static_count] {
            let name = self.graph.files.name(input.file);
            let is_directory = self.graph.files[input.file].record.marks.contains(FileMarks::DIRECTORY);
            input.is_rewritten |= input.file == file
                || (is_directory && (name == b"." || path::below(name, &access.name).is_some()));
        }

        if self.policy.guards_writes {
            // A file that it removed or moved away counts as missed, so that it runs again when that is back.
            if after.is_none()
                && (self.look)(&access.name).is_none_or(|status| status.is_file())
                && let Some(input) = self.depend(file, access, flags)
            {
                input.seen = Seen::Absent;
                input.marks.set(DepMarks::PROBED, !access.uses.contains(Uses::OPENED));
            }
        } else if kept.is_some()
            && counts
            && after.is_some()
            && let Some(input) = self.depend(file, access, flags)
        {
            input.marks |= DepMarks::OWN;
            input.is_rewritten = true;
        }
    }

    fn write(&mut self, access: &'a Access, flags: TargetFlags, after: Option<(Status, Checksum)>) {
        let file = self.graph.files.intern(&access.name);
        let (is_source, record) = (self.graph.files[file].is_protected(), &self.graph.files[file].record);
        let is_hashed = flags.contains(TargetFlags::CRC) || is_source;
        let after = after
            .map(|(status, content)| (status, if is_hashed { content } else { stand_in_content(status) }));
        let may_write =
            flags.contains(TargetFlags::WRITE) || (after.is_none() && flags.contains(TargetFlags::PHONY));
        let is_forbidden = is_source && !self.start.source_ok && !flags.contains(TargetFlags::SOURCE_OK);
        self.classified.wrote_old_file |= is_source || matches!(access.seen, Seen::File(_));
        let is_incremental = flags.contains(TargetFlags::INCREMENTAL);
        let used_old_content = access.read == Read::Content && matches!(access.seen, Seen::File(_));
        // Another job that shares the file may have written it before the runner could look.
        let may_have_used_old_content = used_old_content
            || (access.read == Read::Content && access.seen == Seen::Unknown && is_incremental);
        // An offered target that was edited gets this far only if the user gave up the edit.
        let holds_edit = !flags.contains(TargetFlags::MATCH)
            && matches!(access.seen, Seen::File(stamp) if !was_as_made(record, stamp));
        let role = if is_forbidden || !may_write {
            self.classified.wrote_source |= is_forbidden;
            self.strays.push(&access.name);
            let is_read_only = !may_write && self.start.targets.find(&access.name).is_some();
            let facts = [
                (after.is_none(), " (removed)"),
                (is_read_only, ", which matches a target with -Write"),
                (is_source, ", which is a source"),
            ];
            let fault = Line::new("unexpected write to ").file(&access.name);
            self.classified.illegal.push(
                facts.into_iter().filter(|(holds, _)| *holds).fold(fault, |line, (_, text)| line.text(text)),
            );
            match access.seen {
                Seen::Absent if !is_source => Role::Target,
                Seen::File(stamp) if was_edited(record, stamp) => Role::TrespassOnEdit,
                _ => Role::Trespass,
            }
        } else if used_old_content && !is_source && !is_incremental && !self.known.contains(&file) {
            Role::TaintedTarget
        } else if may_have_used_old_content && (record.made.is_none() || holds_edit) {
            Role::SharedTarget
        } else {
            Role::Target
        };
        let flags = if may_write { flags } else { flags - TargetFlags::WRITE - TargetFlags::MATCH };
        self.classified.outputs.push(Output { file, flags, after, role });
        // A source that the job read and wrote is, from now on, as the job left it.
        let (left, is_known) =
            (after.map_or(Checksum::ABSENT, |(_, content)| content), self.known.contains(&file));
        let statics = self.classified.inputs.iter_mut().zip(&self.start.static_deps);
        for (input, &(_, before)) in statics.take_while(|_| is_known).filter(|(input, _)| input.file == file)
        {
            input.content = Some(if is_source { left } else { before });
        }
        if is_source
            && used_old_content
            && let Some(input) = self.depend(file, access, flags)
        {
            input.content = Some(left);
        }
    }

    fn finish(self) -> Classified {
        let mut classified = self.classified;
        let written: FxHashSet<_> = classified.outputs.iter().map(|output| output.file).collect();
        let kept = self.start.preparation.kept.iter().filter(|target| !written.contains(&target.file));
        let existing =
            classified.outputs.iter().filter(|output| output.after.is_some()).map(|output| output.file);
        let existing: FxHashSet<_> = existing.chain(kept.clone().map(|target| target.file)).collect();
        classified.untouched.extend(kept);
        for (target, name) in self.start.targets.named() {
            let file = self.graph.files.intern(name);
            if existing.contains(&file)
                || target.flags & (TargetFlags::MATCH | TargetFlags::STAR) != TargetFlags::MATCH
            {
                continue;
            }
            let access = self.accesses.iter().find(|access| access.name == *name);
            let flags =
                access.map_or(target.flags, |access| (target.flags | access.flags_on) - access.flags_off);
            if self.policy.writes_freely {
                classified.untouched.push(Target { file, content: Checksum::UNKNOWN, flags: target.flags });
            } else if !flags.contains(TargetFlags::PHONY) && !self.graph.files[file].is_protected() {
                let hint = hints::missing_target(is_directory((self.look)(name)));
                classified.missing.extend([Line::new("missing target ").file(name), hint]);
            } else if !written.contains(&file) {
                classified.untouched.push(Target { file, content: Checksum::ABSENT, flags });
            }
        }
        if classified.illegal.len() > MAX_CAUSES {
            let more = classified.illegal.drain(MAX_CAUSES..).count();
            classified.illegal.push(Line::new(format!("... and {more} more")));
        }
        classified
            .illegal
            .extend(hints::illegal_writes(self.strays.iter().copied(), classified.wrote_source));
        classified
    }
}

#[cfg(test)]
mod tests {
    use std::rc::Rc;

    use lmake_proto::job::Written;
    use lmake_proto::stamp::{Kind, Stamp};

    use super::*;
    use crate::plan::{Plan, Settings};
    use crate::planner::explicit::DECLARED;
    use crate::record::prepare::Preparation;
    use crate::rules::targets::JobTargets;

    /// The job's one target is `out`, and `src` is a source. `what` says what was under the name (`f`ile, `d`irectory
    /// or `-`), then how it was read (`r`, `s`tat or `-`), then whether it was `w`ritten or removed (`x`).
    fn classified(policy: Policy, name: &str, what: &str) -> String {
        let mut graph = Graph::default();
        let source = graph.files.intern(b"src");
        graph.files.edit(source).marks.set(FileMarks::SOURCE, !policy.writes_freely);
        let plan = Plan {
            script: None,
            settings: Rc::new(Settings { policy, ..Settings::default() }),
            deps: Default::default(),
            command: 0,
        };
        let start = Start::new(
            plan,
            JobTargets::literal([(&b"out"[..], DECLARED)].into_iter()),
            Preparation::default(),
        );
        let status = Status {
            kind: Kind::Regular,
            stamp: Stamp(2),
            changed: Moment(0),
            size: 0,
            has_other_names: false,
        };
        let &[seen, read, written] = what.as_bytes() else { panic!("{what}") };
        let seen = match seen {
            b'f' => Seen::File(Stamp(1)),
            b'd' => Seen::Directory,
            _ => Seen::Absent,
        };
        let read = match read {
            b'r' => Read::Content,
            b's' => Read::Inode,
            _ => Read::No,
        };
        let written =
            (written != b'-').then(|| Written { after: (written == b'w').then_some((status, Checksum(9))) });
        let uses = if read == Read::Content { Uses::OPENED } else { Uses::empty() };
        let found = classify(
            &mut graph,
            &start,
            &[Access { read, written, uses, ..Access::new(name.into(), seen) }],
            &|_| None,
        );
        let input = |input: &Input| match input.marks {
            _ if input.content == Some(SEEN_DIRECTORY) => "directory",
            marks if marks.contains(DepMarks::PROBED) => "probe",
            marks if marks.contains(DepMarks::OWN) => "own",
            _ => "dep",
        };
        let mut words: Vec<_> = found.inputs.iter().map(|it| input(it).to_owned()).collect();
        words.extend(found.outputs.iter().map(|output| format!("{:?}", output.role)));
        words.extend((!found.illegal.is_empty()).then(|| "illegal".into()));
        words.join(" ")
    }

    #[test]
    fn each_access_gets_the_role_that_the_policy_gives_it() {
        let free = Policy { reads_disk: true, writes_freely: true, ..Policy::default() };
        let policies = [Policy::default(), free, Policy { guards_writes: true, ..free }];
        for (name, what, expected) in [
            ("src", "fr-", ["dep", "dep", "dep"]),
            ("src", "fs-", ["dep", "probe", "probe"]),
            ("other", "-r-", ["dep", "dep", "dep"]),
            ("other", "-s-", ["probe", "probe", "probe"]),
            ("other", "ds-", ["directory", "directory", "directory"]),
            ("other", "--x", ["", "", ""]),
            ("out", "--w", ["Target", "Target", "Target"]),
            ("out", "-s-", ["own", "", ""]),
            ("out", "frw", ["TaintedTarget", "Mixed", "Mixed"]),
            ("other", "--w", ["Target illegal", "Target", "Target"]),
            ("src", "frw", ["dep Trespass illegal", "own Mixed", "Mixed"]),
            ("other", "f-x", ["Trespass illegal", "Target", "probe Target"]),
        ] {
            assert_eq!(policies.map(|policy| classified(policy, name, what)), expected, "{name} {what}");
        }
    }
}
