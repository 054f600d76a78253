//! Decides what becomes of the files that stand where a job's targets go.

use std::collections::BTreeSet;

use lmake_proto::Name;
use lmake_proto::checksum::Checksum;
use lmake_proto::event::Line;
use lmake_proto::flags::TargetFlags;
use lmake_proto::job::{Clear, JobSpec, LinkSupport};
use lmake_proto::path::{self, as_path};
use lmake_proto::removal::{Made, Proof};
use lmake_proto::request::BuildOptions;
use lmake_proto::stamp::{Kind, Status};
use rustc_hash::FxHashMap;

use crate::disk::Disk;
use crate::graph::{FileId, FileMarks, FileRecord, Graph, JobId, State, Target, Writers};
use crate::planner::Planner;
use crate::rules::targets::JobTargets;

/// How a job comes to have a say over a file.
#[derive(Clone, Copy, PartialEq)]
enum Claim {
    /// The rule names it, or it was asked for and matches a star target.
    Named,
    /// The last run left it, and the rule still allows that.
    Inherited,
    /// The last run left it, by a rule that has changed or against the rule.
    Leftover,
    /// Some job once made a file where a directory of its targets must go.
    Obstacle,
}

#[derive(Debug, PartialEq)]
enum Fate {
    Leave,
    /// It stays, and remains a target if the job does not touch it.
    Keep,
    Remove,
    Quarantine,
    /// It was edited by hand, so the job does not run.
    Manual,
}

struct Circumstances {
    job: JobId,
    claim: Claim,
    flags: TargetFlags,
    manual_ok: bool,
    /// The job's last run was lost, so nobody knows what it wrote.
    crashed: bool,
}

/// For a file that exists and is not a source.
fn fate(file: &FileRecord, Circumstances { job, claim, flags, manual_ok, crashed }: Circumstances) -> Fate {
    let made = file.made.filter(|&(_, content)| content != Checksum::ABSENT);
    let is_as_made = made.is_some_and(|(_, content)| content == file.content);
    let is_ours = made.is_some_and(|(maker, _)| maker == job);
    if claim == Claim::Obstacle {
        return if is_as_made { Fate::Remove } else { Fate::Quarantine };
    }
    let is_incremental = flags.contains(TargetFlags::INCREMENTAL);
    if claim == Claim::Leftover {
        return if is_as_made && is_ours { Fate::Remove } else { Fate::Leave };
    }
    if is_incremental && !flags.contains(TargetFlags::MATCH) {
        return if is_ours { Fate::Keep } else { Fate::Leave };
    }
    let may_go =
        is_as_made || (made.is_some() && (manual_ok || flags.contains(TargetFlags::MANUAL_OK)) && !crashed);
    match () {
        () if may_go && is_incremental => Fate::Keep,
        () if is_as_made => Fate::Remove,
        () if may_go || made.is_none() || crashed || file.marks.contains(FileMarks::DOUBTED) => {
            Fate::Quarantine
        }
        () => Fate::Manual,
    }
}

#[derive(Default)]
pub struct Preparation {
    pub clear: Vec<Clear>,
    pub kept: Vec<Target>,
    /// What the job's targets held, for those that existed.
    pub before: FxHashMap<FileId, Checksum>,
    /// Directories that are the job's alone, and in which the empty ones are removed.
    pub own_trees: Vec<Name>,
    /// Those that its targets go in.
    pub directories: Vec<Name>,
    pub claims: Claims,
    pub notes: Vec<Line>,
    /// Those of `clear` that a job made, and that were changed since.
    edited: Vec<Name>,
}

