//! llmk's loop over the programs of one document, for real or as a dry run.

use std::collections::HashMap;
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use bstr::BString;
use lmake_proto::Name;
use lmake_proto::flow::Outcome;
use lmake_proto::job::Ending;
use lmake_proto::path::as_path;
use lmake_proto::stamp::{Moment, Status};

use super::document::{Document, Step};
use super::messages::{self, Messages};
use crate::escape::printable;
use crate::flow::{ClientRun, Program};
use crate::latex;
use crate::latex::rerun::Lists;
use crate::project::Project;

/// A little more than the coarsest tick of a file system.
const LONGEST_TICK: Duration = Duration::from_millis(2100);

pub struct Manner<'a> {
    pub project: &'a Project,
    pub messages: &'a Messages,
    pub is_silent: bool,
    /// Several documents share the terminal, so what a program prints is shown once it has ended.
    pub is_captured: bool,
}

/// The command that stopped a sequence.
pub struct Stop {
    pub line: BString,
    pub ending: Ending,
}

fn announce(document: &Document, messages: &Messages) {
    messages.info(format!("Beginning a sequence for \"{}\"", printable(&document.source)));
}

pub fn dry_run(document: &Document, messages: &Messages) {
    announce(document, messages);
    for chain in &document.chains {
        for (index, step) in chain.iter().enumerate() {
            let Some(line) = step.line_or_warn(messages) else { break };
            messages::write(io::stdout(), &[b"Dry running: ", line, b"\n"]);
            let postprocess = if index > 0 { "as postprocess; " } else { "" };
            let rerun = if step.aux_file.is_some() { "possibly with rerunning; " } else { "" };
            let state = if step.is_target_generated { "has been generated" } else { "exists" };
            let target = printable(&step.target);
            messages.info(format!("<-- {postprocess}{rerun}if the target file \"{target}\" {state}"));
        }
    }
}

pub fn run(document: &Document, manner: &Manner, run: &mut ClientRun) -> Result<Outcome, Stop> {
    announce(document, manner.messages);
    let files = document.steps().flat_map(Step::generated_files);
    let at_start = files.map(|file| (file, settled_status(file))).collect();
    let mut lists = Lists::default();
    lists.look_in(&run.path(document.output_directory.as_ref().map_or(b".", |name| name.as_slice())));
    let mut sequence = Sequence { manner, run, at_start, lists, max_repeat: document.max_repeat };
    for chain in &document.chains {
        for step in chain {
            let Some(line) = step.line_or_warn(manner.messages) else { break };
            if !sequence.has_target(step) {
                break;
            }
            sequence.repeat(step, line)?;
        }
    }
    Ok(if sequence.lists.call_for_rerun(sequence.run) { Outcome::Unsettled } else { Outcome::Done })
}

/// Waits until the clock has left the tick of the file's last change, so that the next write will show.
fn settled_status(file: &[u8]) -> Option<Status> {
    let (status, start) = (Status::following_links(as_path(file))?, Instant::now());
    while !status.is_settled(Moment::file_clock()) && start.elapsed() < LONGEST_TICK {
        thread::sleep(Duration::from_millis(1));
    }
    Some(status)
}

struct Sequence<'a, 'pool> {
    manner: &'a Manner<'a>,
    run: &'a mut ClientRun<'pool>,
    /// What these files were before decides nothing, so the document does not depend on it.
    at_start: HashMap<&'a Name, Option<Status>>,
    lists: Lists,
    max_repeat: i64,
}

impl Sequence<'_, '_> {
    fn is_written(&self, file: &Name) -> bool {
        let now = Status::following_links(as_path(file)).filter(Status::is_file);
        now.is_some() && self.at_start.get(file) != Some(&now)
    }

    fn has_target(&mut self, step: &Step) -> bool {
        let is_there = if step.is_target_generated {
            self.is_written(&step.target)
        } else {
            self.run.depend(&self.manner.project.name(&step.target));
            as_path(&step.target).is_file()
        };
        let verdict = if is_there { "Running" } else { "Skipping" };
        self.manner.messages.debug("run", format_args!("{verdict} {}, for \"{}\"", step.name, step.target));
        is_there
    }

    fn repeat(&mut self, step: &Step, line: &BString) -> Result<(), Stop> {
        let Some(file) = &step.aux_file else { return self.run(line) };
        let read = || as_path(file).is_file().then(|| fs::read(as_path(file)).ok()).flatten();
        let mut before = read();
        for _ in 0..self.max_repeat.max(1) {
            self.run(line)?;
            let after = read();
            let is_filled = after.as_ref().is_some_and(|bytes| bytes.len() as u64 >= step.aux_empty_size);
            let has_news = is_filled && after != before && self.is_written(file);
            let verdict = if has_news { "has changed" } else { "holds nothing new" };
            self.manner.messages.debug("fdb", format_args!("The aux file \"{file}\" {verdict}"));
            if !has_news {
                break;
            }
            before = after;
        }
        Ok(())
    }

    fn run(&mut self, line: &BString) -> Result<(), Stop> {
        let Manner { messages, is_silent, is_captured, .. } = *self.manner;
        messages.info(format!("Running command: {}", printable(line)));
        let script: BString =
            [line.as_slice(), if is_silent { b" >/dev/null 2>&1" } else { b"" }].concat().into();
        let program = latex::program(vec!["/bin/sh".into()], Some(script.clone()), Name::default());
        let ran = self.run.execute(Program { is_captured, ..program });
        self.lists.note_run(self.run);
        // The lock keeps the two halves together.
        let mut stdout = io::stdout().lock();
        messages::write(&mut stdout, &[&ran.stdout]);
        messages::write(io::stderr(), &[&ran.stderr]);
        match ran.ending {
            Ending::Exited(0) => Ok(()),
            ending => Err(Stop { line: script, ending }),
        }
    }
}
