//! Chooses a rule for each name that the targets need, and expands the recipes.

mod choice;
mod flow;
pub mod go_regex;
mod layout;
mod meta;
mod names;

use bstr::{BString, ByteSlice};
use lmake_proto::flow::JobIndex;
use lmake_proto::path::as_bytes;
use serde::{Deserialize, Serialize};

use self::choice::{Chooser, Mention, Missing};
use self::layout::Progress;
pub use self::names::{NameId, Names};
use super::Fault;
use super::knitfile::Knitfile;
use super::language::Interpreter;
use super::rule::{Buildset, Flags};

/// A rule as it applies to some targets. It is serialized with only what running it takes.
#[derive(Serialize, Deserialize)]
pub struct Job {
    /// From the root, or absolute; may start with `..`.
    pub directory: BString,
    /// As named in its buildset.
    pub targets: Vec<BString>,
    /// The same, from the root.
    pub paths: Vec<BString>,
    /// From the root.
    pub depfile: Option<BString>,
    pub flags: Flags,
    /// Empty for a rule without a recipe.
    pub commands: Vec<BString>,
    /// The targets that no later rule has taken over: at least one.
    #[serde(skip)]
    pub owned: Vec<NameId>,
    /// What `$input` lists.
    #[serde(skip)]
    pub inputs: Vec<BString>,
    #[serde(skip)]
    pub prerequisites: Vec<Mention>,
}

pub struct Graph<'a> {
    interpreter: &'a Interpreter,
    chooser: Chooser<'a>,
    knitfile: &'a Knitfile,
    goals: Vec<BString>,
    jobs: Vec<Job>,
    /// By choice.
    progress: Vec<Progress>,
    /// By name: the job that makes it.
    job_indices: Vec<Option<JobIndex>>,
}

/// A chain of prerequisites can be far deeper than the stack.
fn with_stack<T>(work: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(512 << 10, 8 << 20, work)
}

impl<'a> Graph<'a> {
    /// `targets` are as the user typed them in the `directory` of `knitfile`. With none, it takes
    /// the default one. The current directory must be the root. If it `diagnoses`, it says more than Knit
    /// does of a name that no rule makes.
    pub fn new(
        interpreter: &'a Interpreter,
        buildsets: &'a [Buildset],
        knitfile: &'a Knitfile,
        targets: &[BString],
        diagnoses: bool,
    ) -> Result<Self, Fault> {
        let root = std::env::current_dir().map_err(|error| format!("cannot find the root: {error}"))?;
        let mut chooser = Chooser::new(as_bytes(&root).into(), buildsets, interpreter.inputs())?;
        chooser.set_goals(&[]);
        let explain = |chooser: &mut Chooser, missing| {
            let headline = chooser.explain(missing);
            if diagnoses { headline + &chooser.diagnose(missing) } else { headline }
        };
        let goals = find_goals(&mut chooser, &knitfile.directory, targets, explain)?;
        chooser.set_goals(&goals);
        chooser.choose(Mention::plain(NameId::BUILD)).map_err(|missing| explain(&mut chooser, missing))?;
        let mut graph = Self {
            interpreter,
            knitfile,
            goals: goals.iter().map(|&goal| chooser.names.path(goal)[..].into()).collect(),
            jobs: Vec::with_capacity(chooser.choices.len()),
            chooser,
            progress: Vec::new(),
            job_indices: Vec::new(),
        };
        graph.lay_out(Mention::plain(NameId::BUILD))?;
        Ok(graph)
    }

    /// As `:all` would, but a target that cannot be built is passed over.
    pub fn add_every_direct_rule(&mut self) {
        for target in self.chooser.direct_targets().to_vec() {
            let _ = self.lay_out(Mention::plain(target));
        }
    }

    /// The requested targets, from the root, as one line.
    pub fn goals(&self) -> BString {
        bstr::join(" ", &self.goals).into()
    }

    /// By their index in the flow. A source has no job; `:build` has one, without commands.
    pub fn jobs(&self) -> &[Job] {
        &self.jobs
    }

    pub fn names(&self) -> &Names {
        &self.chooser.names
    }

    /// From the root, or absolute.
    pub fn path(&self, name: NameId) -> &[u8] {
        self.chooser.names.path(name)
    }

    pub fn job_index(&self, name: NameId) -> Option<JobIndex> {
        *self.job_indices.get(name.index())?
    }

    pub fn job(&self, name: NameId) -> Option<&Job> {
        Some(&self.jobs[self.job_index(name)? as usize])
    }

    pub fn is_virtual(&self, name: NameId) -> bool {
        self.job(name).is_some_and(|job| job.flags.contains(Flags::VIRTUAL))
    }

    /// The files that a job answers for, from the root.
    pub fn outputs<'g>(&'g self, job: &'g Job) -> impl Iterator<Item = &'g [u8]> {
        let files = if job.flags.contains(Flags::VIRTUAL) { &[] } else { &job.owned[..] };
        let is_apart = |depfile: &&BString| files.iter().all(|&file| self.path(file) != depfile.as_slice());
        let depfile = job.depfile.as_ref().filter(is_apart).map(|depfile| depfile.as_slice());
        files.iter().map(|&file| self.path(file)).chain(depfile)
    }
}

fn find_goals(
    chooser: &mut Chooser,
    directory: &[u8],
    targets: &[BString],
    explain: impl Fn(&mut Chooser, Missing) -> Fault,
) -> Result<Vec<NameId>, Fault> {
    if targets.is_empty() {
        let advice = "no targets: name one, or add a rule that is not a meta rule";
        return Ok(vec![*chooser.direct_targets().first().ok_or(advice)?]);
    }
    let check = |chooser: &mut Chooser, goals: Vec<NameId>| {
        goals.iter().try_for_each(|&goal| chooser.choose(Mention::plain(goal)).map(drop)).map(|()| goals)
    };
    let goals = targets.iter().map(|target| chooser.names.add(directory, target)).collect();
    check(chooser, goals).or_else(|missing| {
        let last = |target: &BString| {
            let target = names::tidy(target);
            chooser.names.add(b"", target.rsplit_str("/").next().unwrap_or_default())
        };
        let goals = targets.iter().map(last).collect();
        check(chooser, goals).map_err(|_| explain(chooser, missing))
    })
}
