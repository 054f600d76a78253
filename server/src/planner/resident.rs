//! The explicit graph that stays in memory, and beside the store, from one request to the next.
//!
//! Clean marks hold for the resident graph alone. A request that comes during another build is a *guest*: it
//! neither reads nor sets them, but its runs end them like any others.

use std::path::Path;
use std::rc::Rc;
use std::thread::JoinHandle;

use lmake_proto::Environment;
use lmake_proto::checksum::Checksum;
use lmake_proto::flow::Flow;
use lmake_proto::origin::{Finding, Origin};
use lmake_proto::path::as_path;
use lmake_proto::stamp::{Moment, Stamp, Status};

use super::Planner;
use super::explicit::{DECLARED, Definition, ExplicitGraph};
use crate::disk::Disk;
use crate::disk::search_path::SearchPath;
use crate::files::directory_path;
use crate::graph::{FileId, FileMarks, FileState, Graph, IdSet, JobId};
use crate::sealed::{seal, unseal};
use crate::store::Logs;

const GRAPH_FILE: &str = "graph";

#[derive(Default)]
pub struct Resident {
    unread: Option<SavedGraph>,
    graph: Option<Rc<ExplicitGraph>>,
    origin: Option<Findings>,
    /// Of the file that holds it.
    saved: Option<Checksum>,
    /// The one under which the clean marks were set.
    search_path: Rc<SearchPath>,
    /// The targets of the graphs that are in use.
    declared: Vec<FileId>,
    has_had_guests: bool,
}

/// The file `graph` with its digest, which another thread reads while the store opens.
pub struct SavedGraph(JoinHandle<Option<(Flow, Checksum)>>);

impl SavedGraph {
    /// `None` if there is no such file.
    pub fn read(directory: &Path, build: u64) -> Option<Self> {
        let path = Some(directory.join(GRAPH_FILE)).filter(|path| path.exists())?;
        let read = move || {
            let bytes = std::fs::read(path).ok()?;
            let (_, flow) =
                unseal::<(u64, Flow)>(&bytes).ok().filter(|(sealed_by, _)| *sealed_by == build)?;
            Some((flow, Checksum::of_bytes(&bytes)))
        };
        std::thread::Builder::new().spawn(read).ok().map(Self)
    }
}

/// An `Origin`, ready to be checked.
struct Findings {
    /// Without its files.
    origin: Origin,
    /// A directory comes with the stamp under which its entries were last found unchanged.
    files: Vec<(FileId, Finding, Option<Stamp>)>,
}

fn holds(
    graph: &mut Graph,
    disk: &mut Disk,
    (file, finding, known): &mut (FileId, Finding, Option<Stamp>),
) -> bool {
    match *finding {
        Finding::Content(content) => {
            content != Checksum::UNKNOWN
                && match disk.through_link(graph, *file) {
                    Ok((_, now)) => now == content,
                    // To hash it here takes less than to evaluate it again.
                    Err(large) => Finding::content(as_path(graph.files.name(large))) == *finding,
                }
        }
        Finding::Exists(exists) => {
            let on_disk = disk.exists(graph, *file);
            on_disk.unwrap_or_else(|_| as_path(graph.files.name(*file)).exists()) == exists
        }
        Finding::Entries(_) => {
            let (path, now) = (directory_path(graph.files.name(*file)), Moment::file_clock());
            let stamp = Status::following_links(path)
                .filter(|status| status.is_settled(now))
                .map(|status| status.stamp);
            let is_same = (stamp.is_some() && stamp == *known) || Finding::entries(path) == *finding;
            *known = stamp.filter(|_| is_same);
            is_same
        }
    }
}

impl Resident {
    /// What a job is to make is no source, for as long as its graph is in use.
    fn declare(&mut self, graph: &mut Graph, disk: &mut Disk, explicit: &ExplicitGraph, is_alone: bool) {
        let mut toggled: Vec<_> =
            self.declared.extract_if(.., |file| is_alone && !explicit.makers.contains_key(file)).collect();
        let dropped = toggled.len();
        toggled.extend(
            explicit.makers.keys().filter(|&&file| !graph.files[file].state.contains(FileState::DECLARED)),
        );
        self.declared.extend(&toggled[dropped..]);
        self.has_had_guests = !is_alone;
        graph.edges_version += u64::from(!toggled.is_empty());
        explicit.scripting.iter().for_each(|scripting| disk.serve_scripts(scripting));
        for file in toggled {
            graph.files[file].state.toggle(FileState::DECLARED);
            if !graph.files[file].record.marks.contains(FileMarks::BUILT) {
                disk.mark_listing_dirty(graph, file);
            }
        }
    }

