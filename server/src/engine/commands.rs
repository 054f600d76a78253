//! The requests that run no job: `lshow`, `lforget`, `lfreeze` and `lmake --clean`.

use bstr::BString;
use lmake_proto::Name;
use lmake_proto::event::{JobName, Line};
use lmake_proto::report::Question;
use lmake_proto::request::{Action, Exit, Forget, Freeze, FrozenKind, Reply};

use super::{Client, Engine};
use crate::frozen::{Frozen, FrozenJob};
use crate::graph::{FileId, FileMarks, FileState, JobId, State};
use crate::text::{to_bytes, to_text};

fn named_files(action: &Action) -> &[Name] {
    match action {
        Action::Show { files, .. }
        | Action::Build { targets: files, .. }
        | Action::Forget(Forget::Targets(files))
        | Action::Freeze { change: Freeze::Add(files) | Freeze::Delete(files), .. } => files,
        _ => &[],
    }
}

impl Client {
    /// Gives the exit code that goes with them.
    pub(super) fn tell_errors(&self, errors: Vec<Vec<Line>>) -> Exit {
        let exit = if errors.is_empty() { Exit::Success } else { Exit::Failure };
        errors.into_iter().for_each(|lines| self.send(&Reply::Error(lines)));
        exit
    }
}

impl Engine {
    pub(super) fn resume_commands(&mut self) {
        for (client, action) in std::mem::take(&mut self.put_off) {
            self.catch_up();
            self.serve_command(client, action);
        }
    }

    /// It is put off if it has to wait for Python, or for a hash.
    pub(super) fn serve_command(&mut self, client: Client, action: Action) {
        let files: Vec<_> = named_files(&action).iter().map(|name| self.graph.files.intern(name)).collect();
        if !files.iter().all(|&file| self.resolve(file)) {
            return self.put_off.push((client, action));
        }
        let is_why = matches!(action, Action::Show { question: Question::Why, .. });
        if is_why && !files.iter().all(|&file| self.can_tell_why(file)) {
            return self.put_off.push((client, action));
        }
        let mut errors = Vec::new();
        match action {
            Action::Show { question: question @ (Question::Compilations | Question::Drawing), .. } => {
                match self.show_flow(question, &files) {
                    Ok(report) => client.send(&Reply::Report(report)),
                    Err(faults) => errors = faults,
                }
            }
            Action::Show { question, .. } => {
                for file in files {
                    match self.show(question, file) {
                        Ok(report) => client.send(&Reply::Report(report)),
                        Err(lines) => errors.push(lines),
                    }
                }
            }
            Action::Forget(Forget::Targets(_)) => {
                errors.extend(files.into_iter().filter_map(|file| self.forget(file).err()))
            }
            Action::Forget(Forget::Errors) => self.forget_errors(),
            Action::Forget(Forget::Resources) => self.forget_resources(),
            Action::Freeze { change: Freeze::List, only } => client.send(&self.list_frozen(only)),
            Action::Freeze { change, only } => errors.extend(self.change_frozen(&change, only, &files).err()),
            Action::Complete(prefix) => client.send(&Reply::Completions(self.target_names(&prefix))),
            Action::Records => match self.flow_records() {
                Some(records) => client.send(&Reply::Records(records)),
                None => return self.put_off.push((client, action)),
            },
            Action::Build { ref options, .. } | Action::Flow { ref options, .. } => {
                let flow = if let Action::Flow { flow, .. } = &action { Some(flow) } else { None };
                return match self.clean(&client, &files, flow, options.dry_run) {
                    Some(exit) => client.send(&Reply::Exit(exit)),
                    None => self.put_off.push((client, action)),
                };
            }
            Action::Forecast(_) => {}
        }
        client.send(&Reply::Exit(client.tell_errors(errors)));
    }

    fn forget(&mut self, file: FileId) -> Result<(), Vec<Line>> {
        let Some(job) = self.job_of(file) else { return Err(self.no_job(file)) };
        if self.is_running(job) {
            return Err(vec![
                Line::new("the job of ")
                    .file(self.graph.files.name(file))
                    .text(" is running; try again after it"),
            ]);
        }
        self.graph.invalidate_job(job);
        self.graph.set_deps(job, Box::default());
        let record = self.graph.jobs.edit(job);
        record.static_count = 0;
        // What a crash left behind must still be known for what it is.
        if !matches!(record.state, State::NeverRan | State::Started) {
            record.state = State::Forgotten;
        }
        Ok(())
    }

    fn forget_errors(&mut self) {
        for job in self.graph.jobs.ids() {
            if matches!(self.graph.jobs[job].record.state, State::Failed(_))
                && let State::Failed(failure) = &mut self.graph.jobs.edit(job).state
            {
                failure.transient = true;
            }
        }
    }

