//! The Java-like expressions of conditions and of `@{...}`.

use std::path::Path;

use bstr::BString;

use super::Fault;

/// What an expression can ask about. Paths are absolute.
pub trait World {
    fn main_file(&self) -> &Path;
    /// Where a file that is named by its extension is.
    fn working_directory(&self) -> &Path;
    /// What `toFile` starts from.
    fn start_directory(&self) -> &Path;
    /// By a key such as `arg:K`.
    fn session(&self, key: &[u8]) -> Option<BString>;
    fn exists(&mut self, file: &Path) -> bool;
    fn read(&mut self, file: &Path) -> std::io::Result<Vec<u8>>;
    /// Asking records the new state.
    fn has_changed(&mut self, file: &Path) -> Result<bool, Fault>;
}

pub fn holds(_condition: &[u8], _world: &mut dyn World) -> Result<bool, Fault> {
    todo!()
}

/// Replaces each `@{EXPRESSION}` by its value.
pub fn interpolate(_text: &[u8], _world: &mut dyn World) -> Result<BString, Fault> {
    todo!()
}
