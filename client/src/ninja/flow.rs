//! Makes the engine's graph of a manifest.

use bstr::BString;
use lmake_proto::checksum::Checksum;
use lmake_proto::event::JobName;
use lmake_proto::flow::{Absence, Flow, FlowJob, Input, JobFlags, JobIndex, Policy};
use lmake_proto::path::{self, as_bytes};
use lmake_proto::script::{Amendment, Depfile, Script, Scripting};
use lmake_proto::{Name, frame};
use rustc_hash::FxHashMap;

use super::fault::Fault;
use super::manifest::{EdgeId, Manifest, NodeId};
use super::report::Details;
use super::sources::{Source, source_directories};
use crate::project::Project;

pub const QUARANTINE: &str = ".ninja_lmake_quarantine";
/// They change in every build.
const IGNORED_NAMES: [&str; 2] = [".ninja_*", ".git"];
/// No rule of a manifest can have this name.
const CHECK_RULE: &str = "(sources)";
const UNPLACED: JobIndex = JobIndex::MAX;
const UNDER_WAY: JobIndex = JobIndex::MAX - 1;

/// What the engine calls the files of a manifest, by node.
pub struct Names(Vec<Name>);

impl Names {
    pub fn new(manifest: &Manifest, project: &Project) -> Self {
        // CMake keeps the links in the path of the build folder, and a trace does not.
        let mut inner_directories = FxHashMap::<Name, Option<Name>>::default();
        let mut name = |given: &[u8]| {
            let name = project.name(given);
            if !path::is_absolute(&name) {
                return name;
            }
            let directory = Name::from(path::parent(&name));
            let inner = inner_directories.entry(directory).or_insert_with(|| {
                let real = project.real_name(&name);
                (!path::is_absolute(&real)).then(|| path::parent(&real).into())
            });
            inner.as_ref().map_or(name.clone(), |inner| path::join(inner, path::base_name(&name)))
        };
        Self(manifest.nodes.iter().map(|node| name(&node.name)).collect())
    }

    pub fn of(&self, node: NodeId) -> &Name {
        &self.0[node as usize]
    }

    /// The other way round.
    pub fn nodes(&self) -> FxHashMap<&Name, NodeId> {
        self.0.iter().zip(0..).collect()
    }

    /// How the manifest would write a name of the engine's. `None` outside the project.
    pub fn spell(directories: &[(Name, Name)], name: &Name) -> Option<Name> {
        let outer = |(top, spelling): &(Name, Name)| Some(path::join(spelling, path::below(top, name)?));
        if path::is_absolute(name) { directories.iter().find_map(outer) } else { Some(name.clone()) }
    }

    pub fn source_directories(&self, manifest: &Manifest, project: &Project) -> Vec<(Name, Name)> {
        let mut is_for_job = vec![false; manifest.nodes.len()];
        for (edge, id) in manifest.edges.iter().zip(0..) {
            if !edge.is_phony() && !manifest.flag(id, "generator") {
                edge.inputs().iter().for_each(|&node| is_for_job[node as usize] = true);
            }
        }
        let is_made = |maker: EdgeId| !manifest.edges[maker as usize].is_phony();
        let nodes = manifest.nodes.iter().zip(&self.0).zip(&is_for_job);
        let outer =
            nodes.filter(|((node, name), _)| path::is_absolute(name) && !node.maker.is_some_and(is_made));
        let sources = outer.map(|((node, absolute), is_for_job)| Source {
            absolute,
            spelling: &node.name,
            is_for_generator: !is_for_job,
        });
        source_directories(as_bytes(&project.root), sources)
    }
}

pub struct Translation {
    pub flow: Flow,
    /// By edge.
    pub jobs: Vec<JobIndex>,
    /// Why an edge could not be defined. It matters only if that edge is needed.
    pub fault: Option<Fault>,
    pub has_cycle: bool,
}

struct Translator<'a> {
    manifest: &'a Manifest,
    project: &'a Project,
    names: Names,
    /// A folder that is moved or copied has other files around it.
    root_digest: u64,
    /// By node and by job: the last list that it was put in.
    node_lists: Vec<u32>,
    job_lists: Vec<u32>,
    list: u32,
    /// By edge.
    is_restat: Vec<bool>,
    /// Under `sudo`, the server has only the rights of the folder's owner.
    is_in_client: bool,
    made: Translation,
}

