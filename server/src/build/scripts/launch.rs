//! Gets the disk ready for a script, and says what its run takes.

use std::io::{self, Write};
use std::rc::Rc;

use lmake_proto::checksum::Checksum;
use lmake_proto::event::Line;
use lmake_proto::flow::JobFlags;
use lmake_proto::job::{Command, JobSpec, Tracing, TrackOutside};
use lmake_proto::path::{self, as_bytes, as_path};
use lmake_proto::plain::drop_posix_shell;
use lmake_proto::removal::{Made, Proof, Quarantine, create_target};
use lmake_proto::script::{Depfile, Script};
use lmake_proto::stamp::Status;
use nix::libc::SIGINT;

use crate::build::staleness::Pending;
use crate::build::walk::Walk;
use crate::exec::scheduler::{Demand, Lane};
use crate::graph::{FileId, FileMarks, JobId, State};
use crate::plan::Plan;
use crate::planner::explicit::{Definition, ExplicitGraph};
use crate::record::Start;

use crate::sealed::digest;

/// Each run may find one more file that was read too early, but not for ever.
const MAX_RUNS: u32 = 100;

fn cannot(what: &str, name: &[u8], error: &io::Error) -> Vec<Line> {
    vec![Line::new(format!("cannot {what} ")).file(name).text(format!(": {error}"))]
}

