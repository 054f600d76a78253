//! Walks the records below some files, for the views of `lshow` that are about a whole flow.

use lmake_proto::checksum::Checksum;
use lmake_proto::event::{JobName, Line};
use lmake_proto::flags::{DepFlags, TargetFlags};
use lmake_proto::path;
use lmake_proto::report::{Answer, Drawing, DrawnFile, DrawnJob, Question, Report, Standing};
use rustc_hash::{FxHashMap, FxHashSet};

use super::Query;
use crate::files::status;
use crate::graph::{DepMarks, FileId, IdSet, JobId, Resolution, SEEN_DIRECTORY, State, listed_directory};

/// A file of the repository that a job needs.
struct Need {
    file: FileId,
    maker: Option<JobId>,
    is_static: bool,
    is_essential: bool,
}

/// A drawing in the making.
struct Sketch<'a> {
    query: &'a Query<'a>,
    drawing: Drawing,
    places: FxHashMap<FileId, usize>,
    /// Those met so far, in the order of the drawing's.
    jobs: Vec<JobId>,
    job_places: FxHashMap<JobId, usize>,
}

impl Query<'_> {
    /// `job_of`, for a file that may not be resolved, and with no search among the jobs of a flow.
    fn maker_on_record(&self, file: FileId) -> Option<JobId> {
        let node = &self.graph.files[file];
        let maker = match self.disk.lists_sources() {
            true => self.planner.job_of(self.graph, file).filter(|_| !node.is_protected()),
            false => node.record.made.map(|(job, _)| job),
        };
        maker.filter(|&job| self.planner.is_current(self.graph, job))
    }

    fn needs(&self, job: JobId) -> Vec<Need> {
        let node = &self.graph.jobs[job];
        let declared: Vec<_> = match self.planner.planned(job) {
            Some(plan) => plan.deps.iter().map(|dep| (dep.file, dep.flags)).collect(),
            None => {
                let recorded = node.record.deps.iter().take(node.record.static_count as usize);
                recorded.map(|dep| (dep.file, dep.flags)).collect()
            }
        };
        let declared = declared.into_iter().map(|(file, flags)| Need {
            file,
            maker: self.maker_on_record(file),
            is_static: true,
            is_essential: flags.contains(DepFlags::ESSENTIAL),
        });
        let hidden = node.record.hidden_deps().filter(|dep| !dep.marks.contains(DepMarks::PROBED));
        let hidden = hidden.filter(|dep| dep.content != SEEN_DIRECTORY).filter_map(|dep| {
            // A rule may match a name that the job only tried.
            let maker = self.maker_on_record(dep.file).filter(|&maker| {
                let record = &self.graph.jobs[maker].record;
                record.target(dep.file).is_some() || matches!(record.state, State::Failed(_))
            });
            let is_traced = dep.flags == DepFlags::TRACED && !dep.marks.contains(DepMarks::NAMED);
            let is_essential = is_traced || dep.flags.contains(DepFlags::ESSENTIAL);
            let need = Need { file: dep.file, maker, is_static: false, is_essential };
            (dep.content != Checksum::ABSENT || maker.is_some()).then_some(need)
        });
        let mut known = FxHashSet::default();
        let is_kept = |need: &Need| {
            let name = self.graph.files.name(need.file);
            // A job that fails has often looked for its own target.
            let is_other = need.is_static || need.maker != Some(job);
            is_other
                && !path::is_absolute(name)
                && listed_directory(name).is_none()
                && known.insert(need.file)
        };
        declared.chain(hidden).filter(is_kept).collect()
    }

    pub fn jobs_below(&self, goals: &[(FileId, Option<JobId>)]) -> Vec<JobId> {
        let mut pending: Vec<_> = goals.iter().filter_map(|&(_, job)| job).collect();
        let (mut jobs, mut seen) = (Vec::new(), IdSet::default());
        while let Some(job) = pending.pop() {
            if seen.insert(job) {
                jobs.push(job);
                pending.extend(self.needs(job).iter().filter_map(|need| need.maker));
            }
        }
        jobs
    }

    fn is_essential_target(&self, job: JobId, file: FileId) -> bool {
        let node = &self.graph.jobs[job];
        let recorded = node.record.target(file).map(|target| target.flags);
        // The flag can change with no rerun, so the rule may know better than the record.
        let declared = self.planner.targets(self.graph, job).flags(self.graph.files.name(file));
        [recorded, declared].into_iter().flatten().all(|flags| flags.contains(TargetFlags::ESSENTIAL))
    }

    pub fn draw(&self, goals: &[(FileId, Option<JobId>)]) -> Answer {
        let mut sketch = Sketch {
            query: self,
            drawing: Drawing::default(),
            places: FxHashMap::default(),
            jobs: Vec::new(),
            job_places: FxHashMap::default(),
        };
        for &(file, maker) in goals {
            let place = sketch.file(file, maker);
            sketch.drawing.files[place].is_goal = true;
        }
        while let Some(&job) = sketch.jobs.get(sketch.drawing.jobs.len()) {
            sketch.job(job);
        }
        Answer::Drawing(sketch.drawing)
    }

    /// One report for all of `files`, or why some have none.
    pub fn show_flow(&mut self, question: Question, files: &[FileId]) -> Result<Report, Vec<Vec<Line>>> {
        let goals: Vec<_> = files.iter().map(|&file| (file, self.planner.job_of(self.graph, file))).collect();
        let mut errors = Vec::new();
        for &(file, job) in &goals {
            let is_source = matches!(self.graph.files[file].resolution, Resolution::Source);
            if job.is_none() && !(is_source && question == Question::Drawing) {
                errors.push(self.planner.no_job(self.graph, self.disk, file));
            }
        }
        let answer = match question {
            _ if !errors.is_empty() => return Err(errors),
            Question::Drawing => self.draw(&goals),
            _ => self.compile_commands(&goals).map_err(|lines| vec![lines])?,
        };
        let job = JobName { rule: String::new(), name: Default::default() };
        Ok(Report { file: Default::default(), job, answer })
    }
}

