//! What front ends share: they describe a graph of jobs, and run those that the server hands to them.

mod client_run;
mod outputs;
mod request;
mod runner_pool;

use lmake_proto::Name;
use lmake_proto::flow::{Forecast, JobIndex, Outcome};

use lmake_proto::request::Reply;

pub use self::client_run::{ClientRun, Program};
pub use self::outputs::{Output, Proofs};
pub use self::request::Resident;

pub enum Answer<T> {
    Given(T),
    /// Only under `Policy::may_grow`. Add the jobs that make these, and ask again; if there is none to add,
    /// ask without `may_grow`.
    Lacking(Vec<Name>),
}

pub trait JobHandler: Sync {
    /// Comes before any job runs.
    fn expect(&self, _forecast: &Forecast) {}
    /// The job looked stale, but turns out not to be.
    fn skip(&self, _index: JobIndex) {}
    /// Sees each reply first, and hands back those that it has no use for.
    fn hear(&self, reply: Reply) -> Option<Reply> {
        Some(reply)
    }

    /// No reply is at hand, so this is the time to show what has been held back.
    fn flush(&self) {}

    /// Each running job has a thread.
    fn run(&self, index: JobIndex, run: &mut ClientRun) -> Outcome;
}
