//! Tells why a name cannot be made: the meta rules that match it, what each lacks, and what may have been meant.

use std::fs;
use std::rc::Rc;

use lmake_proto::near::nearest;
use lmake_proto::path::{self, as_bytes, as_path};

use super::{Chooser, Missing, NameId};
use crate::escape::printable;

const MAX_RULES: usize = 10;

impl Chooser<'_> {
    /// Among the targets of direct rules, and the files in the same directory.
    fn suggestion(&self, name: NameId, unless: NameId) -> Option<String> {
        let name = self.names.path(name);
        let directory = path::parent(name);
        let entries = fs::read_dir(as_path(if directory.is_empty() { b"." } else { directory }));
        let entries = entries.into_iter().flatten().flatten();
        let mut files: Vec<_> =
            entries.map(|entry| path::join(directory, as_bytes(entry.file_name().as_ref()))).collect();
        files.sort_unstable();
        let targets = self.direct_targets.iter().map(|&target| &self.names.path(target)[..]);
        let known = targets.chain(files.iter().map(|file| file.as_slice()));
        let near = nearest(name, known.filter(|&known| *known != **self.names.path(unless)))?;
        Some(format!("did you mean {} ?", printable(near)))
    }

    /// Lines to follow the headline, each after a line break and an indent.
    pub fn diagnose(&mut self, Missing { name, .. }: Missing) -> String {
        let path = Rc::clone(self.names.path(name));
        let mut lines = Vec::new();
        let rules = self.meta.with_recipe(&self.names, &path);
        let matches =
            rules.iter().filter_map(|&rule| Some((rule, self.meta.matches(rule, &self.names, &path)?)));
        for (rule, matched) in matches.take(MAX_RULES).collect::<Vec<_>>() {
            let placed = self.meta.placed(rule);
            let prerequisites = self.apply(placed, Some(matched)).prerequisites;
            let Some(lacking) = prerequisites.into_iter().find(|&it| self.choose(it).is_err()) else {
                continue;
            };
            let needed = printable(self.names.path(lacking.name));
            lines.push(format!("the rule at {} would make it, but needs {needed}", placed.rule.origin));
            lines.extend(self.suggestion(lacking.name, name).map(|line| format!("  {line}")));
        }
        lines.extend(self.suggestion(name, name));
        lines.iter().flat_map(|line| ["\n  ", line]).collect()
    }
}
