//! Decides what to do about a client whose jobs this server could not run as that client's own children.

use lmake_proto::context::Context;
use lmake_proto::request::{Action, Request};

#[derive(Clone, Copy)]
pub struct Situation {
    pub is_busy: bool,
    /// One of our jobs waits for the client.
    pub is_nested: bool,
    /// The client watches, and so does another. Each would take the server back from the other for ever.
    pub both_watch: bool,
}

/// The texts are for the user.
#[derive(Debug, PartialEq)]
pub enum Handover {
    Now,
    Later(String),
    Never(String),
}

/// What the client has that the server lacks, as far as its request goes. Root runs its own jobs, if it is not the owner.
pub fn difference(own: &Context, request: &Request, is_owner: bool) -> Option<String> {
    match request.action {
        Action::Complete(_) => None,
        Action::Build { .. } | Action::Flow { .. } | Action::Resident { .. } if is_owner => {
            own.cannot_run_jobs_of(&request.context)
        }
        _ => own.other_view(&request.context),
    }
}

pub fn decide(difference: &str, situation: Situation) -> Handover {
    let cause = format!("the server here cannot serve this command, which has {difference}");
    match situation {
        Situation { is_nested: true, .. } => {
            Handover::Never(format!("{cause}, and one of its jobs waits for it; run it outside that job"))
        }
        Situation { both_watch: true, .. } => {
            Handover::Never(format!("{cause}, and another command watches through it; end that one first"))
        }
        Situation { is_busy: true, .. } => Handover::Later(format!("{cause}: waiting for its builds to end")),
        _ => Handover::Now,
    }
}
