//! A build, as the requests that it takes: one, unless the manifest or a dyndep file is made on the way.

use std::mem::ManuallyDrop;
use std::time::Instant;

use lmake_proto::depfile::canonical;
use lmake_proto::path::{self, as_bytes};
use lmake_proto::request::{BuildOptions, Exit};
use lmake_proto::script::{Goals, ScriptOptions};
use lmake_proto::{Name, frame};

use super::arguments::{Arguments, default_jobs};
use super::deps_log::DepsLog;
use super::evaluation::{Evaluation, Summary, evaluate, graph_key, has_backend};
use super::explain::Explainer;
use super::fault::Fault;
use super::handler::{Handler, Pause};
use super::manifest::NodeId;
use super::metrics::Metrics;
use super::{folder, jobserver, log, message, tools};
use crate::connection;
use crate::flow::Answer;
use crate::inputs::Inputs;
use crate::project::Project;
use crate::session::Session;

const MAX_REGENERATIONS: u32 = 100;
/// Each dyndep file may take a request.
const MAX_REQUESTS: u32 = 10_000;
/// With a batch system, and no `-j`.
const REMOTE_JOBS: u32 = 200;
/// In our state, once a build has run here.
const TRACED_MARKER: &str = "traced";

pub fn default_job_count() -> u32 {
    if has_backend() { REMOTE_JOBS } else { default_jobs() }
}

/// What the engine is asked, whatever the goals.
pub fn options(arguments: &Arguments) -> BuildOptions {
    let token_pipe = jobserver::find(arguments).map(|path| as_bytes(&path).into());

    let scripts = ScriptOptions {
        max_failures: Some(arguments.max_failures),
        max_load: arguments.max_load,
        keeps_response_files: arguments.keeps_response_files,
        keeps_depfiles: arguments.keeps_depfiles,
        is_terse: !arguments.json,
        token_pipe,
        ..ScriptOptions::default()
    };
    BuildOptions {
        dry_run: arguments.is_dry,
        max_jobs: arguments.jobs.or_else(|| scripts.token_pipe.is_none().then(default_job_count)),
        timeline: arguments.trace.is_some(),
        scripts,
        ..BuildOptions::default()
    }
}

struct Build<'a> {
    arguments: &'a Arguments,
    project: Project,
    session: &'a mut Session,
    handler: &'a Handler<'a>,
    metrics: &'a mut Metrics,
    /// The dyndep files that it has brought up to date.
    current: Vec<Name>,
}