impl Preparation {
    /// Whether one job would remove an empty directory that the other has just made.
    pub fn prunes_for(&self, other: &Self) -> bool {
        self.own_trees.iter().any(|tree| other.directories.iter().any(|it| path::below(tree, it).is_some()))
    }
    pub fn describe_quarantine(&self, name: &Name, place: &Name) -> Line {
        let start = if self.edited.contains(name) { "your edit of " } else { "no record of " };
        Line::new(start).file(name).text(": moved to ").file(place)
    }
    /// The part of a job's spec that gets the disk ready.
    pub fn take_spec(&mut self, targets: &JobTargets) -> JobSpec {
        let (clear, directories) = (std::mem::take(&mut self.clear), self.directories.clone());
        let mut prune = targets.own_directories(&clear);
        prune.extend(self.own_trees.iter().filter(|tree| !directories.contains(tree)).cloned());
        JobSpec { clear, prune, prune_trees: self.own_trees.clone(), directories, ..Default::default() }
    }
}

/// The files that a job will write, as far as is known.
#[derive(Default)]
pub struct Claims(FxHashMap<FileId, (Claim, TargetFlags)>);

impl Claims {
    pub fn files(&self) -> impl Iterator<Item = FileId> {
        self.0.keys().copied()
    }

    /// For a file that the job is known to write this time.
    pub fn add(&mut self, file: FileId, flags: TargetFlags) {
        let claim = self.0.entry(file).or_insert((Claim::Named, flags));
        if claim.0 == Claim::Leftover {
            *claim = (Claim::Named, flags);
        }
    }

    /// Two jobs may share only a file that both update and neither offers, such as a cache.
    pub fn conflict_with(&self, other: &Self) -> bool {
        let is_exclusive = |flags: TargetFlags| {
            flags.contains(TargetFlags::MATCH) || !flags.contains(TargetFlags::INCREMENTAL)
        };
        let (few, many) = if self.0.len() < other.0.len() { (self, other) } else { (other, self) };
        (few.0.iter())
            .any(|(file, one)| many.0.get(file).is_some_and(|two| is_exclusive(one.1) || is_exclusive(two.1)))
    }
}

/// Why a job cannot start.
pub enum Obstacle {
    /// These files are being hashed.
    Hashing(Vec<FileId>),
    Refused(Vec<Line>),
    /// These targets were edited by hand.
    Edited(Vec<Name>),
}

/// Gets one job's way clear.
pub struct Preparer<'a> {
    pub graph: &'a mut Graph,
    pub disk: &'a mut Disk,
    pub planner: &'a Planner,
    pub options: &'a BuildOptions,
    pub job: JobId,
    pub targets: &'a JobTargets,
}

