//! Reads a Lua project file.

use std::path::PathBuf;

use bstr::BString;

use super::Fault;
use super::directive::FileType;

pub struct Project {
    pub name: String,
    /// As written.
    pub working_directory: Option<PathBuf>,
    /// The places in the list of those that it depends on, which all come before it.
    pub dependencies: Vec<usize>,
    /// By falling priority, then by name.
    pub files: Vec<File>,
}

pub struct File {
    pub name: PathBuf,
    pub file_type: Option<FileType>,
    pub directives: Option<Vec<BString>>,
}

pub enum Invalid {
    /// arara then takes the file for ordinary input.
    NoProject(Fault),
    Cycle(Fault),
}

/// In the order of arara's queue. `file` is what messages call the text.
pub fn read(_text: &[u8], _file: &str) -> Result<Vec<Project>, Invalid> {
    todo!()
}
