//! Takes the jobs of an explicit graph in its order, and again if one of them read a file too early.

use std::rc::Rc;

use lmake_proto::checksum::Checksum;
use lmake_proto::flow::JobIndex;
use lmake_proto::path;
use lmake_proto::request::Reply;
use rustc_hash::{FxHashMap, FxHashSet};

use super::staleness::{Judgement, Pending};
use super::walk::{Step, Walk};
use super::{Build, FileFault, JobFault, Node};
use crate::disk::search_path::SearchPath;
use crate::exec::scheduler::Priority;
use crate::graph::{Dep, DepMarks, FileId, Graph, JobId, Staleness, State};
use crate::planner::explicit::{Definition, ExplicitGraph, MADE_DIRECTORY};
use crate::planner::order::Order;

/// Each pass may find one more file that was read too early, but not for ever.
pub const MAX_PASSES: u32 = 5;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Purpose {
    #[default]
    Build,
    /// A build from the resident graph, which the client has yet to hear of.
    Resident,
    Forecast,
}

#[derive(Clone, Copy, Default)]
pub struct Standing {
    pub looks_stale: bool,
    /// It runs whatever its record says.
    pub is_due: bool,
    /// For scripts: the first survey has judged it.
    pub is_surveyed: bool,
    /// For scripts: it looks stale, or comes after a job that does.
    pub waits: bool,
    /// For scripts.
    pub priority: Priority,
    /// The last pass in which it ran.
    pub ran_in: u32,
    /// How many of its prerequisites are known to be concluded.
    pub place: u32,
}

/// How far the build of an explicit graph has come.
#[derive(Default)]
pub struct Passes {
    pub purpose: Purpose,
    /// It neither reads nor sets clean marks.
    pub is_guest: bool,
    pub goals: Vec<JobIndex>,
    pub order: Rc<Order>,
    /// That of `Scripting::first_goal`.
    pub first_order: Option<Rc<Order>>,
    pub search_path: Rc<SearchPath>,
    /// The contents of declared inputs that are directories.
    pub directories: FxHashMap<FileId, Checksum>,
    /// By index, then one for the goals.
    standings: Vec<Standing>,
    /// Zero until the forecast is out. Later passes only mend what was read before it was made.
    pub(super) pass: u32,
    /// The failure after which no job starts.
    pub(super) halted_by: Option<JobId>,
    /// A job has run since `search_path` was asked.
    has_new_programs: bool,
    last_run: Option<JobIndex>,
}

impl Passes {
    pub fn new(goals: Vec<JobIndex>, purpose: Purpose, is_guest: bool, search_path: Rc<SearchPath>) -> Self {
        Self { goals, purpose, is_guest, search_path, ..Self::default() }
    }

    pub fn standing(&self, index: JobIndex) -> &Standing {
        &self.standings[index as usize]
    }

    pub fn standing_mut(&mut self, index: JobIndex) -> &mut Standing {
        &mut self.standings[index as usize]
    }

    pub fn set_standings(&mut self, standings: Vec<Standing>) {
        self.standings = standings;
    }

    /// Whether the first pass is over, and had the job. A later one may bring more in, by the traces of other builds.
    pub fn has_had_turn(&self, index: JobIndex) -> bool {
        self.pass > 1 && self.standings.get(index as usize).is_some_and(|standing| standing.is_surveyed)
    }

    /// Takes, for each job, whether it looks stale and whether it is due.
    pub fn begin(&mut self, outlook: impl Iterator<Item = (bool, bool)>) {
        let standing = |(looks_stale, is_due)| Standing { looks_stale, is_due, ..Standing::default() };
        (self.standings, self.pass) = (outlook.map(standing).chain([Standing::default()]).collect(), 1);
    }

    pub fn has_run(&self, index: JobIndex) -> bool {
        self.standings[index as usize].ran_in > 0
    }

    fn is_fresh(&self, index: JobIndex) -> bool {
        self.standings[index as usize].ran_in == self.pass
    }

    pub fn note_run(&mut self, explicit: &ExplicitGraph, job: JobId, has_failed: bool) {
        let index = explicit.indexes[&job];
        self.standings[index as usize].ran_in = self.pass;
        self.directories.clear();
        (self.has_new_programs, self.last_run) = (true, Some(index));
        // A job that only an old trace asked for may no longer matter.
        if has_failed && explicit.policy.stops_at_failure && self.order.is_required(index) {
            self.halted_by.get_or_insert(job);
        }
    }
}

