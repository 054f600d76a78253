//! Follows the directives of one file, for real or as a dry run.

use std::io::ErrorKind;

use bstr::{BString, ByteSlice};
use lmake_proto::flow::Outcome;
use lmake_proto::job::Ending;
use lmake_proto::path::{as_bytes, as_path};

use super::condition::{self, World};
use super::directive::{Directive, Value, When};
use super::report::Report;
use super::rules::{Command, Rule};
use super::settings::Settings;
use super::source::Source;
use super::world::Disk;
use super::{Failure, Fault};
use crate::flow::{ClientRun, Program};
use crate::latex::rerun::Lists;
use crate::latex::{self, log};
use crate::project::Project;

pub struct Run<'a, 'pool> {
    source: &'a Source,
    settings: &'a Settings,
    report: Report<'a>,
    disk: Disk<'a, 'pool>,
    lists: Lists,
    is_halted: bool,
    /// A condition said no as a file had changed, so the next call may get a yes.
    has_put_off: bool,
}

/// Where TeX's option says to write, from the working directory.
fn output_directory(command: &Command) -> &[u8] {
    let given = command.iter().rev().find_map(|word| word.split_once_str("-output-directory="));
    given.map_or(b".", |(_, directory)| directory)
}

impl<'a, 'pool> Run<'a, 'pool> {
    /// With no `engine`, it is a dry run.
    pub fn new(
        source: &'a Source,
        settings: &'a Settings,
        report: Report<'a>,
        engine: Option<(&'a Project, &'a mut ClientRun<'pool>)>,
    ) -> Self {
        let disk = Disk::new(source, &settings.conduct, engine);
        let lists = Lists::default();
        Self { source, settings, report, disk, lists, is_halted: false, has_put_off: false }
    }

    pub fn finish(mut self) -> Result<Outcome, Failure> {
        self.report.processing(self.source);
        for directive in self.directives()? {
            self.follow(&directive).map_err(|failure| failure.at(&directive.origin))?;
        }
        let Some((_, client_run)) = &self.disk.engine else { return Ok(Outcome::Done) };
        self.disk.changes.save()?;
        if !self.settings.is_verbose {
            self.report.print("\n");
        }
        Ok(if self.has_put_off || self.lists.call_for_rerun(client_run) {
            Outcome::Unsettled
        } else {
            Outcome::Done
        })
    }

    fn directives(&mut self) -> Result<Vec<Directive>, Failure> {
        let file = crate::escape::printable_path(&self.source.file);
        match self.disk.read(&self.source.file) {
            Ok(text) => Ok(self.source.directives(&text, &self.settings.conduct)?),
            Err(error) if error.kind() == ErrorKind::NotFound => Err(Failure::Absent(format!(
                "Could not find the file {file}. A project names its files in full, from its working directory."
            ))),
            Err(error) => Err(format!("Cannot read {file}: {error}.").into()),
        }
    }

    fn follow(&mut self, directive: &Directive) -> Result<(), Failure> {
        if self.is_halted {
            return Ok(());
        }
        let rule = Rule::find(&directive.rule, &self.settings.conduct.rule_directories, &mut self.disk)?;
        rule.check(&directive.parameters)?;
        let items = directive.files.iter().map(|item| Some(item.as_slice()));
        for item in items.chain(directive.files.is_empty().then_some(None)) {
            match self.disk.engine {
                Some(_) => self.repeat(rule, directive, item)?,
                None => self.dry_run(rule, directive, item)?,
            }
        }
        Ok(())
    }

    fn dry_run(&mut self, rule: &Rule, directive: &Directive, item: Option<&[u8]>) -> Result<(), Fault> {
        let (directory, conditional) = (&self.source.directory, directive.conditional.as_ref());
        if rule.halts() {
            self.report.dry_run(rule, None, directory, conditional);
            self.is_halted = conditional.is_none();
        }
        for command in self.commands(rule, directive, item)? {
            self.report.dry_run(rule, Some(&command), directory, conditional);
        }
        Ok(())
    }

    fn repeat(&mut self, rule: &Rule, directive: &Directive, item: Option<&[u8]>) -> Result<(), Failure> {
        let mut runs = 0;
        while !self.is_halted && self.is_due(directive, runs)? {
            runs += 1;
            if rule.halts() {
                self.report.begin(rule, None, &self.source.directory, self.settings.is_verbose);
                self.report.end(b"", "SUCCESS", self.settings.is_verbose);
                self.is_halted = true;
            }
            for command in self.commands(rule, directive, item)? {
                self.execute(rule, command)?;
            }
        }
        Ok(())
    }

    /// Whether the directive runs once more.
    fn is_due(&mut self, directive: &Directive, runs: u32) -> Result<bool, Fault> {
        let Some((when, condition)) = &directive.conditional else { return Ok(runs == 0) };
        let wanted = match when {
            When::If | When::Unless if runs > 0 => return Ok(false),
            When::While | When::Until if runs >= self.settings.conduct.max_loops => return Ok(false),
            When::Until if runs == 0 => return Ok(true),
            When::If | When::While => true,
            When::Unless | When::Until => false,
        };
        self.disk.saw_change = false;
        let is_due = condition::holds(condition, &mut self.disk)? == wanted;
        self.has_put_off |= !is_due && self.disk.saw_change;
        Ok(is_due)
    }

    fn commands(
        &mut self,
        rule: &Rule,
        directive: &Directive,
        item: Option<&[u8]>,
    ) -> Result<Vec<Command>, Fault> {
        let mut parameters = directive.parameters.clone();
        for (name, value) in &mut parameters {
            if let ("options", Value::List(options), false) =
                (name.as_str(), value, self.settings.conduct.is_safe)
            {
                for option in options {
                    *option = condition::interpolate(option, &mut self.disk)?;
                }
            }
        }
        rule.commands(&parameters, item, &mut self.disk)
    }

    fn execute(&mut self, rule: &Rule, command: Command) -> Result<(), Failure> {
        let Some((project, client_run)) = &mut self.disk.engine else { return Ok(()) };
        let (is_verbose, timeout) = (self.settings.is_verbose, self.settings.conduct.timeout);
        let name: BString = command.first().cloned().unwrap_or_default();
        let directory = project.name(as_bytes(&self.source.directory));
        let output = self.source.directory.join(as_path(output_directory(&command)));
        self.lists.look_in(&client_run.path(&project.name(as_bytes(&output))));
        self.report.begin(rule, Some(&command), &self.source.directory, is_verbose);
        let ran = client_run.execute(Program {
            is_captured: !(is_verbose && self.report.can_share_terminal()),
            timeout,
            ..latex::program(command, None, directory.clone())
        });
        self.lists.note_run(client_run);
        let failed =
            |cause| Failure::Program { cause, explanation: log::explain_failure(client_run, &directory) };
        let result = match ran.ending {
            Ending::Exited(0) => Ok(()),
            Ending::Exited(code) => Err(failed(format!("{name} exited with code {code}."))),
            Ending::Signaled(signal) => Err(failed(format!("{name} was ended by signal {signal}."))),
            Ending::Killed => Err(Failure::Interrupted),
            Ending::TimedOut => {
                let limit = timeout.unwrap_or_default().as_millis();
                Err(format!("{name} reached the timeout of {limit} ms. Give it longer with --timeout.")
                    .into())
            }
            Ending::DepsOutOfDate => Err(format!("{name} read a file that is out of date.").into()),
            Ending::Broken(cause) => Err(format!("Could not run {name}: {cause}.").into()),
        };
        let word = match &result {
            Ok(()) => "SUCCESS",
            Err(Failure::Program { .. }) => "FAILURE",
            Err(_) => "ERROR",
        };
        self.report.end(&[&ran.stdout[..], &ran.stderr].concat(), word, is_verbose);
        result
    }
}