impl Translator<'_> {
    fn maker(&self, node: NodeId) -> Option<EdgeId> {
        self.manifest.nodes[node as usize].maker
    }

    fn job_of(&self, node: NodeId) -> Option<JobIndex> {
        self.maker(node).map(|edge| self.made.jobs[edge as usize])
    }

    fn push(&mut self, job: FlowJob) -> JobIndex {
        self.made.flow.jobs.push(job);
        self.job_lists.push(0);
        self.made.flow.jobs.len() as JobIndex - 1
    }

    /// Those among `nodes` that must exist, as nothing makes them.
    fn sources(&self, nodes: &[NodeId]) -> Vec<Input> {
        let is_source = |node: &&NodeId| {
            self.maker(**node).is_none() && !self.manifest.nodes[**node as usize].is_from_dyndep
        };
        let input = |&node: &NodeId| Input {
            name: self.names.of(node).clone(),
            is_discovered: false,
            absence: Absence::Fatal,
        };
        nodes.iter().filter(is_source).map(input).collect()
    }

    /// A job that only checks that the sources among `nodes` exist, if there are any.
    fn push_check(&mut self, name: &Name, nodes: &[NodeId], flags: JobFlags) -> Option<JobIndex> {
        let inputs = Some(self.sources(nodes)).filter(|inputs| !inputs.is_empty())?;
        let label = JobName { rule: CHECK_RULE.into(), name: name.clone() };
        Some(self.push(FlowJob { label, inputs, flags, ..FlowJob::default() }))
    }

    /// A phony input stands for its own inputs too.
    fn inputs(&mut self, edge: EdgeId) -> Vec<Input> {
        let (manifest, mut inputs) = (self.manifest, Vec::new());
        let mut waiting: Vec<_> = manifest.edges[edge as usize].inputs().iter().rev().copied().collect();
        while let Some(node) = waiting.pop() {
            if std::mem::replace(&mut self.node_lists[node as usize], self.list) == self.list {
                continue;
            }
            let absence = match self.maker(node).map(|id| (&manifest.edges[id as usize], id)) {
                Some((maker, _)) if maker.is_phony() => {
                    waiting.extend(maker.inputs().iter().rev());
                    let is_bare = [maker.inputs(), maker.order_only(), maker.validations()]
                        .iter()
                        .all(|it| it.is_empty());
                    if is_bare { Absence::Forcing } else { Absence::Tolerated }
                }
                Some((_, id)) if self.is_restat[id as usize] => Absence::Tolerated,
                None if !manifest.nodes[node as usize].is_from_dyndep => Absence::Fatal,
                _ => Absence::Forcing,
            };
            inputs.push(Input { name: self.names.of(node).clone(), is_discovered: false, absence });
        }
        inputs
    }

    /// Adds the jobs that make `nodes`. Returns false if one of them closes a cycle.
    fn add_needs(&mut self, nodes: &[NodeId], needs: &mut Vec<JobIndex>) -> bool {
        let mut is_sound = true;
        for &node in nodes {
            match self.job_of(node) {
                Some(UNDER_WAY) => is_sound = false,
                Some(job) if std::mem::replace(&mut self.job_lists[job as usize], self.list) != self.list => {
                    needs.push(job)
                }
                _ => {}
            }
        }
        is_sound
    }

    fn add_script(&self, id: EdgeId, job: &mut FlowJob) -> Result<(), Fault> {
        let manifest = self.manifest;
        let file = |key| {
            Ok::<_, Fault>(
                Some(manifest.path_binding(id, key)?)
                    .filter(|it| !it.is_empty())
                    .map(|it| self.project.name(&it)),
            )
        };
        let (text, content) = (manifest.binding(id, "command")?, manifest.binding(id, "rspfile_content")?);
        let details = Details::of(manifest, id, &text, &content)?;
        let depfile = match (manifest.binding(id, "deps")?.as_slice(), file("depfile")?) {
            (b"msvc", _) => Some(Depfile::Printed(manifest.binding(id, "msvc_deps_prefix")?)),
            (b"", depfile) => depfile.map(Depfile::Kept),
            (_, Some(name)) => Some(Depfile::Consumed(name)),
            (_, None) => Some(Depfile::Faulty("edge with deps=gcc but no depfile makes no sense".into())),
        };
        if let Some(Depfile::Kept(name)) = &depfile {
            job.optional_target = Some(name.clone()).filter(|name| !job.targets.contains(name));
        }
        let (pool, is_generator) = (manifest.edges[id as usize].pool, manifest.flag(id, "generator"));
        job.flags.set(JobFlags::RESTAT, self.is_restat[id as usize]);
        job.flags.set(JobFlags::GENERATOR, is_generator);
        job.flags.set(JobFlags::CONSOLE, pool == Some(0));
        job.flags.set(JobFlags::IN_CLIENT, self.is_in_client);
        let mut encoded = Vec::new();
        frame::encode(&details, &mut encoded).map_err(|error| Fault::fatal(error.to_string()))?;
        let response_file = file("rspfile")?.map(|name| Box::new((name, content)));
        job.command = Some(Checksum(self.root_digest ^ if is_generator { 0 } else { details.hash }));
        job.script =
            Some(Box::new(Script { text, response_file, depfile, pool, rank: id, details: encoded.into() }));
        Ok(())
    }

    /// Call it once the edges that it needs have their jobs.
    fn add_job(&mut self, id: EdgeId) -> JobIndex {
        let edge = &self.manifest.edges[id as usize];
        let name = edge.outputs().first().map(|&node| self.names.of(node).clone()).unwrap_or_default();
        let (mut job, mut needs) = (FlowJob::default(), Vec::new());
        self.list += 1;
        let mut is_sound = self.add_needs(edge.inputs(), &mut needs);
        let input_count = needs.len();
        is_sound &= self.add_needs(edge.order_only(), &mut needs);
        self.made.has_cycle |= !is_sound;
        needs.extend(self.push_check(&name, edge.order_only(), JobFlags::ORDER_ONLY));
        if edge.is_phony() {
            job.inputs = self.sources(edge.inputs());
        } else {
            job.label.rule = String::from_utf8_lossy(self.manifest.rule_name(id)).into_owned();
            job.inputs = self.inputs(id);
            // CMake names each output twice, once by its absolute path.
            let mut seen = rustc_hash::FxHashSet::default();
            let targets = edge.outputs().iter().map(|&node| self.names.of(node));
            job.targets =
                targets.filter(|&name| edge.outputs().len() == 1 || seen.insert(name)).cloned().collect();
            if let Err(fault) = self.add_script(id, &mut job) {
                self.made.fault.get_or_insert(fault);
                is_sound = false;
            }
        }
        job.flags.set(JobFlags::BROKEN, !is_sound);
        (job.label.name, job.order_only) = (name, (needs.len() - input_count) as u32);
        self.push(FlowJob { needs, ..job })
    }

    /// Depth first, so that each job comes after those that it needs.
    fn add_jobs(&mut self) {
        let edges = &self.manifest.edges;
        let mut stack = Vec::new();
        for first in 0..edges.len() {
            stack.extend((self.made.jobs[first] == UNPLACED).then_some((first, 0)));
            while let Some((id, place)) = stack.pop() {
                self.made.jobs[id] = UNDER_WAY;
                let inputs = edges[id].inputs();
                match inputs.get(place).or_else(|| edges[id].order_only().get(place - inputs.len())) {
                    Some(&node) => {
                        stack.push((id, place + 1));
                        let maker =
                            self.maker(node).filter(|&maker| self.made.jobs[maker as usize] == UNPLACED);
                        stack.extend(maker.map(|maker| (maker as usize, 0)));
                    }
                    None => self.made.jobs[id] = self.add_job(id as EdgeId),
                }
            }
        }
    }

    fn default_goals(&mut self) -> Vec<JobIndex> {
        let name = Name::from("default");
        let Ok(nodes) = self.manifest.default_nodes() else {
            let label = JobName { rule: CHECK_RULE.into(), name };
            return vec![self.push(FlowJob { label, flags: JobFlags::BROKEN, ..FlowJob::default() })];
        };
        let check = self.push_check(&name, &nodes, JobFlags::empty());
        nodes.iter().filter_map(|&node| self.job_of(node)).chain(check).collect()
    }

    fn scripting(&self, file: &[u8], dyndep_files: &[(NodeId, Checksum)]) -> Scripting {
        let (manifest, mut users) = (self.manifest, FxHashMap::<_, Vec<_>>::default());
        let mut validations = Vec::new();
        for (edge, &job) in manifest.edges.iter().zip(&self.made.jobs) {
            validations.extend(edge.validations().iter().filter_map(|&node| Some((job, self.job_of(node)?))));
            edge.dyndep
                .iter()
                .filter(|_| !edge.is_phony())
                .for_each(|&file| users.entry(file).or_default().push(job));
        }
        let amendment = |&(file, content): &(NodeId, Checksum)| Amendment {
            file: self.names.of(file).clone(),
            content,
            jobs: users.remove(&file).unwrap_or_default(),
        };
        Scripting {
            first_goal: manifest
                .find(&lmake_proto::depfile::canonical(file))
                .and_then(|node| self.job_of(node)),
            pools: manifest.pools.iter().map(|pool| (pool.name.clone(), pool.depth)).collect(),
            validations,
            amendments: dyndep_files.iter().map(amendment).collect(),
            source_directories: self.names.source_directories(manifest, self.project),
            ignored_names: IGNORED_NAMES.map(BString::from).into(),
            quarantine: QUARANTINE.into(),
            ..Scripting::default()
        }
    }
}

