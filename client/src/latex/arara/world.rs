//! The disk as one file's conditions and rules see it. Each look becomes a dependency of that file.

use std::path::Path;
use std::{fs, io};

use bstr::BString;
use lmake_proto::path::as_bytes;

use super::Fault;
use super::changes::Changes;
use super::condition::World;
use super::settings::Conduct;
use super::source::Source;
use crate::escape::printable_path;
use crate::flow::ClientRun;
use crate::project::Project;

pub struct Disk<'a, 'pool> {
    source: &'a Source,
    conduct: &'a Conduct,
    /// `None` in a dry run.
    pub engine: Option<(&'a Project, &'a mut ClientRun<'pool>)>,
    pub changes: Changes,
    /// Set whenever `has_changed` says yes.
    pub saw_change: bool,
}

impl<'a, 'pool> Disk<'a, 'pool> {
    pub fn new(
        source: &'a Source,
        conduct: &'a Conduct,
        engine: Option<(&'a Project, &'a mut ClientRun<'pool>)>,
    ) -> Self {
        let changes = Changes::new(source.directory.join(&conduct.database));
        Self { source, conduct, engine, changes, saw_change: false }
    }

    fn depend(&mut self, file: &Path) {
        if let Some((project, client_run)) = &mut self.engine {
            client_run.depend(&project.name(as_bytes(file)));
        }
    }
}

impl World for Disk<'_, '_> {
    fn main_file(&self) -> &Path {
        &self.source.file
    }

    fn working_directory(&self) -> &Path {
        &self.source.directory
    }

    fn start_directory(&self) -> &Path {
        &self.conduct.start_directory
    }

    fn session(&self, key: &[u8]) -> Option<BString> {
        self.conduct.properties.get(bstr::BStr::new(key.strip_prefix(b"arg:")?)).cloned()
    }

    fn exists(&mut self, file: &Path) -> bool {
        self.depend(file);
        file.exists()
    }

    fn read(&mut self, file: &Path) -> io::Result<Vec<u8>> {
        self.depend(file);
        // A pipe or a device might never end.
        if !file.metadata()?.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        fs::read(file)
    }

    fn has_changed(&mut self, file: &Path) -> Result<bool, Fault> {
        let content = self.exists(file).then(|| self.read(file)).transpose();
        let content = content.map_err(|error| format!("cannot read {}: {error}", printable_path(file)))?;
        let has_changed = self.changes.update(file, content.as_deref())?;
        self.saw_change |= has_changed;
        Ok(has_changed)
    }
}
