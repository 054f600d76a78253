//! The record behind `changed`: arara's own `arara.yaml`, which maps each path to the CRC-32 of its content.

use std::collections::BTreeMap;
use std::fs;
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use lmake_proto::removal::create_report;
use serde::{Deserialize, Serialize};

use super::Fault;
use crate::escape::printable_path;

/// Files that build at the same time may share a record.
static ON_DISK: Mutex<()> = Mutex::new(());

#[derive(Default, Serialize, Deserialize)]
struct Database {
    #[serde(default)]
    map: BTreeMap<String, i64>,
}

pub struct Changes {
    file: PathBuf,
    /// What was asked about and is not yet saved. `None` is for a file that is absent.
    seen: BTreeMap<String, Option<i64>>,
}

impl Changes {
    pub fn new(file: PathBuf) -> Self {
        Self { file, seen: BTreeMap::new() }
    }

    fn load(&self) -> Result<Database, Fault> {
        let loaded = match fs::read(&self.file) {
            Ok(text) => serde_norway::from_slice(&text).map_err(|error| error.to_string()),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Database::default()),
            Err(error) => Err(error.to_string()),
        };
        loaded.map_err(|cause| {
            format!(
                "Cannot read the record {}: {cause}. Remove it to start afresh.",
                printable_path(&self.file)
            )
        })
    }

    /// Whether `content` differs from what `file` held when it was last asked about.
    pub fn update(&mut self, file: &Path, content: Option<&[u8]>) -> Result<bool, Fault> {
        let key = file.to_str().map_or_else(|| format!("{file:?}"), String::from);
        let now = content.map(|content| crc32fast::hash(content).into());
        let _guard = ON_DISK.lock().unwrap_or_else(PoisonError::into_inner);
        let before = match self.seen.insert(key.clone(), now) {
            Some(before) => before,
            None => self.load()?.map.get(&key).copied(),
        };
        Ok(before != now)
    }

    /// Only after success: a change that a failed run has seen is still to be dealt with.
    pub fn save(&self) -> Result<(), Fault> {
        if self.seen.is_empty() {
            return Ok(());
        }
        let _guard = ON_DISK.lock().unwrap_or_else(PoisonError::into_inner);
        let mut database = self.load()?;
        database.map.retain(|key, _| !self.seen.contains_key(key));
        database.map.extend(self.seen.iter().filter_map(|(key, sum)| Some((key.clone(), (*sum)?))));
        let text = serde_norway::to_string(&database).map_err(|error| error.to_string())?;
        create_report(&self.file, "!database")
            .and_then(|mut file| write!(file, "!database\n{text}"))
            .map_err(|error| format!("Cannot write the record {}: {error}.", printable_path(&self.file)))
    }
}