impl Build {
    pub fn follow(&mut self, explicit: Rc<ExplicitGraph>, passes: Passes) {
        (self.explicit, self.passes) = (Some(explicit), passes);
        self.wake(Node::Goals);
    }
}

impl Walk<'_> {
    pub fn prerequisites<'a>(
        &'a self,
        explicit: &'a ExplicitGraph,
        of: Option<JobIndex>,
    ) -> impl Iterator<Item = JobIndex> + 'a {
        (0..).map_while(move |place| self.build.passes.order.prerequisite(explicit, of, place))
    }

    /// Returns a job among them that failed. One at a time, a job in the client is not even judged before those that
    /// precede it have ended, as they may change any file.
    pub(super) fn await_prerequisites(
        &mut self,
        explicit: &ExplicitGraph,
        of: Option<JobIndex>,
    ) -> Result<Option<JobId>, Pending> {
        let index = of.map_or(explicit.definitions.len(), |index| index as usize);
        let is_serial = self.build.options.max_jobs == Some(1) && explicit.scripting.is_none();
        let (mut place, mut outcome) = (self.build.passes.standings[index].place, Ok(()));
        while let Some(need) = self.build.passes.order.prerequisite(explicit, of, place as usize) {
            place += 1;
            match self.job(explicit[need].job) {
                Err(pending) if is_serial => return Err(pending),
                Err(pending) => outcome = Err(pending),
                Ok(_) if outcome.is_ok() => self.build.passes.standings[index].place = place,
                Ok(_) => {}
            }
        }
        outcome?;
        if self.build.failed.is_empty() {
            return Ok(None);
        }
        let counts = |&need: &JobIndex| {
            self.build.failed.contains_key(&explicit[need].job)
                && (self.build.passes.order.is_required(need)
                    || of.is_some_and(|index| explicit[index].needs.contains(&need)))
        };
        Ok(self.prerequisites(explicit, of).find(counts).map(|need| explicit[need].job))
    }

    /// Starts one more pass if a job read a file, without declaring it, before this build made it.
    fn start_mending(&mut self, explicit: &ExplicitGraph) -> Result<bool, Pending> {
        let passes = &mut self.build.passes;
        let ran = passes
            .order
            .sequence
            .iter()
            .filter(|&&index| passes.is_fresh(index))
            .map(|&index| &explicit[index]);
        // The record also has the files that nothing declares.
        let made = ran.flat_map(|definition| &self.graph.jobs[definition.job].record.targets);
        let fresh: FxHashSet<_> = made.filter(|it| it.flags != MADE_DIRECTORY).map(|it| it.file).collect();
        // A directory stands for what its job removed from it too.
        let is_fresh = |graph: &Graph, file: FileId| {
            path::ancestors(graph.files.name(file))
                .filter_map(|name| graph.files.find(name))
                .any(|file| fresh.contains(&file))
        };
        if fresh.is_empty() || passes.pass == MAX_PASSES {
            return Ok(false);
        }
        let order = explicit.order(self.graph, &passes.goals);
        passes.order = order.clone();
        let mut early = Vec::new();
        for &index in &order.sequence {
            let Definition { job, plan, targets, has_command, .. } = &explicit[index];
            let counts = |graph: &Graph, dep: &Dep| {
                let is_new_directory = dep.marks.contains(DepMarks::SEARCHED | DepMarks::PROBED);
                is_new_directory
                    || (is_fresh(graph, dep.file) && plan.dep_files().all(|input| input != dep.file))
            };
            let is_early = !targets.is_empty() && *has_command && self.build.concluded.contains(*job)
                && self.changed_dep(explicit, index, &counts)?.is_some()
                // What a later job has cleaned away stays away.
                && !self.lacks_target(explicit, index)?;
            early.extend(is_early.then_some(index));
        }
        let passes = &mut self.build.passes;
        passes
            .standings
            .iter_mut()
            .for_each(|standing| *standing = Standing { ran_in: standing.ran_in, ..Standing::default() });
        early.iter().for_each(|&index| passes.standings[index as usize].is_due = true);
        passes.pass += 1;
        self.build.concluded.clear();
        Ok(!early.is_empty())
    }

    /// Stands for the job where a file is wanted.
    pub(super) fn label_file(&mut self, job: JobId) -> FileId {
        let name = self.job_name(job).name;
        self.graph.files.intern(&name)
    }

    pub(super) fn blame_goals_on(&mut self, failed: JobId) {
        let goal = self.label_file(failed);
        self.build.targets.push(goal);
        self.build.root_faults.push(Some(FileFault::Job(failed)));
    }

    pub fn examine_goals(&mut self) -> Result<Step, Pending> {
        let Some(explicit) = self.build.explicit.clone() else { return Ok(Step::Concluded) };
        let options = &self.build.options;
        // A dry run that is told in events, as for `lshow --why`, is a forecast like any other.
        if explicit.scripting.is_some() && (!options.dry_run || options.scripts.is_terse) {
            if self.build.passes.purpose == Purpose::Resident {
                self.build.passes.purpose = Purpose::Build;
                let summary = self.planner.resident_origin().map(|origin| origin.summary.clone());
                self.build.client.send(&Reply::Graph { summary: summary.unwrap_or_default(), details: None });
            }
            return self.examine_script_goals(&explicit);
        }
        let mut goes_on = self.build.passes.pass > 0 || self.forecast(&explicit)?;
        while goes_on {
            if let Some(failed) = self.await_prerequisites(&explicit, None)? {
                self.blame_goals_on(failed);
                break;
            }
            goes_on = self.start_mending(&explicit)?;
        }
        Ok(Step::Concluded)
    }

    /// Waits for the jobs that the graph puts first. `Some` if that leaves nothing to judge.
    pub fn await_needs(&mut self, job: JobId) -> Result<Option<Step>, Pending> {
        let Some(explicit) = self.build.explicit.clone() else { return Ok(None) };
        let index = explicit.indexes[&job];
        if self.build.holds_run(index) {
            return Ok(None);
        }
        if let Some(failed) =
            self.await_prerequisites(&explicit, Some(index))?.or(self.build.passes.halted_by)
        {
            let file = self.label_file(failed);
            self.build.fail(job, JobFault::Dep(file, FileFault::Job(failed)), true);
        } else if explicit[index].has_command {
            return Ok(None);
        } else {
            self.build.concluded.insert(job);
        }
        Ok(Some(Step::Concluded))
    }

    pub fn judge_in_pass(&mut self, explicit: &ExplicitGraph, index: JobIndex) -> Result<Judgement, Pending> {
        let has_ever_run = self.graph.jobs[explicit[index].job].record.state != State::NeverRan;
        // A job that has just run has made its searches anew.
        let is_current =
            self.build.passes.last_run == Some(index) && !self.build.passes.search_path.has_changed_outcome();
        if has_ever_run && !is_current && std::mem::take(&mut self.build.passes.has_new_programs) {
            let search_path = &self.build.passes.search_path;
            search_path.replace(search_path, self.graph);
        }
        if explicit.scripting.is_some() {
            return self.judge_script(explicit, index);
        }
        let passes = &self.build.passes;
        let is_due = passes.standings[index as usize].is_due;
        let reason = if passes.pass == 1 {
            self.staleness_on_disk(explicit, index)?
        } else if is_due || self.prerequisites(explicit, Some(index)).any(|need| passes.is_fresh(need)) {
            self.changed_dep(explicit, index, &|_, _| true)?
        } else {
            None
        };
        let reason = reason.or(is_due.then_some(Staleness::Forced));
        Ok(reason.map_or(Judgement::UpToDate { stable: false }, |reason| Judgement::Stale(reason, None)))
    }

    /// Whether a queued job is no longer to start: one has failed, or another build has taken it.
    pub fn is_overtaken(&mut self, job: JobId) -> Result<bool, Pending> {
        let has_run = self.build.explicit.is_some() && self.graph.jobs[job].ended_at > self.build.started_at;
        Ok(self.build.passes.halted_by.is_some()
            || self.exec.runs.contains_key(&job)
            || (has_run && !matches!(self.judge(job)?, Judgement::Stale(..))))
    }

    /// For a job that is up to date after all.
    pub fn tell_skipped(&self, job: JobId) {
        let explicit = self.build.explicit.as_ref().filter(|explicit| explicit.scripting.is_none());
        let index = explicit.map(|explicit| explicit.indexes[&job]);
        if let Some(index) = index.filter(|&index| self.build.passes.standings[index as usize].looks_stale) {
            self.build.client.send(&Reply::Skipped(index));
        }
    }

    /// Whether the job only gathers those that it needs.
    pub fn is_group(&self, job: JobId) -> bool {
        self.build
            .explicit
            .as_ref()
            .and_then(|explicit| explicit.definition(job))
            .is_some_and(|it| !it.has_command)
    }
}
