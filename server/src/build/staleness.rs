//! The one place that decides whether a job is stale. Builds, dry runs, forecasts and `lshow --why` all ask it.

use lmake_proto::checksum::Checksum;
use lmake_proto::flags::DepFlags;

use super::{FileFault, JobFault};
use crate::graph::{Dep, DepMarks, EXCUSED, FileId, JobRecord, PREDICTED, Segment, Staleness, State};
use crate::plan::{Plan, StaticDep};

/// The node being examined has been put down as waiting.
pub struct Pending;

#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    /// To know what the file would hold. A removed intermediate stays removed.
    Content,
    OnDisk,
}

pub struct Found {
    pub content: Checksum,
    pub fault: Option<FileFault>,
    /// It holds until `Graph::invalidate` says otherwise.
    pub stable: bool,
}

impl Found {
    pub fn sound(content: Checksum, stable: bool) -> Self {
        Self { content, fault: None, stable }
    }

    /// The fault that counts for a dependency with these flags.
    pub fn fault_for(&self, flags: DepFlags) -> Option<&FileFault> {
        self.fault.as_ref().filter(|fault| match fault {
            FileFault::Unbuildable | FileFault::MissingSource => flags.contains(DepFlags::REQUIRED),
            FileFault::Overwritten => true,
            _ => flags.contains(DepFlags::ERROR),
        })
    }

    /// Whether a job that read `dep` would read the same now.
    pub fn matches(&self, dep: &Dep) -> bool {
        let is_in_error = || self.fault_for(DepFlags::all()).is_some();
        let answer_differs = dep.marks.contains(DepMarks::ASKED)
            && dep.marks.contains(DepMarks::WAS_IN_ERROR) != is_in_error();
        self.content == EXCUSED
            || (self.content == dep.content && dep.content != Checksum::UNKNOWN && !answer_differs)
    }
}

/// How things stand now for one job.
pub trait Present {
    fn record(&self) -> &JobRecord;

    /// `planned` is given for a static dependency.
    fn dep(&mut self, dep: &Dep, planned: Option<&StaticDep>, need: Need) -> Result<Found, Pending>;

    /// For a hidden dependency that was just found as it was read, and stable: whether any job would find it so,
    /// whatever its `Need`, and with no other effect.
    fn is_alike_for_all(&self, dep: &Dep) -> bool;

    /// Whether all of its dependencies were found so, and still are.
    fn is_matched(&self, segment: &Segment) -> bool;

    fn mark_matched(&mut self, segment: &Segment);

    /// A listing whose built entries differ. It is asked once all dependencies are up to date.
    fn changed_listing(&mut self, need: Need) -> Result<Option<FileId>, Pending>;

    /// Of those that must be there whether or not anything reads them.
    fn missing_target(&mut self) -> Result<Option<FileId>, Pending>;

    /// Of those that must be as the job left them.
    fn changed_target(&mut self) -> Result<Option<Staleness>, Pending>;

    /// A dry run looks past the critical barrier at this place, where a build would stop.
    fn pass_barrier(&mut self, _place: usize) {}
}

/// What the build adds to the plan and the record.
#[derive(Clone, Copy, Default)]
pub struct Terms {
    pub has_run: bool,
    pub forgets_errors: bool,
    pub source_ok: bool,
    /// Every dependency is wanted on disk.
    pub archive: bool,
    pub is_dry: bool,
    /// The job is in a cycle, so it does not wait for its doubtful dependencies.
    pub skips_doubtful: bool,
    /// Only a change to a dependency counts.
    pub only_deps: bool,
}

pub enum Judgement {
    UpToDate {
        stable: bool,
    },
    Faulty(JobFault),
    /// In a dry run, with the first dependency that would be made again before it.
    Stale(Staleness, Option<FileId>),
    /// In a dry run: it is stale only if this dependency comes out changed.
    Unsure(FileId),
}

/// What a pass over a job's dependencies found.
#[derive(Default)]
struct Scan {
    stale: Option<Staleness>,
    predicted: Option<FileId>,
    fault: Option<(FileId, FileFault)>,
    is_unstable: bool,
    is_pending: bool,
    /// An error in the dependency at hand does not count.
    is_doubtful: bool,
}

impl Scan {
    fn may_be_stale(&self) -> bool {
        self.stale.is_some() || self.predicted.is_some()
    }