    fn forget_resources(&mut self) {
        for job in self.graph.jobs.ids() {
            let record = &self.graph.jobs[job].record;
            let rule = self.rules.of_job(self.graph.jobs.name(job));
            if record.state == State::Succeeded
                && rule.is_some_and(|(rule, _)| rule.resources_digest != record.resources)
            {
                self.graph.invalidate_job(job);
                self.graph.jobs.edit(job).state = State::Forgotten;
            }
        }
    }

    fn list_frozen(&self, only: Option<FrozenKind>) -> Reply {
        let jobs = self.frozen.jobs.iter().filter(|_| only != Some(FrozenKind::File));
        let files = self.frozen.files.iter().filter(|_| only != Some(FrozenKind::Job));
        Reply::Frozen {
            jobs: jobs.map(|job| JobName { rule: job.rule.clone(), name: to_bytes(&job.name) }).collect(),
            files: files.map(|name| to_bytes(name)).collect(),
        }
    }

    fn frozen_job(&self, job: JobId) -> Option<FrozenJob> {
        let (rule, stems) = self.rules.of_job(self.graph.jobs.name(job))?;
        let name = to_text(&rule.job_name(&stems).name).into_owned();
        Some(FrozenJob {
            rule: rule.name.clone(),
            stems: stems.iter().map(|stem| to_text(stem).into()).collect(),
            name,
        })
    }

    /// The user knows what a file holds when they freeze it, so that is no news.
    fn take_as_known(&mut self, file: FileId) {
        if self.observe(file).is_some() {
            self.graph.files.edit(file).marks.insert(FileMarks::ANNOUNCED);
        }
    }

    fn freeze(
        &mut self,
        frozen: &mut Frozen,
        file: FileId,
        only: Option<FrozenKind>,
    ) -> Result<(), Vec<Line>> {
        let name = Name::from(self.graph.files.name(file));
        let job = self.job_of(file).filter(|_| only != Some(FrozenKind::File));
        match job.and_then(|job| Some((job, self.frozen_job(job)?))) {
            Some((job, mark)) => {
                frozen.jobs.insert(mark);
                let targets = self.graph.jobs[job].record.targets.clone();
                targets.iter().for_each(|target| self.take_as_known(target.file));
            }
            None if only == Some(FrozenKind::Job) => return Err(self.no_job(file)),
            None if self.graph.files[file].is_source() => {
                return Err(vec![
                    Line::default().file(&name).text(" is a source already, so there is nothing to freeze"),
                ]);
            }
            None if !lmake_proto::path::is_canonical(&name) => return Err(self.no_job(file)),
            None => drop(frozen.files.insert(to_text(&name).into())),
        }
        self.take_as_known(file);
        Ok(())
    }

    fn thaw(&self, frozen: &mut Frozen, file: FileId, only: Option<FrozenKind>) -> Result<(), Vec<Line>> {
        let name = to_text(self.graph.files.name(file));
        let job_count = frozen.jobs.len();
        if only != Some(FrozenKind::File) {
            let maker = self.job_of(file).and_then(|job| self.frozen_job(job));
            frozen.jobs.retain(|job| Some(job) != maker.as_ref() && job.name != name);
        }
        if (only != Some(FrozenKind::Job) && frozen.files.remove(&*name)) || frozen.jobs.len() < job_count {
            return Ok(());
        }
        Err(vec![
            Line::default().file(self.graph.files.name(file)).text(" is not frozen"),
            Line::new("  consider : lfreeze --list"),
        ])
    }

    /// All or nothing.
    fn change_frozen(
        &mut self,
        change: &Freeze,
        only: Option<FrozenKind>,
        files: &[FileId],
    ) -> Result<(), Vec<Line>> {
        let mut frozen = self.frozen.clone();
        match change {
            Freeze::Add(_) => files.iter().try_for_each(|&file| self.freeze(&mut frozen, file, only))?,
            Freeze::Delete(_) => files.iter().try_for_each(|&file| self.thaw(&mut frozen, file, only))?,
            Freeze::DeleteAll => {
                frozen.jobs.retain(|_| only == Some(FrozenKind::File));
                frozen.files.retain(|_| only == Some(FrozenKind::Job));
            }
            Freeze::List => {}
        }
        frozen.save().map_err(|error| vec![Line::new(format!("cannot write LMAKE/frozen: {error}"))])?;
        self.mark_frozen(false);
        self.frozen = frozen;
        self.mark_frozen(true);
        self.forget_resolutions();
        Ok(())
    }

    pub(super) fn mark_frozen(&mut self, is_frozen: bool) {
        for name in &self.frozen.files {
            let file = self.graph.files.intern(&to_bytes(name));
            self.graph.files[file].state.set(FileState::FROZEN, is_frozen);
        }
        for mark in &self.frozen.jobs {
            let stems: Vec<BString> = mark.stems.iter().map(|stem| to_bytes(stem)).collect();
            if let Some(rule) = self.rules.rules.iter().find(|rule| rule.name == mark.rule) {
                let job = self.graph.jobs.intern(&rule.job_key(&stems));
                self.graph.jobs[job].frozen = is_frozen;
            }
        }
    }
}