    fn replace(
        &mut self,
        graph: &mut Graph,
        disk: &mut Disk,
        new: Rc<ExplicitGraph>,
        origin: Option<Origin>,
    ) {
        if let Some(old) = self.graph.take() {
            let stays = |definition: &&Definition| {
                old.policy == new.policy
                    && new.definition(definition.job).is_some_and(|it| it.equals(definition))
            };
            old.definitions
                .iter()
                .filter(|it| !stays(it))
                .for_each(|changed| graph.invalidate_job(changed.job));
        }
        self.declare(graph, disk, &new, true);
        self.graph = Some(new);
        self.origin = origin.map(|mut origin| {
            let files = origin
                .files
                .drain(..)
                .map(|(name, finding)| (graph.files.intern(&name), finding, None))
                .collect();
            Findings { origin, files }
        });
    }
}

impl Planner {
    /// Takes in a graph that a client has sent. It becomes the resident one, unless it `is_guest`. See
    /// `ExplicitGraph::new` for the rest.
    pub fn admit_graph(
        &mut self,
        graph: &mut Graph,
        disk: &mut Disk,
        logs: &Logs,
        mut flow: Flow,
        is_guest: bool,
        is_taken: impl Fn(JobId) -> bool,
    ) -> Option<Rc<ExplicitGraph>> {
        let sealed = (!is_guest).then(|| seal(&(self.installation.build, &flow)).ok()).flatten();
        let origin = flow.origin.take();
        let explicit = Rc::new(ExplicitGraph::new(graph, flow, is_taken)?);
        if is_guest {
            self.resident.declare(graph, disk, &explicit, false);
            return Some(explicit);
        }
        self.resident.unread = None;
        if let Some(bytes) = sealed {
            let digest = Checksum::of_bytes(&bytes);
            // An older file, or none, only costs an evaluation.
            if self.resident.saved.replace(digest) != Some(digest) {
                let _ = logs.local.0.join(GRAPH_FILE).write(bytes);
            }
        }
        self.resident.replace(graph, disk, explicit.clone(), origin);
        // So that the next server finds them on record, and need not hash a large build file.
        for (file, finding, _) in self.resident.origin.iter().flat_map(|origin| &origin.files) {
            if matches!(finding, Finding::Content(_)) {
                disk.observe(graph, *file);
            }
        }
        Some(explicit)
    }

    pub fn expect_graph(&mut self, saved: SavedGraph) {
        self.resident.unread = Some(saved);
    }

    /// The last graph that was sent to an earlier server. Call it only while no build is running.
    pub fn load_graph(&mut self, graph: &mut Graph, disk: &mut Disk) -> Option<()> {
        let (mut flow, digest) = self.resident.unread.take()?.0.join().ok()??;
        let origin = flow.origin.take();
        flow.scripting.iter().for_each(|scripting| disk.serve_scripts(scripting));
        // A build is about to ask for these, and other threads look at them meanwhile.
        let (mut seen, mut seen_segments) = (IdSet::default(), IdSet::default());
        let (mut files, mut explicit) = (Vec::new(), None);
        for record in graph.jobs.ids().map(|job| &graph.jobs[job].record) {
            let read = record.deps.iter_where(|it| seen_segments.insert(it.id)).map(|dep| dep.file);
            let declared = record.targets.iter().filter(|target| target.flags == DECLARED);
            files.extend(read.chain(declared.map(|target| target.file)).filter(|&file| seen.insert(file)));
        }
        disk.prefetch(graph, files, |graph, _| explicit = ExplicitGraph::new(graph, flow, |_| false));
        self.resident.saved = Some(digest);
        self.resident.replace(graph, disk, Rc::new(explicit?), origin);
        Some(())
    }

    pub fn resident_graph(&self) -> Option<Rc<ExplicitGraph>> {
        self.resident.graph.clone()
    }

    pub fn resident_origin(&self) -> Option<&Origin> {
        self.resident.origin.as_ref().map(|findings| &findings.origin)
    }

    /// Whether the front end would send the resident graph again; `None` if that cannot be told.
    pub fn is_resident_current(
        &mut self,
        graph: &mut Graph,
        disk: &mut Disk,
        environment: &Environment,
    ) -> Option<bool> {
        let Findings { origin, files } = self.resident.origin.as_mut()?;
        let value = |name| {
            environment.iter().find(|(known, _)| known == name).map(|(_, value)| Checksum::of_bytes(value))
        };
        disk.prefetch(graph, files.iter().map(|&(file, ..)| file).collect(), |_, _| {});
        let has_same_variables = origin.variables.iter().all(|(name, digest)| value(name) == *digest);
        Some(has_same_variables && files.iter_mut().all(|input| holds(graph, disk, input)))
    }

    /// Call it as a build of an explicit graph starts.
    pub fn begin_explicit_build(
        &mut self,
        graph: &mut Graph,
        disk: &mut Disk,
        environment: &Environment,
        is_guest: bool,
    ) -> Rc<SearchPath> {
        let (resident, search_path) =
            (&mut self.resident, Rc::new(SearchPath::new(&self.installation.root, environment)));
        if !is_guest {
            let old = std::mem::replace(&mut resident.search_path, search_path.clone());
            search_path.replace(&old, graph);
            if let Some(explicit) = resident.graph.clone().filter(|_| resident.has_had_guests) {
                resident.declare(graph, disk, &explicit, true);
            }
        }
        search_path
    }
}