    /// Returns whether it is as it was read, sound and stable.
    fn compare(&mut self, dep: &Dep, found: Result<Found, Pending>) -> bool {
        let Ok(found) = found else {
            self.is_pending = true;
            return false;
        };
        self.is_unstable |= !found.stable;
        let (fault, matches) = (found.fault_for(dep.flags), found.matches(dep));
        if let Some(fault) = fault.filter(|_| !self.is_doubtful) {
            self.fault.get_or_insert_with(|| (dep.file, fault.clone()));
        }
        if found.content == PREDICTED && dep.content != Checksum::UNKNOWN {
            self.predicted.get_or_insert(dep.file);
        } else if !matches {
            self.stale.get_or_insert(Staleness::DepChanged(dep.file));
        }
        matches && found.content == dep.content && found.stable && fault.is_none()
    }

    /// Takes the hidden dependencies in order. `None` if it stops before the last.
    fn hidden(
        &mut self,
        present: &mut impl Present,
        terms: Terms,
        need: Need,
        reads_disk: bool,
    ) -> Option<()> {
        let step = |scan: &mut Self, present: &mut _, dep: &Dep, place: usize| {
            (!reads_disk || scan.stale.is_none()).then_some(())?;
            scan.reach(present, terms, dep, place)?;
            Some(scan.compare(dep, Present::dep(present, dep, None, need)))
        };
        self.is_doubtful = self.may_be_stale();
        let mut place = present.record().static_count as usize;
        while let Some(&dep) = present.record().deps.own().get(place) {
            step(self, present, &dep, place)?;
            place += 1;
        }
        for index in 0..present.record().deps.segments().len() {
            let segment = present.record().deps.segments().get(index)?;
            let start = place;
            place += segment.deps.len();
            if present.is_matched(segment) {
                if segment.deps.iter().any(|dep| !dep.marks.contains(DepMarks::PARALLEL)) {
                    self.is_doubtful = self.may_be_stale();
                }
                continue;
            }
            let (segment, mut is_plain) = (segment.clone(), true);
            for (dep, place) in segment.deps.iter().zip(start..) {
                is_plain = step(self, present, dep, place)?
                    && is_plain
                    && !dep.marks.contains(DepMarks::BARRIER)
                    && present.is_alike_for_all(dep);
            }
            if is_plain {
                present.mark_matched(&segment);
            }
        }
        Some(())
    }

    /// `None` if the scan ends before this hidden dependency.
    fn reach(&mut self, present: &mut impl Present, terms: Terms, dep: &Dep, place: usize) -> Option<()> {
        if !dep.marks.contains(DepMarks::PARALLEL) {
            self.is_doubtful = self.may_be_stale();
        }
        if self.is_doubtful && terms.skips_doubtful {
            return None;
        }
        if dep.marks.contains(DepMarks::BARRIER) {
            match self.may_be_stale() {
                _ if self.is_pending || self.fault.is_some() => return None,
                true if terms.is_dry => present.pass_barrier(place),
                true => return None,
                false => {}
            }
        }
        Some(())
    }
}

/// The reasons that make the recorded dependencies doubtful: an error among them must not stop the job.
fn own_staleness(record: &JobRecord, plan: &Plan, terms: Terms) -> Option<Staleness> {
    let reads_disk = plan.policy().reads_disk;
    let own = match &record.state {
        _ if terms.only_deps => None,
        State::NeverRan => Some(Staleness::NeverRan),
        State::Started | State::Killed => Some(Staleness::Interrupted),
        State::Forgotten => Some(Staleness::Forgotten),
        State::Cleaned => Some(Staleness::Cleaned),
        _ if !plan.has_command(record.command) => Some(Staleness::CommandChanged),
        _ if terms.has_run => None,
        State::Void if reads_disk => Some(Staleness::Void),
        State::Failed(_) if record.resources != plan.settings.resources_digest => {
            Some(Staleness::ResourcesChanged)
        }
        State::Failed(failure)
            if failure.transient || terms.forgets_errors || (failure.wrote_source && terms.source_ok) =>
        {
            Some(Staleness::ErrorForgotten)
        }
        _ => plan.settings.force.then_some(Staleness::Forced),
    };
    let recorded = record.deps.iter().take(record.static_count as usize).map(|dep| dep.file);
    own.or_else(|| (!reads_disk && !plan.dep_files().eq(recorded)).then_some(Staleness::StaticDepsChanged))
}

