//! Builds one of CMake's checks: a tiny project in a fresh folder, which CMake deletes at once.
//!
//! Nothing that a server or a trace could learn there would ever be used, so jobs just run, one at a time.

mod plan;
mod shell;

use std::collections::VecDeque;
use std::path::Path;

use lmake_proto::depfile::canonical;

use self::plan::Plan;
use self::shell::Command;
use super::arguments::Arguments;
use super::fault::Fault;
use super::folder::STATE;
use super::manifest::{Manifest, NodeId};
use super::report::{Details, INTERRUPTED, Reporter, Stop};
use super::{log, message};

pub fn is_check_folder() -> bool {
    let is_below = |folder: &Path| folder.ancestors().skip(1).any(|above| above.ends_with("CMakeFiles"));
    std::env::current_dir().is_ok_and(|folder| is_below(&folder))
        && !log::has_entries(b"")
        && !Path::new(STATE).exists()
}

/// Prints the manifest's warnings too. Gives the exit code.
pub fn build(arguments: &Arguments, mut manifest: Manifest) -> Result<u8, Fault> {
    shell::catch_signals();
    let reporter_for = |manifest: &Manifest| {
        manifest.warnings.iter().for_each(message::to_stderr);
        Reporter::new(arguments, 1, &manifest.variable("builddir"))
    };
    let mut reporter = reporter_for(&manifest);
    let itself = manifest.find(&canonical(&arguments.file));
    if let Some(itself) = itself.filter(|&node| manifest.node(node).maker.is_some()) {
        let stop = run(arguments, &mut manifest, vec![itself], &mut reporter)
            .unwrap_or_else(|fault| Some(Stop::error(fault.text())));
        if stop.is_some() || reporter.has_started_any() {
            reporter.conclude_regeneration(stop, &arguments.file)?;
            if arguments.is_dry {
                return Ok(0);
            }
            manifest = Manifest::load(&arguments.file, arguments.phony_cycle_is_error, &|_| ())?;
            reporter = reporter_for(&manifest);
        }
    }
    let goals = manifest.goals(&arguments.words, &|_| None)?;
    let stop = run(arguments, &mut manifest, goals, &mut reporter)?;
    Ok(reporter.conclude(stop))
}

/// A `Fault` is one that keeps the build from starting, or that ninja does not survive either.
fn run(
    arguments: &Arguments,
    manifest: &mut Manifest,
    goals: Vec<NodeId>,
    reporter: &mut Reporter,
) -> Result<Option<Stop>, Fault> {
    let mut plan = Plan::new(manifest, goals)?;
    // A dry run starts all that is ready, as in ninja, where that decides the order of its lines.
    let capacity = if arguments.is_dry { usize::MAX } else { 1 };
    let mut started = VecDeque::new();
    loop {
        reporter.status.set_remaining(plan.remaining_jobs(), 0, 0);
        while started.len() < capacity
            && !reporter.should_stop()
            && let Some(id) = plan.take_ready()
        {
            if !plan.is_job(manifest, id) {
                plan.finish(manifest, id)?;
                continue;
            }
            if arguments.explains {
                plan.reasons(manifest, id).into_iter().for_each(|reason| reporter.explain(id, reason));
            }
            let command = Command::of(manifest, id)?;
            let details = Details::of(manifest, id, &command.line, &command.response_content)?;
            reporter.started(id, details.clone(), command.line.clone(), None);
            started.push_back((id, command, details));
        }
        let Some((id, command, details)) = started.pop_front() else { return Ok(None) };
        let ran = if arguments.is_dry {
            shell::Ran::default()
        } else {
            reporter.status.flush();
            match command.run(&details, arguments) {
                Ok(ran) => ran,
                Err(fault) => {
                    fault.print();
                    return Ok(Some(Stop::error("")));
                }
            }
        };
        if ran.exit_code == i32::from(INTERRUPTED) {
            return Ok(Some(Stop::interrupted()));
        }
        reporter.finished(id, ran.exit_code, &ran.output, Some(&ran.depfile_inputs));
        if ran.exit_code != 0 {
            plan.fail();
        } else if let Err(fault) = plan.finish(manifest, id) {
            return Ok(Some(Stop::error(fault.text())));
        }
    }
}
