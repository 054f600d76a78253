//! What `lmake --doctor` finds. `lmake-server --doctor` looks from its current directory, and prints one frame of them.

use serde::{Deserialize, Serialize};

pub const DOCTOR_OPTION: &str = "--doctor";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Ok,
    /// Nothing here uses it.
    Unused,
    /// Builds are right, but slower, or some kinds of build do not work.
    Warning,
    /// Builds here fail, or may miss a change.
    Failed,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Check {
    pub name: String,
    pub status: Status,
    pub detail: String,
    pub way_out: Option<String>,
}

impl Check {
    pub fn ok(name: impl Into<String>, detail: impl Into<String>) -> Self {
        Self { name: name.into(), status: Status::Ok, detail: detail.into(), way_out: None }
    }

    pub fn but(self, status: Status, way_out: impl Into<String>) -> Self {
        Self { status, way_out: Some(way_out.into()), ..self }
    }
}