impl Build<'_> {
    /// `None` if it takes the manifest to tell what they are.
    fn named_goals(&self) -> Option<Goals> {
        let name = |word: &Name| {
            let word = canonical(word);
            let name = self.project.name(&word);
            // Ninja knows a file by one name only.
            (!word.ends_with(b"^") && (name == word || path::is_absolute(&name) && !path::is_absolute(&word)))
                .then_some(name)
        };
        match &self.arguments.words[..] {
            [] => Some(Goals::Default),
            words => words.iter().map(name).collect::<Option<_>>().map(Goals::Named),
        }
    }

    fn begin(&self, summary: &Summary) {
        if self.session.options.scripts.resumes.is_none() {
            summary.warnings.iter().for_each(message::to_stderr);
        }
        let is_first = !self.arguments.is_dry && !self.project.state.join(TRACED_MARKER).exists();
        if is_first && log::has_entries(&summary.builddir) {
            message::to_stderr(
                "lmake: ninja has built this folder and left no traces, so each job runs once more\n",
            );
        }
        self.handler.keep_logs_in(&summary.builddir);
        if is_first && self.project.create_state().is_ok() {
            // Without it, that line only comes again.
            let _ = self.project.own_state().join(TRACED_MARKER).write("");
        }
    }

    /// `None` if the server has no graph that is current, or if it does not know the goals.
    fn build_resident(&mut self) -> Result<Option<Exit>, Fault> {
        let Session { options, subscription, .. } = &*self.session;
        let needs_manifest = self.arguments.explains
            || folder::is_inside_job()
            || options.scripts.ends_server
            || subscription.is_some()
            || options.clean;
        let is_lmakes_dry_run = options.dry_run && !options.scripts.is_terse;
        let goals = self
            .named_goals()
            .filter(|_| !needs_manifest && !is_lmakes_dry_run && self.project.state.is_dir());
        let Some(goals) = goals else { return Ok(None) };
        self.session.options.scripts.goals = goals;
        let key = graph_key(self.arguments, &self.project);
        let Some(resident) = self.project.resident(key, self.session) else { return Ok(None) };
        self.begin(&frame::decode(&resident.summary).unwrap_or_default());
        Ok(Some(self.project.build_resident(resident, self.session, self.handler)?))
    }

    fn evaluate(&mut self) -> Result<ManuallyDrop<Evaluation>, Fault> {
        let began = Instant::now();
        self.session.inputs = Inputs::default();
        // To free a large manifest piece by piece would only delay the build.
        let evaluation = evaluate(self.arguments, &self.project, &self.session.inputs, &self.current)
            .map(ManuallyDrop::new);
        self.metrics.add(".ninja parse", began);
        evaluation
    }

    fn goal_nodes(&self, Evaluation { manifest, summary, .. }: &Evaluation) -> Result<Vec<NodeId>, Fault> {
        let words = &self.arguments.words;
        // `header.h^` takes what the depfiles have said.
        let deps =
            words.iter().any(|word| word.ends_with(b"^")).then(|| DepsLog::load(&summary.builddir).ok());
        let nodes = tools::goals_with_deps(manifest, &deps.flatten().unwrap_or_default(), words)?;
        let sources: Vec<_> =
            nodes.iter().copied().filter(|&node| manifest.node(node).maker.is_none()).collect();
        manifest.diagnose(&sources).map_or(Ok(nodes), Err)
    }

    fn build_evaluated(&mut self) -> Result<Exit, Fault> {
        let mut evaluation = self.evaluate()?;
        let flow = std::mem::take(&mut evaluation.translation.flow);
        let (goals, fault) = match self.goal_nodes(&evaluation) {
            Ok(_) if self.arguments.words.is_empty() => (Goals::Default, None),
            Ok(nodes) => {
                let makers = nodes.iter().filter_map(|&node| evaluation.manifest.node(node).maker);
                (Goals::Jobs(makers.map(|edge| evaluation.translation.jobs[edge as usize]).collect()), None)
            }
            // The manifest may be out of date, and the next one have the goal.
            Err(fault) if flow.scripting.as_ref().is_some_and(|it| it.first_goal.is_some()) => {
                (Goals::Jobs(Vec::new()), Some(fault))
            }
            Err(fault) => {
                evaluation.summary.warnings.iter().for_each(message::to_stderr);
                return Err(fault);
            }
        };
        self.begin(&evaluation.summary);
        if self.arguments.explains {
            self.handler.explain_with(&evaluation.manifest, &self.project);
        }
        self.session.options.scripts.goals = goals;
        match (self.project.build(flow, self.session, self.handler)?, fault) {
            (Answer::Given(Exit::Success), Some(fault)) if !self.handler.is_paused() => {
                // Another build may have made the next manifest since we read this one.
                let latest = self.evaluate()?;
                if self.goal_nodes(&latest).is_ok() { self.build_evaluated() } else { Err(fault) }
            }
            (Answer::Given(exit), _) => Ok(exit),
            (Answer::Lacking(_), _) => Ok(Exit::Failure),
        }
    }

    /// Why the server would not begin, in ninja's words.
    fn diagnose(&mut self, label: &Name, missing: Option<Name>) -> Result<Fault, Fault> {
        let mut evaluation = self.evaluate()?;
        let (manifest, own) = (&evaluation.manifest, canonical(&self.arguments.file));
        let first = manifest.find(&own).filter(|&node| manifest.node(node).maker.is_some());
        if let Some(fault) = manifest.diagnose(first.as_slice()) {
            return Ok(Fault::error(
                [b"rebuilding '", &self.arguments.file[..], b"': ", fault.text()].concat(),
            ));
        }
        let fault = manifest.diagnose(&self.goal_nodes(&evaluation)?);
        // An order-only source matters only to an edge that is stale, which the manifest alone cannot tell.
        let lack = missing.map(|missing| {
            let missing = Explainer::new(manifest, &self.project).spell(&missing);
            Fault::error(format!("'{missing}', needed by '{label}', missing and no known rule to make it"))
        });
        let fault = fault.or(lack).or(evaluation.translation.fault.take());
        Ok(fault.unwrap_or_else(|| Fault::error("the manifest changed as the build began; build again")))
    }

    fn run(&mut self) -> Result<Option<Exit>, Fault> {
        let mut regenerations = 0;
        for _ in 0..MAX_REQUESTS {
            let began = Instant::now();
            let exit = self.build_resident()?.map_or_else(|| self.build_evaluated(), Ok)?;
            self.metrics.add("server request", began);
            match self.handler.take_pause().filter(|_| exit != Exit::Interrupted) {
                None => return Ok(Some(exit)),
                Some(Pause::Unbuildable { label, missing }) => return Err(self.diagnose(&label, missing)?),
                Some(Pause::Remade) if self.arguments.is_dry => return Ok(None),
                Some(Pause::Remade) if regenerations + 1 == MAX_REGENERATIONS => {
                    return Err(Fault::error(format!(
                        "manifest '{}' still dirty after {MAX_REGENERATIONS} tries, perhaps system time is not set",
                        self.arguments.file
                    )));
                }
                Some(Pause::Remade) => {
                    (self.session.options.scripts.resumes, regenerations) = (None, regenerations + 1);
                    self.current.clear();
                }
                Some(Pause::Outdated { files, resumes }) => {
                    self.session.options.scripts.resumes = Some(resumes);
                    self.session.options.scripts.earlier_failures = self.handler.failure_count();
                    self.current.extend(files);
                }
            }
        }
        Err(Fault::error("a dyndep file keeps changing; give it to one edge alone"))
    }
}

/// In the current directory, with the session's options. The rest is for `Handler::conclude`.
pub fn build(
    arguments: &Arguments,
    session: &mut Session,
    handler: &Handler,
    metrics: &mut Metrics,
) -> Result<Option<Exit>, Fault> {
    session.options.scripts.ignored_directories = folder::cache_directories();
    let mut build =
        Build { arguments, project: folder::project()?, session, handler, metrics, current: Vec::new() };
    // A server that lives only for this build is part of the outer job, and so are all its jobs.
    // One that root starts for the folder's owner lacks their groups.
    // FetchContent builds in such a folder while CMake configures.
    let is_fetch = as_bytes(&build.project.root).ends_with(b"-subbuild");
    let is_guest = folder::is_inside_job() || build.project.other_owner().is_some() || is_fetch;
    let is_seen = is_guest && !connection::has_server(&build.project)?;
    build.session.options.scripts.ends_server = is_seen;
    let exit = build.run()?;
    if folder::is_inside_job() && !is_seen {
        folder::look_at_files(&build.project)?;
    }
    Ok(exit)
}
