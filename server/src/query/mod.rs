//! Answers `lshow` from the records. It runs no job, and changes no job's record.

mod compdb;
mod drawing;
mod records;
mod show;
mod why;

use lmake_proto::event::JobName;
pub use why::Finding;

use crate::disk::Disk;
use crate::exec::Executor;
use crate::graph::{Graph, JobId};
use crate::planner::Planner;
use crate::store::Logs;

pub struct Query<'a> {
    pub graph: &'a mut Graph,
    pub disk: &'a mut Disk,
    pub planner: &'a mut Planner,
    pub logs: &'a mut Logs,
    pub exec: &'a Executor,
}

impl Query<'_> {
    fn job_name(&self, job: JobId) -> JobName {
        self.planner.job_name(self.graph, job)
    }
}
