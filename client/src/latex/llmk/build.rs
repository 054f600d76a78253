//! Hands the documents to the engine, and runs the sequence of each that is stale.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, PoisonError};

use bstr::BString;
use lmake_proto::flow::{JobIndex, Outcome};
use lmake_proto::job::Ending;
use lmake_proto::request::Exit;

use super::document::Document;
use super::sequence::{self, Manner, Stop};
use crate::error::{Error, Result};
use crate::escape::printable;
use crate::flow::{Answer, ClientRun, JobHandler};
use crate::latex;
use crate::session::Session;

pub struct Failure {
    pub headline: String,
    /// From TeX's log.
    pub explanation: Vec<BString>,
}

struct Builder<'a> {
    documents: Vec<&'a Document>,
    manner: &'a Manner<'a>,
    has_run: Vec<AtomicBool>,
    failures: Mutex<Vec<Failure>>,
}

pub fn build<'a>(
    documents: impl IntoIterator<Item = &'a Document>,
    manner: &Manner,
    is_forced: bool,
    session: &mut Session,
) -> Result<(Exit, Vec<Failure>)> {
    let name = |document: &Document| manner.project.name(&document.source);
    let mut seen = HashSet::new();
    let documents: Vec<_> = documents.into_iter().filter(|document| seen.insert(name(document))).collect();
    let settings: Vec<_> = documents.iter().map(|document| settings(document, manner.is_silent)).collect();
    let mut flow = latex::flow(documents.iter().enumerate().map(|(index, document)| {
        // Two that write the same files must not run together.
        let namesake = documents[..index].iter().rposition(|earlier| earlier.base == document.base);
        let needs = namesake.into_iter().map(|index| index as JobIndex).collect();
        latex::Document { tool: "llmk", name: name(document), settings: &settings[index], needs, is_forced }
    }));
    flow.policy.keeps_going = session.console.is_some();
    session.options.max_jobs.get_or_insert(1);
    let has_run = documents.iter().map(|_| AtomicBool::new(false)).collect();
    let builder = Builder { documents, manner, has_run, failures: Mutex::default() };
    let Answer::Given(exit) = manner.project.build(flow, session, &builder)? else {
        return Err(Error::failure("the server gave no answer").hint("run the command again"));
    };
    for (document, has_run) in builder.documents.iter().zip(builder.has_run) {
        if exit == Exit::Success && !has_run.into_inner() {
            manner.messages.info(format!("\"{}\" is up to date", printable(&document.source)));
        }
    }
    Ok((exit, builder.failures.into_inner().unwrap_or_else(PoisonError::into_inner)))
}

/// All that decides what runs.
fn settings(document: &Document, is_silent: bool) -> Vec<u8> {
    // The redirection that `--silent` appends overrides a command's own.
    let is_diverted =
        is_silent && document.steps().flat_map(|step| &step.line).any(|line| line.contains(&b'>'));
    format!("{:?} {} {is_diverted}", document.chains, document.max_repeat).into_bytes()
}

impl JobHandler for Builder<'_> {
    fn run(&self, index: JobIndex, run: &mut ClientRun) -> Outcome {
        self.has_run[index as usize].store(true, Ordering::Relaxed);
        let Stop { line, ending } = match sequence::run(self.documents[index as usize], self.manner, run) {
            Ok(outcome) => return outcome,
            Err(stop) => stop,
        };
        let cause = match ending {
            Ending::Exited(code) => format!("exit code: {code}"),
            Ending::Signaled(signal) => format!("exit code: {}", 128 + signal),
            Ending::Broken(cause) => cause,
            Ending::TimedOut => "timed out".into(),
            Ending::DepsOutOfDate => "a file that it read is out of date".into(),
            Ending::Killed => return Outcome::Failed("interrupted".into()),
        };
        let headline = format!("Fail running {} ({cause})", printable(&line));
        let explanation = latex::log::explain_failure(run, b"");
        let message = explanation.iter().fold(headline.clone(), |message, line| format!("{message}\n{line}"));
        self.failures.lock().unwrap_or_else(PoisonError::into_inner).push(Failure { headline, explanation });
        Outcome::Failed(message)
    }
}
