//! The user's frozen marks. They stand apart from the store, so that they outlive its damage.
//!
//! `LMAKE/frozen` is JSON: a format number, file names, and jobs as a rule's name with its static stems.

use std::collections::BTreeSet;
use std::io;

use lmake_proto::removal::OwnPath;
use serde::{Deserialize, Serialize};

use crate::sealed::{Durability, replace_file};

const PATH: &str = "LMAKE/frozen";
const FORMAT: u32 = 1;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct FrozenJob {
    pub rule: String,
    pub stems: Vec<String>,
    /// For when the rule is gone.
    pub name: String,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Frozen {
    format: u32,
    pub files: BTreeSet<String>,
    pub jobs: BTreeSet<FrozenJob>,
}

impl Default for Frozen {
    fn default() -> Self {
        Self { format: FORMAT, files: BTreeSet::new(), jobs: BTreeSet::new() }
    }
}

impl Frozen {
    /// Building as if nothing were frozen could overwrite the user's files, so damage is an error.
    pub fn load() -> Result<Self, String> {
        let loaded = match std::fs::read(PATH) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Self::default()),
            bytes => bytes.and_then(|bytes| Ok(serde_json::from_slice::<Self>(&bytes)?)),
        };
        match loaded {
            Ok(frozen) if frozen.format > FORMAT => {
                Err(format!("{PATH} comes from a newer lmake. Use that one"))
            }
            Ok(frozen) => Ok(frozen),
            Err(error) => {
                Err(format!("cannot read {PATH}: {error}. Mend it, or remove it to thaw everything"))
            }
        }
    }

    pub fn save(&self) -> io::Result<()> {
        replace_file(&OwnPath::admin("frozen"), &serde_json::to_vec_pretty(self)?, Durability::UserData)
    }
}