/// Static dependencies first, then hidden ones in the order that the job read them. Once one has changed, the
/// later ones are *doubtful*: they are built on the chance that the job still reads them, but their errors do
/// not count. Where judging builds nothing, it stops there.
fn scan(
    plan: &Plan,
    terms: Terms,
    present: &mut impl Present,
    first: Option<Staleness>,
    need: Need,
) -> Result<Scan, Pending> {
    let mut scan = Scan { stale: first, ..Scan::default() };
    let reads_disk = plan.policy().reads_disk;
    let is_settled = |scan: &Scan| reads_disk && scan.stale.is_some();
    for (place, planned) in plan.deps.iter().enumerate() {
        if is_settled(&scan) {
            break;
        }
        let old = present.record().static_deps().get(place).filter(|dep| dep.file == planned.file);
        let (content, marks) =
            old.map_or((Checksum::UNKNOWN, DepMarks::empty()), |dep| (dep.content, dep.marks));
        let dep = Dep { file: planned.file, content, flags: planned.flags, marks };
        scan.compare(&dep, present.dep(&dep, Some(planned), need));
    }
    if reads_disk {
        scan.stale = scan.stale.or_else(|| own_staleness(present.record(), plan, terms));
    }

    if scan.fault.is_none() {
        scan.hidden(present, terms, need, reads_disk);
    }
    if scan.is_pending {
        return Err(Pending);
    }
    if scan.fault.is_none() && !is_settled(&scan) && !terms.only_deps {
        scan.stale = scan.stale.or(present.changed_listing(need)?.map(Staleness::DepChanged));
    }
    Ok(scan)
}

/// The reasons that come before all others where the disk has the last word. A job with no command has no other.
pub fn plain_staleness(plan: &Plan, present: &mut impl Present) -> Result<Option<Staleness>, Pending> {
    Ok(if plan.settings.force {
        Some(Staleness::Forced)
    } else {
        present.missing_target()?.map(Staleness::TargetMissing)
    })
}

pub fn judge(plan: &Plan, terms: Terms, present: &mut impl Present) -> Result<Judgement, Pending> {
    // The order of reasons is that of Knit's status there: targets, declared inputs, and only then the record.
    let reads_disk = plan.policy().reads_disk;
    let first = match reads_disk {
        true if terms.only_deps => None,
        true => plain_staleness(plan, present)?,
        false => own_staleness(present.record(), plan, terms),
    };
    let need = if first.is_some() || terms.archive || reads_disk { Need::OnDisk } else { Need::Content };
    let mut found = scan(plan, terms, present, first, need)?;
    let mut stale = found.stale;
    // These count only if every dependency is sound.
    if found.fault.is_none() && stale.is_none() && !terms.only_deps {
        stale = if present.record().state == State::Void {
            Some(Staleness::Void)
        } else {
            present.changed_target()?
        };
    }
    if found.fault.is_none() && stale.is_some() && need == Need::Content {
        found = scan(plan, terms, present, first, Need::OnDisk)?;
    }
    Ok(match (found.fault, stale) {
        (Some((file, fault)), _) => Judgement::Faulty(JobFault::Dep(file, fault)),
        (None, Some(reason)) => Judgement::Stale(reason, found.predicted),
        _ if let Some(file) = found.predicted => Judgement::Unsure(file),
        _ if terms.only_deps => Judgement::UpToDate { stable: false },
        _ if present.record().state == State::Succeeded => {
            Judgement::UpToDate { stable: !found.is_unstable && !plan.settings.force }
        }
        _ => Judgement::Faulty(JobFault::Own),
    })
}

#[cfg(test)]
mod tests {
    use std::rc::Rc;

    use proptest::prelude::*;

    use super::*;
    use crate::graph::{Deps, Failure, Graph, Id, IdSet, SegmentId};
    use crate::plan::{Policy, Settings};

    const SAME: Checksum = Checksum(100);

    /// A job with one static dependency, then two hidden ones; its target is file 3.
    struct Case {
        record: JobRecord,
        /// For each dependency: `=` is as read, `c` changed, `e` in error, `p` predicted, `x` excused, `u` unstable,
        /// and `w` awaited. Then for the target: `=`, or `m` for missing.
        now: Vec<u8>,
        matched: IdSet<SegmentId>,
    }