impl Walk<'_> {
    pub(in crate::build) fn script_demand(
        &self,
        explicit: &ExplicitGraph,
        job: JobId,
    ) -> Result<Demand, Vec<Line>> {
        if self.build.attempts.get(&job).is_some_and(|attempts| attempts.runs >= MAX_RUNS) {
            return Err(vec![Line::new(format!("it is still out of date after {MAX_RUNS} runs"))]);
        }
        let Definition { plan, flags, .. } = &explicit[explicit.indexes[&job]];
        let pool = plan.script.as_ref().and_then(|script| script.pool).zip(explicit.scripting.as_ref());
        let pool =
            pool.map(|(pool, scripting)| &scripting.pools[pool as usize]).filter(|(_, width)| *width > 0);
        // Each client has its own terminal, and a job that waits for this build may fill any pool.
        let is_own = flags.contains(JobFlags::CONSOLE) || self.build.scripts.is_nested;
        let owner = is_own.then_some(self.build.client.id);
        let demand = match plan.settings.backend.as_ref().filter(|_| !self.build.options.local) {
            Some(backend) => Demand::remote(&[], backend).map_err(|cause| vec![Line::new(cause)])?,
            None => Demand::default(),
        };
        Ok(demand.in_lane(pool.map(|(name, width)| Lane { id: digest(&(name, owner)), width: *width })))
    }

    /// What the job makes on the way is no source, and so counts in no listing.
    fn note_built(&mut self, name: &[u8]) {
        let file = self.graph.files.intern(name);
        self.disk.set_built(self.graph, file, true);
    }

    pub(in crate::build) fn make_directories(&mut self, definition: &Definition) -> Result<(), Vec<Line>> {
        let script = definition.plan.script.as_deref();
        let depfile = script.and_then(|script| match &script.depfile {
            Some(Depfile::Consumed(name)) => Some(name.to_vec()),
            _ => None,
        });
        let response_file =
            script.and_then(|script| script.response_file.as_ref()).map(|file| file.0.to_vec());
        let targets = definition.targets.iter().map(|&file| self.graph.files.name(file).to_vec());
        let mut last = &[][..];
        for name in &targets.chain(depfile).chain(response_file).collect::<Vec<_>>() {
            let directory = path::parent(name);
            if std::mem::replace(&mut last, directory) == directory {
                continue;
            }
            let missing: Vec<_> = path::ancestors(directory).take_while(|it| !as_path(it).is_dir()).collect();
            if !missing.is_empty() {
                lmake_autodep::make_directory(as_path(directory), Some(self.build.umask))
                    .map_err(|error| cannot("make the directory", directory, &error))?;
            }
            missing.into_iter().for_each(|made| self.note_built(made));
        }
        Ok(())
    }

    /// Whether it was made from nothing by a job, and then changed by someone else.
    fn is_altered(&self, job: JobId, file: FileId) -> bool {
        let (record, found) = (&self.graph.jobs[job].record, &self.graph.files[file].record);
        let is_on_record = !matches!(record.state, State::Started | State::Killed)
            && record.target(file).is_some_and(|left| left.content != found.content);
        // A hard link changes with the file that it was made from.
        let is_shared =
            || Status::of(as_path(self.graph.files.name(file))).is_none_or(|it| it.has_other_names);
        is_on_record
            && found.content != Checksum::ABSENT
            && found.made.is_some_and(|(_, left)| left != found.content && left != Checksum::ABSENT)
            && !found.marks.contains(FileMarks::DOUBTED)
            && !is_shared()
    }

    /// Moves the altered targets to the quarantine: they may be someone's experiment. The others stay in place.
    pub(in crate::build) fn save_altered_targets(
        &mut self,
        definition: &Definition,
    ) -> Result<Result<(), Vec<Line>>, Pending> {
        let settings = &definition.plan.settings;
        let is_guarded =
            settings.policy.guards_targets && !settings.is_generator && !self.build.options.manual_ok;
        let Some(scripting) = settings.scripting.as_ref().filter(|_| is_guarded) else { return Ok(Ok(())) };
        for &file in definition.promised() {
            self.observe(file)?;
            if !self.is_altered(definition.job, file) {
                continue;
            }
            let (name, quarantine) =
                (self.graph.files.name(file), Quarantine(as_path(&scripting.quarantine).into()));
            match quarantine.clear(as_path(name), as_path(name), Proof::None) {
                Ok(Some(place)) => self.build.client.notify(
                    Line::default()
                        .file(name)
                        .text(" was altered since it was built: moved to ")
                        .file(as_bytes(&place)),
                ),
                Ok(None) => {}
                Err(error) => return Ok(Err(cannot("save the altered", name, &error))),
            }
            self.disk.mark_dirty(self.graph, vec![file]);
        }
        Ok(Ok(()))
    }

    /// Gives the proof with which to remove it.
    fn write_response_file(&mut self, script: &Script) -> Result<Option<Made>, Vec<Line>> {
        if let Some(Depfile::Consumed(name)) = &script.depfile {
            self.note_built(name);
        }
        let Some((name, content)) = script.response_file.as_deref() else { return Ok(None) };
        self.note_built(name);
        create_target(as_path(name))
            .and_then(|mut file| file.write_all(content))
            .map_err(|error| cannot("write", name, &error))?;
        let status = Status::of(as_path(name)).filter(|_| !self.build.options.scripts.keeps_response_files);
        Ok(status.map(|status| Made { stamp: status.stamp, content: Checksum::UNKNOWN }))
    }

    /// Completes `start`. `Err` is why the script cannot run.
    pub(in crate::build) fn prepare_script(
        &mut self,
        definition: &Definition,
        start: &mut Start,
    ) -> Result<Result<(), Vec<Line>>, Pending> {
        let Some(script) = &definition.plan.script else { return Ok(Ok(())) };
        if let Err(lines) =
            self.save_altered_targets(definition)?.and_then(|()| self.make_directories(definition))
        {
            return Ok(Err(lines));
        }
        for file in definition.plan.dep_files() {
            let date = self.disk.date_digest(self.graph, file);
            start.dates.push(self.await_hash(date)?);
        }
        let options = &self.build.options.scripts;
        (start.ignored_directories, start.keeps_depfile) =
            (Rc::from(&options.ignored_directories[..]), options.keeps_depfiles);
        start.search_path = Some(self.build.passes.search_path.clone());
        Ok(self.write_response_file(script).map(|made| start.response_file = made))
    }

    /// Completes `base`.
    pub(in crate::build) fn script_spec(
        &self,
        plan: &Plan,
        script: &Script,
        start: &Start,
        base: JobSpec,
    ) -> JobSpec {
        let mut command = Command {
            arguments: vec!["/bin/sh".into()],
            script: Some(script.text.clone()),
            ..Command::default()
        };
        let mut environment = self.build.environment.to_vec();
        drop_posix_shell(
            &mut command,
            &mut environment,
            &self.planner.installation.root,
            &self.build.programs,
        );
        let directories = plan.settings.scripting.iter().flat_map(|it| &it.source_directories);
        let targets = start.targets.named().map(|(_, name)| name).filter(|name| path::is_canonical(name));
        JobSpec {
            command,
            environment,
            tracing: Tracing {
                track_outside: TrackOutside::WithWrites,
                track_listings: true,
                ..Tracing::default()
            },
            source_directories: directories.map(|(directory, _)| directory.clone()).collect(),
            expected: targets.cloned().collect(),
            merges_output: true,
            spares_stragglers: true,
            kill_signals: vec![SIGINT],
            ..base
        }
    }
}