impl Sketch<'_> {
    fn exists(&self, file: FileId) -> bool {
        match self.places.get(&file) {
            Some(&place) => self.drawing.files[place].exists,
            None => status(self.query.graph.files.name(file)).is_some(),
        }
    }

    /// Gives its place in the drawing.
    fn file(&mut self, file: FileId, maker: Option<JobId>) -> usize {
        if let Some(&place) = self.places.get(&file) {
            return place;
        }
        let maker = maker.map(|job| {
            *self.job_places.entry(job).or_insert_with(|| {
                self.jobs.push(job);
                self.jobs.len() - 1
            })
        });
        let (name, exists) = (self.query.graph.files.name(file).into(), self.exists(file));
        self.places.insert(file, self.drawing.files.len());
        self.drawing.files.push(DrawnFile { name, maker, exists, is_goal: false });
        self.drawing.files.len() - 1
    }

    fn job(&mut self, job: JobId) {
        let query = self.query;
        let (mut static_deps, mut hidden_deps) = (Vec::new(), Vec::new());
        for Need { file, maker, is_static, is_essential } in query.needs(job) {
            let is_shown =
                || maker.map_or_else(|| self.exists(file), |job| query.is_essential_target(job, file));
            if is_essential && is_shown() {
                (if is_static { &mut static_deps } else { &mut hidden_deps }).push(self.file(file, maker));
            }
        }
        for target in &query.graph.jobs[job].record.targets {
            let is_own = target.flags.contains(TargetFlags::WRITE)
                && !path::is_absolute(query.graph.files.name(target.file))
                && query.maker_on_record(target.file) == Some(job);
            if is_own && query.is_essential_target(job, target.file) && self.exists(target.file) {
                self.file(target.file, Some(job));
            }
        }
        let status =
            if query.graph.jobs[job].record.blocked { Standing::Blocked } else { query.standing(job) };
        let name = query.job_name(job);
        self.drawing.jobs.push(DrawnJob { name, status, static_deps, hidden_deps });
    }
}
