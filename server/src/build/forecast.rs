//! Judges every needed job of an explicit graph before any runs. The client is told, and a dry run ends there.

use lmake_proto::event::{Keyword, Line};
use lmake_proto::flow::{JobFlags, JobIndex, Verdict};
use lmake_proto::request::Reply;

use super::passes::Purpose;
use super::staleness::Pending;
use super::walk::Walk;
use crate::graph::{Staleness, State};
use crate::planner::explicit::{Definition, ExplicitGraph};

/// For each job, by index.
struct Outlook {
    verdicts: Vec<Verdict>,
    /// It runs whatever its record says.
    is_due: Vec<bool>,
}

impl Outlook {
    fn is_stale(&self, index: JobIndex) -> bool {
        self.verdicts[index as usize] != Verdict::UpToDate
    }
}

impl Walk<'_> {
    fn verdict(&self, definition: &Definition, staleness: Staleness) -> Verdict {
        let name = |file| self.graph.files.name(file).into();
        match staleness {
            Staleness::Forced => Verdict::Always,
            Staleness::CommandChanged => Verdict::CommandChanged,
            Staleness::TargetMissing(file) if definition.covers(self.graph, file) => {
                Verdict::TargetMissing(name(file))
            }
            Staleness::DepChanged(file) if definition.plan.dep_files().any(|input| input == file) => {
                Verdict::InputChanged(name(file))
            }
            other => other.file().map_or(Verdict::NotOnRecord, |file| Verdict::TracedChanged(name(file))),
        }
    }

    fn stale_need(&self, explicit: &ExplicitGraph, index: JobIndex, outlook: &Outlook) -> Option<JobIndex> {
        let counts =
            |&need: &JobIndex| outlook.is_stale(need) && !explicit[need].flags.contains(JobFlags::ORDER_ONLY);
        let traced = self.build.passes.order.traced_needs(index);
        explicit[index].input_needs().iter().chain(traced).copied().find(counts)
    }

    fn outlook(&self, explicit: &ExplicitGraph, reasons: &[(JobIndex, Option<Staleness>)]) -> Outlook {
        let count = explicit.definitions.len();
        let mut outlook = Outlook { verdicts: vec![Verdict::UpToDate; count], is_due: vec![false; count] };
        for &(index, reason) in reasons {
            outlook.verdicts[index as usize] = match reason {
                Some(reason) => self.verdict(&explicit[index], reason),
                None if self.stale_need(explicit, index, &outlook).is_some() => Verdict::Upstream,
                None => Verdict::UpToDate,
            };
        }
        for &(index, _) in reasons.iter().rev() {
            let (verdict, is_due) =
                (&mut outlook.verdicts[index as usize], &mut outlook.is_due[index as usize]);
            if *is_due && matches!(verdict, Verdict::UpToDate | Verdict::Upstream) {
                *verdict = Verdict::Linked;
            }
            if *verdict != Verdict::UpToDate {
                *is_due |= explicit.policy.compares_dates;
                let linked = explicit[index]
                    .needs
                    .iter()
                    .copied()
                    .filter(|&need| explicit[need].flags.contains(JobFlags::LINKED));
                let suppliers = if explicit.policy.guards_writes {
                    explicit.suppliers(self.graph, index)
                } else {
                    Vec::new()
                };
                linked.chain(suppliers).for_each(|other| outlook.is_due[other as usize] = true);
            }
        }
        outlook
    }

    /// In a dry run.
    fn tell_prediction(
        &mut self,
        explicit: &ExplicitGraph,
        index: JobIndex,
        reason: Option<Staleness>,
        outlook: &Outlook,
    ) {
        let (definition, graph) = (&explicit[index], &*self.graph);
        let record = &graph.jobs[definition.job].record;
        let is_sound = record.state == State::Succeeded && definition.plan.has_command(record.command);
        let unless_same = if explicit.policy.compares_dates { Keyword::WillRun } else { Keyword::MayRun };
        let is_remade =
            |file| explicit.makers.get(&file).is_some_and(|&maker| maker != index && outlook.is_stale(maker));
        let (keyword, note) = match reason {
            Some(_) if record.state == State::NeverRan => {
                (Keyword::WillRun, graph.describe_staleness(Staleness::NeverRan))
            }
            Some(Staleness::Forced) => (Keyword::WillRun, Line::new("it runs every time")),
            // It is judged again once that file is made, which may bring back what it read.
            Some(Staleness::DepChanged(file)) if is_sound && is_remade(file) => {
                (unless_same, graph.describe_predicted_dep(file))
            }
            Some(reason) => (Keyword::WillRun, graph.describe_staleness(reason)),
            None if outlook.verdicts[index as usize] == Verdict::Linked => {
                (Keyword::WillRun, Line::new("it is linked to a job that is out of date"))
            }
            None => {
                let Some(need) = self.stale_need(explicit, index, outlook) else { return };
                (unless_same, Line::new("dep may change ").file(&self.job_name(explicit[need].job).name))
            }
        };
        self.foretell(definition.job, keyword, keyword == Keyword::WillRun, vec![note]);
    }

    /// Whether the build is to go on.
    pub fn forecast(&mut self, explicit: &ExplicitGraph) -> Result<bool, Pending> {
        let (order, purpose) =
            (explicit.order(self.graph, &self.build.passes.goals), self.build.passes.purpose);
        self.build.passes.order = order.clone();
        if !order.lacking.is_empty() && !self.build.client.is_muted {
            let mut names: Vec<_> =
                order.lacking.iter().map(|&file| self.graph.files.name(file).into()).collect();
            names.sort_unstable();
            self.build.client.send(&if purpose == Purpose::Resident {
                Reply::NoGraph
            } else {
                Reply::Lacking(names)
            });
            return Ok(false);
        }
        // Each is looked at before any is waited for, so that files are hashed side by side.
        let reasons: Vec<_> = order
            .sequence
            .iter()
            .map(|&index| Ok((index, self.staleness_on_disk(explicit, index)?)))
            .collect();
        let reasons: Vec<_> = reasons.into_iter().collect::<Result<_, Pending>>()?;
        let mut outlook = self.outlook(explicit, &reasons);
        let mut work = reasons
            .iter()
            .filter(|&&(index, _)| outlook.is_stale(index) && explicit[index].has_command)
            .peekable();
        let has_work = work.peek().is_some();
        if self.build.options.dry_run {
            work.for_each(|&(index, reason)| self.tell_prediction(explicit, index, reason, &outlook));
        }
        if let Some(origin) = self.planner.resident_origin().filter(|_| purpose == Purpose::Resident) {
            let details = has_work.then(|| origin.details.clone());
            self.build.client.send(&Reply::Graph { summary: origin.summary.clone(), details });
            if !has_work {
                return Ok(false);
            }
        }
        self.build
            .passes
            .begin(outlook.verdicts.iter().map(|verdict| *verdict != Verdict::UpToDate).zip(outlook.is_due));
        let take = |&index: &JobIndex| {
            (index, std::mem::replace(&mut outlook.verdicts[index as usize], Verdict::UpToDate))
        };
        self.build.client.send(&Reply::Forecast(order.sequence.iter().map(take).collect()));
        Ok(has_work && purpose != Purpose::Forecast && !self.build.options.dry_run)
    }
}
