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


impl Engine {
    pub(super) fn resume_commands(&mut self) {
        for (client, action) in std::mem::take(&mut self.deferred) {
            self.catch_up();
            self.serve_command(client, action);
        }
    }

    /// It is put off if it has to wait for Python, or for a hash.
    pub(super) fn serve_command(&mut self, client: Client, action: Action) {
        let files: Vec<_> = named_files(&action).iter().map(|name| self.graph.files.intern(name)).collect();
        if !files.iter().all(|&file| self.resolve(file)) {
            return self.deferred.push((client, action));
        }
        let is_why = matches!(action, Action::Show { question: Question::Why, .. });
        if is_why && !files.iter().all(|&file| self.can_tell_why(file)) {
            return self.deferred.push((client, action));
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
                None => return self.deferred.push((client, action)),
            },
            Action::Build { ref options, .. } | Action::Flow { ref options, .. } => {
                let flow = if let Action::Flow { flow, .. } = &action { Some(flow) } else { None };
                return match self.clean(&client, &files, flow, options.dry_run) {
                    Some(exit) => client.send(&Reply::Exit(exit)),
                    None => self.deferred.push((client, action)),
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







}
