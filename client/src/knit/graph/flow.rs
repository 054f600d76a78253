//! Describes the jobs to the server, which decides what is stale.

use lmake_proto::Name;
use lmake_proto::checksum::Checksum;
use lmake_proto::event::JobName;
use lmake_proto::flow::{Absence, Flow, FlowJob, Forecast, Input, JobFlags, Policy};
use lmake_proto::frame;
use lmake_proto::origin::Origin;
use lmake_proto::path::is_absolute;
use rustc_hash::FxHashSet;

use super::choice::Mention;
use super::{Graph, Job, NameId};
use crate::flow::Answer;
use crate::knit::rule::Flags;
use crate::knit::settings::Settings;
use crate::project::Project;

impl Graph<'_> {
    /// Adds the rules that make these files, where that can be done, without making them goals. Returns
    /// whether it added any.
    pub fn grow(&mut self, names: &[Name]) -> bool {
        let before = self.jobs.len();
        for name in names {
            // The server's name for a file outside the root is absolute; the Knitfile's may start with `..`.
            let relative = is_absolute(name).then(|| self.chooser.names.route(b"", name));
            for spelling in std::iter::once(name).chain(&relative) {
                let name = self.chooser.names.add(b"", spelling);
                if self.lay_out(Mention::plain(name)).is_ok() && self.job_index(name).is_some() {
                    break;
                }
            }
        }
        self.jobs.len() > before
    }

    /// The files that `-u` names: from where the user stands, or else from the root.
    pub fn updated(&self, settings: &Settings) -> FxHashSet<NameId> {
        let names = &self.chooser.names;
        let find = |name: &Name| names.find(&self.knitfile.directory, name).or_else(|| names.find(b"", name));
        settings.updated.iter().filter_map(find).collect()
    }

    /// With `-B`, `-u`, `--hash` and `--keep-going` taken into account.
    pub fn flow(&self, project: &Project, settings: &Settings, may_grow: bool) -> Flow {
        let updated = self.updated(settings);
        let mut last_listed_by = vec![usize::MAX; self.chooser.names.count()];
        let mut last_needed_by = vec![usize::MAX; self.jobs.len()];
        let mut text = Vec::new();
        let describe = |(place, job): (usize, &Job)| {
            let (mut needs, mut inputs) = (Vec::new(), Vec::with_capacity(job.prerequisites.len()));
            for &Mention { name, is_discovered, .. } in &job.prerequisites {
                if std::mem::replace(&mut last_listed_by[name.index()], place) == place {
                    continue;
                }
                let index = self.job_index(name);
                needs.extend(
                    index.filter(|&it| std::mem::replace(&mut last_needed_by[it as usize], place) != place),
                );
                if !self.is_virtual(name) {
                    inputs.push(Input {
                        name: project.name(self.path(name)),
                        is_discovered,
                        absence: Absence::Tolerated,
                    });
                }
            }
            let is_forced = settings.always || job.prerequisites.iter().any(|it| updated.contains(&it.name));
            let mut flags = JobFlags::empty();
            flags.set(JobFlags::ALWAYS, is_forced || job.flags.contains(Flags::ALWAYS));
            flags.set(JobFlags::LINKED, job.flags.contains(Flags::LINKED));
            flags.set(JobFlags::ORDER_ONLY, job.flags.contains(Flags::ORDER_ONLY));
            let mut targets: Vec<_> = self.outputs(job).map(|path| project.name(path)).collect();
            // A depfile that is no target of the rule comes last.
            let owned_count = if job.flags.contains(Flags::VIRTUAL) { 0 } else { job.owned.len() };
            let optional_target = targets.split_off(owned_count).pop();
            FlowJob {
                label: JobName { rule: "knit".into(), name: project.name(self.path(job.owned[0])) },
                targets,
                optional_target,
                needs,
                inputs,
                command: digest(job, &mut text),
                flags,
                ..FlowJob::default()
            }
        };
        Flow {
            jobs: self.jobs.iter().enumerate().map(describe).collect(),
            goals: self.job_index(NameId::BUILD).into_iter().collect(),
            // Only a flow that may grow is known to be complete.
            origin: may_grow.then(|| self.origin(project, settings)).flatten(),
            policy: Policy {
                compares_dates: !settings.hash,
                keeps_going: settings.keep_going,
                guards_writes: false,
                is_untraced: !settings.trace,
                may_grow,
                ..Policy::default()
            },
            scripting: None,
        }
    }

    fn origin(&self, project: &Project, settings: &Settings) -> Option<Origin> {
        let mut origin = self.interpreter.inputs().origin(project, self.knitfile.graph_key(settings)?)?;
        origin.summary = self.goals();
        frame::encode(&self.jobs, &mut origin.details).ok()?;
        Some(origin)
    }

    /// Grows as far as the server wishes.
    pub fn forecast(&mut self, project: &Project, settings: &Settings) -> crate::error::Result<Forecast> {
        let mut may_grow = true;
        loop {
            match project.forecast(self.flow(project, settings, may_grow))? {
                Answer::Given(forecast) => return Ok(forecast),
                Answer::Lacking(names) => may_grow = self.grow(&names),
            }
        }
    }
}

/// `text` is scratch space.
fn digest(job: &Job, text: &mut Vec<u8>) -> Option<Checksum> {
    text.clear();
    for part in std::iter::once(&job.directory).chain(&job.commands) {
        text.extend_from_slice(part);
        text.push(0);
    }
    (!job.commands.is_empty()).then(|| Checksum::of_bytes(text))
}