    impl Present for Case {
        fn record(&self) -> &JobRecord {
            &self.record
        }

        fn dep(&mut self, dep: &Dep, _: Option<&StaticDep>, _: Need) -> Result<Found, Pending> {
            Ok(match self.now[dep.file.index()] {
                b'w' => return Err(Pending),
                b'c' => Found::sound(Checksum(200), true),
                b'p' => Found::sound(PREDICTED, false),
                b'x' => Found::sound(EXCUSED, false),
                b'e' => Found { fault: Some(FileFault::Dangling), ..Found::sound(SAME, true) },
                letter => Found::sound(SAME, letter != b'u'),
            })
        }

        fn is_alike_for_all(&self, _: &Dep) -> bool {
            true
        }

        fn is_matched(&self, segment: &Segment) -> bool {
            self.matched.contains(segment.id)
        }

        fn mark_matched(&mut self, segment: &Segment) {
            self.matched.insert(segment.id);
        }

        fn changed_listing(&mut self, _: Need) -> Result<Option<FileId>, Pending> {
            Ok(None)
        }

        fn missing_target(&mut self) -> Result<Option<FileId>, Pending> {
            Ok((self.now[3] == b'm').then(|| FileId::from_index(3)))
        }

        fn changed_target(&mut self) -> Result<Option<Staleness>, Pending> {
            Ok(self.missing_target()?.map(Staleness::TargetMissing))
        }
    }

    fn judged(reads_disk: bool, state: State, command: u64, now: &'static str, terms: Terms) -> String {
        let dep = |index| Dep {
            file: FileId::from_index(index),
            content: SAME,
            flags: DepFlags::TRACED,
            marks: DepMarks::empty(),
        };
        let record = JobRecord {
            state,
            command,
            deps: Deps::new([0, 1, 2].map(dep).into()),
            static_count: 1,
            ..JobRecord::default()
        };
        let settings =
            Rc::new(Settings { policy: Policy { reads_disk, ..Policy::default() }, ..Settings::default() });
        let planned = StaticDep {
            file: FileId::from_index(0),
            flags: DepFlags::all(),
            index: 0,
            is_discovered: false,
            absence: Default::default(),
        };
        let plan = Plan { settings, deps: [planned].into_iter().collect(), script: None, command: 1 };
        match judge(&plan, terms, &mut Case { record, now: now.into(), matched: IdSet::default() }) {
            Err(Pending) => "waits".into(),
            Ok(Judgement::UpToDate { stable }) => if stable { "clean" } else { "up to date" }.into(),
            Ok(Judgement::Faulty(JobFault::Dep(file, _))) => format!("error in {}", file.index()),
            Ok(Judgement::Faulty(_)) => "failed".into(),
            Ok(Judgement::Unsure(file)) => format!("unsure of {}", file.index()),
            Ok(Judgement::Stale(reason, _)) => {
                reason.file().map_or(format!("{reason:?}"), |file| format!("stale for {}", file.index()))
            }
        }
    }

    fn hidden_dep() -> impl Strategy<Value = (u8, DepMarks)> {
        let rare = |usual: u8, others: &'static [u8]| prop_oneof![15 => Just(usual), 1 => prop::sample::select(others)];
        (
            rare(b'=', b"cepxuw"),
            (rare(0, &[2]), 0..2u8)
                .prop_map(|(barrier, parallel)| DepMarks::from_bits_retain(barrier | parallel)),
        )
    }