impl Preparer<'_> {
    pub fn claims(&mut self) -> Claims {
        let (job, targets, graph) = (self.job, self.targets, &mut *self.graph);
        let command = self.planner.plan(job).command;
        let mut claims = FxHashMap::default();
        for (target, name) in targets.named() {
            claims.entry(graph.files.intern(name)).or_insert((Claim::Named, target.flags));
        }
        let node = &graph.jobs[job];
        let declared = |file| targets.flags(graph.files.name(file));
        for old in &node.record.targets {
            // What `ltarget` said holds for as long as the command that said it.
            let flags = if node.record.command == command { Some(old.flags) } else { declared(old.file) };
            let flags = flags.filter(|flags| flags.contains(TargetFlags::WRITE));
            let inherited = flags.map_or((Claim::Leftover, old.flags), |flags| (Claim::Inherited, flags));
            claims
                .entry(old.file)
                .and_modify(|named| named.1 = flags.unwrap_or(named.1))
                .or_insert(inherited);
        }
        // What another job made is left to it: this one may not make it at all.
        for &file in &node.offered {
            if !claims.contains_key(&file)
                && graph.files[file].record.made.is_none_or(|(maker, _)| maker == job)
                && let Some(flags) = declared(file)
            {
                claims.insert(file, (Claim::Named, flags));
            }
        }
        claims.retain(|_, (claim, flags)| *claim == Claim::Leftover || flags.contains(TargetFlags::WRITE));
        for directory in targets.directories() {
            let obstacles = path::ancestors(&directory).filter_map(|name| graph.files.find(name));
            for file in obstacles.filter(|&file| graph.files[file].record.made.is_some()) {
                claims.entry(file).or_insert((Claim::Obstacle, TargetFlags::INCREMENTAL));
            }
        }
        Claims(claims)
    }

    /// The highest directories of the job's old star targets in which no other job has written.
    fn own_trees(&self, cleared: &[Clear]) -> Vec<Name> {
        let tops = self.targets.star_directories();
        let is_own = |directory: &&[u8]| {
            tops.iter().any(|top| path::below(top, directory).is_some())
                && !self.disk.holds_sources(directory)
                && self.graph.writers(directory) == Some(Writers::One(self.job))
        };
        let parents: BTreeSet<_> = cleared.iter().map(|file| path::parent(&file.name)).collect();
        let mut trees: Vec<_> =
            parents.into_iter().filter_map(|it| path::ancestors(it).take_while(is_own).last()).collect();
        trees.sort_unstable();
        trees.dedup();
        trees.into_iter().map(Name::from).collect()
    }

    /// The claimed files that stand behind a symbolic link, and so are others than their names say.
    fn behind_links(&self, claims: &Claims) -> Result<Vec<FileId>, Obstacle> {
        let (files, mut hidden) = (&self.graph.files, Vec::new());
        // Whatever lies behind a link is polled.
        for (&file, &(claim, _)) in claims.0.iter().filter(|(file, _)| self.disk.is_polled(**file)) {
            let name = files.name(file);
            let is_link = |above: &&[u8]| Status::of(as_path(above)).is_some_and(|it| it.kind == Kind::Link);
            let Some(link) = path::ancestors(name).skip(1).filter(is_link).last() else { continue };
            let is_cleared = files
                .find(link)
                .is_some_and(|link| claims.0.contains_key(&link) && !files[link].is_protected());
            let is_followed = self.planner.config().link_support == LinkSupport::Full;
            if !is_cleared && !is_followed && !self.disk.is_source_behind_link(self.graph, file) {
                continue;
            }
            if claim == Claim::Named && !is_cleared {
                let cause = Line::new("the target ")
                    .file(name)
                    .text(" is really ")
                    .file(&self.disk.physical_name(name));
                let cause = cause.text(", as ").file(link).text(" is a symbolic link");
                let hint =
                    Line::new("consider : rm ").argument(link).text(", or give the target its real name");
                return Err(Obstacle::Refused(vec![cause, hint]));
            }
            hidden.push(file);
        }
        Ok(hidden)
    }

    pub fn prepare(&mut self, claims: Claims) -> Result<Preparation, Obstacle> {
        let awaited: Vec<_> =
            claims.files().filter(|&file| self.disk.observe(self.graph, file).is_none()).collect();
        if !awaited.is_empty() {
            return Err(Obstacle::Hashing(awaited));
        }
        let (job, hidden, graph) = (self.job, self.behind_links(&claims)?, &*self.graph);
        let state = &graph.jobs[job].record.state;
        let mut preparation = Preparation::default();
        let mut edited = Vec::new();
        for (&file, &(claim, flags)) in claims.0.iter().filter(|(file, _)| !hidden.contains(file)) {
            let (name, node) = (graph.files.name(file), &graph.files[file]);
            let mut clear = |proof| preparation.clear.push(Clear { name: name.into(), proof });
            if node.is_protected() {
                let is_allowed = self.options.source_ok || flags.contains(TargetFlags::SOURCE_OK);
                let is_expected =
                    claim == Claim::Named || (claim == Claim::Inherited && *state != State::Forgotten);
                if is_expected && !is_allowed {
                    let cause = Line::new("unexpected write to ")
                        .file(name)
                        .text(": this target is a source, or is frozen");
                    let hint =
                        Line::new("consider : lmake --source-ok, the flag SourceOk, or git rm --cached ")
                            .argument(name);
                    return Err(Obstacle::Refused(vec![cause, hint]));
                }
            } else if node.record.marks.contains(FileMarks::DIRECTORY) {
                let needs_place = flags.contains(TargetFlags::MATCH)
                    && !flags.intersects(TargetFlags::PHONY | TargetFlags::STAR);
                if claim == Claim::Named && needs_place && !self.disk.holds_sources(name) {
                    clear(Proof::None);
                }
            } else if node.record.content == Checksum::ABSENT {
                // Someone may save a file there before the job starts.
                let is_exclusive = flags.contains(TargetFlags::MATCH)
                    && !flags.intersects(TargetFlags::PHONY | TargetFlags::STAR);
                if claim == Claim::Named && is_exclusive {
                    clear(Proof::None);
                }
            } else {
                // A hard link changes with the file that it was made from, and removing it loses nothing.
                let is_shared = || Status::of(as_path(name)).is_some_and(|status| status.has_other_names);
                let is_altered = node.record.made.is_some_and(|(_, made)| made != node.record.content);
                let is_spare = is_altered && !flags.contains(TargetFlags::INCREMENTAL) && is_shared();
                let manual_ok = self.options.manual_ok || is_spare;
                let crashed = *state == State::Started;
                match fate(&node.record, Circumstances { job, claim, flags, manual_ok, crashed }) {
                    Fate::Leave => continue,
                    Fate::Keep => preparation.kept.push(Target { file, content: node.record.content, flags }),
                    Fate::Remove => {
                        clear(Proof::Made(Made { stamp: node.record.stamp, content: node.record.content }))
                    }
                    Fate::Quarantine => {
                        clear(if is_spare { Proof::OtherName } else { Proof::None });
                        preparation.edited.extend((is_altered && !crashed).then(|| name.into()));
                    }
                    Fate::Manual => edited.push(Name::from(name)),
                }
                preparation.before.insert(file, node.record.content);
                if let Some((maker, _)) = node.record.made.filter(|&(maker, _)| maker != job)
                    && flags.contains(TargetFlags::WARNING)
                    && !flags.contains(TargetFlags::INCREMENTAL)
                {
                    let maker = self.planner.job_name(graph, maker);
                    let note = Line::new("warning: unlinked ")
                        .file(name)
                        .text(format!(", which was made by {} ", maker.rule));
                    preparation.notes.push(note.file(&maker.name));
                }
            }
        }
        // What is in a directory goes before it, so that a directory of targets alone is not quarantined.
        preparation.clear.sort_unstable_by(|left, right| right.name.cmp(&left.name));
        preparation.own_trees = self.own_trees(&preparation.clear);
        preparation.directories = self.targets.directories();
        if edited.is_empty() {
            Ok(Preparation { claims, ..preparation })
        } else {
            Err(Obstacle::Edited(edited))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::graph::Id;

    fn fate_of(made: Option<u64>, claim: Claim, flags: TargetFlags, manual_ok: bool, crashed: bool) -> Fate {
        let job = JobId::from_index(0);
        let file = FileRecord {
            content: Checksum(7),
            made: made.map(|made| (job, Checksum(made))),
            ..Default::default()
        };
        fate(&file, Circumstances { job, claim, flags: flags | TargetFlags::MATCH, manual_ok, crashed })
    }

    #[test]
    fn only_what_a_job_made_is_removed_unasked() {
        let plain = TargetFlags::empty();
        assert_eq!(fate_of(Some(7), Claim::Named, plain, false, false), Fate::Remove);
        assert_eq!(fate_of(Some(8), Claim::Named, plain, false, false), Fate::Manual);
        assert_eq!(fate_of(Some(8), Claim::Named, plain, true, false), Fate::Quarantine);
        assert_eq!(fate_of(None, Claim::Named, plain, true, false), Fate::Quarantine);
        assert_eq!(fate_of(Some(8), Claim::Leftover, plain, true, false), Fate::Leave);
    }

    #[test]
    fn half_written_target_passes_neither_for_built_nor_for_edited() {
        for flags in [TargetFlags::empty(), TargetFlags::INCREMENTAL | TargetFlags::MANUAL_OK] {
            assert_eq!(fate_of(Some(8), Claim::Named, flags, false, true), Fate::Quarantine);
        }
    }
}
