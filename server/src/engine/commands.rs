//! The requests that run no job: `lshow`, `lforget`, `lfreeze` and `lmake --clean`.

use lmake_proto::Name;
use lmake_proto::event::Line;
use lmake_proto::report::Question;
use lmake_proto::request::{Action, Forget, Freeze, Reply};

use super::Engine;
use crate::client::Client;
use crate::graph::{FileId, State};
use crate::query::Finding;
use crate::record::amend;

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
        if !files.iter().all(|&file| self.planner.resolve(&mut self.graph, &self.disk, file)) {
            return self.deferred.push((client, action));
        }

        // It has the commands of scripts.
        if !self.disk.lists_sources() && matches!(action, Action::Show { question: Question::Command, .. }) {
            self.resident_graph();
        }
        let mut errors = Vec::new();
        match action {
            Action::Show { question: question @ (Question::Compilations | Question::Drawing), .. } => {
                match self.query().show_flow(question, &files) {
                    Ok(report) => client.send(&Reply::Report(report)),
                    Err(faults) => errors = faults,
                }
            }
            Action::Show { question, .. } => {
                for file in files {
                    match self.query().show(question, file, Finding::default()) {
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
            Action::Freeze { change: Freeze::List, only } => client.send(&self.planner.list_frozen(only)),
            Action::Freeze { change, only } => errors.extend(
                self.planner.change_frozen(&mut self.graph, &mut self.disk, &change, only, &files).err(),
            ),
            Action::Complete(prefix) => {
                client.send(&Reply::Completions(self.planner.target_names(&self.graph, &prefix)))
            }
            Action::Records => match self.query().records() {
                Some(records) => client.send(&Reply::Records(records)),
                None => return self.deferred.push((client, action)),
            },
            Action::Build { ref options, .. } | Action::Flow { ref options, .. } => {
                let jobs = match &action {
                    Action::Flow { flow, .. } => {
                        let followed = self.admit_graph(&client, flow.clone(), &options.scripts.goals);
                        let Some((explicit, goals)) = followed else { return };
                        Some(explicit.needed_jobs(&self.graph, &goals))
                    }
                    _ => None,
                };
                return match self.clean(&client, &files, jobs, options.dry_run) {
                    Some(exit) => client.send(&Reply::Exit(exit)),
                    None => self.deferred.push((client, action)),
                };
            }
            Action::Forecast(_) | Action::Resident { .. } => {}
        }
        client.send(&Reply::Exit(client.tell_errors(errors)));
    }

    fn forget(&mut self, file: FileId) -> Result<(), Vec<Line>> {
        let Some(job) = self.planner.job_of(&self.graph, file) else {
            return Err(self.planner.no_job(&mut self.graph, &self.disk, file));
        };
        if self.exec.runs.contains_key(&job) {
            return Err(vec![
                Line::new("the job of ")
                    .file(self.graph.files.name(file))
                    .text(" is running; try again after it"),
            ]);
        }
        amend::forget(&mut self.graph, job);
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
            if self.graph.jobs[job].record.state == State::Succeeded
                && self.planner.has_new_resources(&self.graph, job)
            {
                self.graph.invalidate_job(job);
                self.graph.jobs.edit(job).state = State::Forgotten;
            }
        }
    }
}
