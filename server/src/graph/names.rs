//! The names of listings, and the words for files and reasons.
//!
//! A directory's listing is a file too, whose name ends with a slash.

use lmake_proto::event::{JobName, Line};
use lmake_proto::{Name, path};

use super::{Dep, DepMarks, FileId, Graph, Staleness};

pub fn listing_name(directory: &[u8]) -> Name {
    [if directory.is_empty() { b"." } else { directory }, b"/"].concat().into()
}

pub fn listed_directory(name: &[u8]) -> Option<&[u8]> {
    name.strip_suffix(b"/").map(|directory| if directory == b"." { b"" } else { directory })
}

/// The directory of a listing in the repository.
pub fn inner_directory(graph: &Graph, file: FileId) -> Option<&[u8]> {
    listed_directory(graph.files.name(file)).filter(|directory| !path::is_absolute(directory))
}

pub fn is_built_entries(graph: &Graph, dep: &Dep) -> bool {
    dep.marks.contains(DepMarks::BUILT_ENTRIES) && graph.files.name(dep.file).ends_with(b"/")
}

impl Graph {
    pub fn file_label(&self, file: FileId) -> JobName {
        let rule = if self.files[file].is_protected() { "src" } else { "" };
        JobName { rule: rule.into(), name: self.files.name(file).into() }
    }

    pub fn describe_staleness(&self, staleness: Staleness) -> Line {
        let about = |text: &str, file| Line::new(text).file(self.files.name(file));
        Line::new(match staleness {
            Staleness::NeverRan => "it had never run",
            Staleness::Interrupted => "its last run was interrupted",
            Staleness::Forgotten => "its history was forgotten",
            Staleness::Cleaned => "lmake --clean removed what it had made",
            Staleness::Void => "its last result could not be used",
            Staleness::CommandChanged => "its command changed",
            Staleness::StaticDepsChanged => "its list of static deps changed",
            Staleness::ResourcesChanged => "it was in error, and its resources changed",
            Staleness::Forced => "its rule has force set",
            Staleness::ErrorForgotten => "its error was not to be remembered",
            Staleness::DepChanged(file) => {
                return match listed_directory(self.files.name(file)) {
                    Some(directory) => Line::new("listing changed ").file(directory),
                    None => about("dep changed ", file),
                };
            }
            Staleness::TargetMissing(file) => return about("target missing ", file),
            Staleness::TargetOverwritten(file) => return about("target overwritten ", file),
        })
    }

    pub fn describe_predicted_dep(&self, file: FileId) -> Line {
        Line::new("dep may change ").file(self.files.name(file))
    }
}
