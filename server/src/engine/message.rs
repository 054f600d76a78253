//! All that can wake the engine.

use lmake_proto::daemon::Hello;
use lmake_proto::flow::RunReport;
use lmake_proto::request::Request;

use crate::backend::RunnerEvent;
use crate::build::cache::CacheEvent;
use crate::client::ClientId;
use crate::disk::Hashed;

pub enum Message {
    /// The request is missing if this build of lmake cannot read it.
    Connected(ClientId, crate::socket::Writer, Hello, Option<Box<Request>>),
    RunEnded(ClientId, Box<RunReport>),
    /// The client was interrupted, or is gone.
    HungUp(ClientId),
    Runner(RunnerEvent),
    Hashed(Hashed),
    Evaluated,
    Cache(CacheEvent),
}