/// `file` is the manifest's own. Each dyndep file comes with the content that was loaded, or `UNKNOWN`.
pub fn translate(
    manifest: &Manifest,
    project: &Project,
    file: &[u8],
    dyndep_files: &[(NodeId, Checksum)],
) -> Translation {
    let policy = Policy {
        dates_unopened_inputs: true,
        has_scratch: true,
        guards_targets: true,
        keeps_going: true,
        ..Policy::default()
    };
    let flow = Flow { jobs: Vec::with_capacity(manifest.edges.len()), policy, ..Flow::default() };
    let mut translator = Translator {
        manifest,
        project,
        names: Names::new(manifest, project),
        root_digest: Checksum::of_bytes(as_bytes(&project.root)).0,
        node_lists: vec![0; manifest.nodes.len()],
        job_lists: Vec::new(),
        list: 0,
        is_in_client: project.other_owner().is_some(),
        is_restat: (0..manifest.edges.len() as EdgeId).map(|edge| manifest.flag(edge, "restat")).collect(),
        made: Translation { flow, jobs: vec![UNPLACED; manifest.edges.len()], fault: None, has_cycle: false },
    };
    translator.add_jobs();
    translator.made.flow.goals = translator.default_goals();
    translator.made.flow.scripting = Some(translator.scripting(file, dyndep_files));
    translator.made
}