    proptest! {
        #[test]
        fn segments_change_no_finding_whether_or_not_they_have_matched(
            hidden in prop::collection::vec(hidden_dep(), 24..60),
            [is_dry, skips_doubtful, reads_disk, is_stale] in any::<[bool; 4]>(),
        ) {
            let mut graph = Graph::default();
            let dep = |(place, &(_, marks)): (usize, _)| {
                Dep { file: graph.files.intern(&[place as u8]), content: SAME, flags: DepFlags::TRACED, marks }
            };
            let (deps, job): (Vec<_>, _) = (hidden.iter().enumerate().map(dep).collect(), graph.jobs.intern(b""));
            graph.set_deps(job, &deps, 0);
            let now: Vec<_> = hidden.iter().map(|&(letter, _)| letter).collect();
            let case = |record| Case { record, now: now.clone(), matched: IdSet::default() };
            let finding = |case: &mut Case, is_stale: bool| {
                let mut scan = Scan { stale: is_stale.then_some(Staleness::Forced), ..Scan::default() };
                scan.hidden(case, Terms { is_dry, skips_doubtful, ..Terms::default() }, Need::Content, reads_disk);
                (scan.stale, scan.predicted, scan.fault.map(|(file, _)| file), scan.is_unstable, scan.is_pending)
            };
            let mut whole = case(JobRecord { deps: Deps::new(deps.into()), ..JobRecord::default() });
            let mut cut = case(graph.jobs[job].record.clone());
            for is_stale in [false, is_stale] {
                prop_assert_eq!(finding(&mut cut, is_stale), finding(&mut whole, is_stale));
            }
        }
    }

    fn failed(transient: bool) -> State {
        State::Failed(Box::new(Failure {
            causes: Vec::new(),
            timed_out: false,
            wrote_source: false,
            transient,
        }))
    }

    #[test]
    fn the_first_reason_is_given_in_the_order_of_the_policy() {
        use State::*;
        for (state, command, now, by_record, by_disk) in [
            (Succeeded, 1, "====", "clean", "clean"),
            (Succeeded, 1, "=u==", "up to date", "up to date"),
            (Succeeded, 1, "=x==", "up to date", "up to date"),
            (Succeeded, 1, "c===", "stale for 0", "stale for 0"),
            (Succeeded, 1, "=cc=", "stale for 1", "stale for 1"),
            (Succeeded, 1, "=c=m", "stale for 1", "stale for 3"),
            (Succeeded, 1, "===m", "stale for 3", "stale for 3"),
            (Succeeded, 1, "=w==", "waits", "waits"),
            (Succeeded, 1, "cw==", "waits", "stale for 0"),
            (Succeeded, 2, "=c==", "CommandChanged", "CommandChanged"),
            (Succeeded, 2, "c===", "CommandChanged", "stale for 0"),
            (NeverRan, 0, "===m", "NeverRan", "stale for 3"),
            (Started, 1, "====", "Interrupted", "Interrupted"),
            (Forgotten, 1, "====", "Forgotten", "Forgotten"),
            (Void, 1, "=c==", "stale for 1", "Void"),
            (Void, 1, "====", "Void", "Void"),
            (failed(true), 1, "====", "ErrorForgotten", "ErrorForgotten"),
        ] {
            let found = [false, true]
                .map(|reads_disk| judged(reads_disk, state.clone(), command, now, Terms::default()));
            assert_eq!(found, [by_record, by_disk], "{state:?} {command} {now}");
        }
    }

    #[test]
    fn an_error_counts_unless_an_earlier_change_makes_it_doubtful() {
        for (command, now, expected) in [
            (1, "=e==", "error in 1"),
            (1, "=ec=", "error in 1"),
            (1, "=ce=", "stale for 1"),
            (2, "=e==", "CommandChanged"),
            (2, "e===", "error in 0"),
            (1, "=p==", "unsure of 1"),
            (1, "=pe=", "unsure of 1"),
            (1, "=pc=", "stale for 2"),
        ] {
            assert_eq!(
                judged(false, State::Succeeded, command, now, Terms::default()),
                expected,
                "{command} {now}"
            );
        }
    }

    #[test]
    fn the_build_has_a_say() {
        let none = Terms::default();
        for (reads_disk, state, now, terms, expected) in [
            (false, failed(false), "====", none, "failed"),
            (false, failed(false), "==c=", none, "stale for 2"),
            (false, failed(false), "====", Terms { forgets_errors: true, ..none }, "ErrorForgotten"),
            (false, failed(true), "====", Terms { has_run: true, ..none }, "failed"),
            (false, State::Succeeded, "cw==", Terms { skips_doubtful: true, ..none }, "stale for 0"),
            (true, State::Void, "===m", Terms { only_deps: true, ..none }, "up to date"),
            (true, State::Void, "==cm", Terms { only_deps: true, ..none }, "stale for 2"),
        ] {
            assert_eq!(judged(reads_disk, state.clone(), 1, now, terms), expected, "{state:?} {now}");
        }
    }
}
