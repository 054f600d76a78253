//! Names a job, its command and its dependencies alike in every checkout, for every user.

use bstr::{BString, ByteSlice};
use lmake_proto::Name;
use lmake_proto::flags::TargetFlags;
use lmake_proto::path::{self, as_bytes, below};

use crate::cache::JobKey;
use crate::engine::Engine;
use crate::graph::JobId;
use crate::makefile::description::VariableTag;
use crate::rules::job_stems;
use crate::sealed::digest;
use crate::text::to_bytes;

/// Leaves alone a path that merely starts like the root, such as that of a folder beside it.
fn without_root(value: &[u8], root: &[u8]) -> BString {
    let mut pieces = value.split_str(root);
    let mut result = BString::from(pieces.next().unwrap_or_default());
    for piece in pieces {
        let is_whole = piece.first().is_none_or(|next| b"/:;, '\"=".contains(next));
        result.extend_from_slice(if is_whole { b"\0root" } else { root });
        result.extend_from_slice(piece);
    }
    result
}

impl Engine {
    pub(super) fn cache_key(&self, job: JobId) -> JobKey {
        let (rule, root) = (self.rule(job), &self.installation.root);
        let (recipe, stems) = (&rule.recipe, job_stems(self.graph.jobs.name(job)));
        let instance = self.instance(job, rule, &stems);
        let portable = |value| -> Vec<_> {
            let parts = self.installation.anonymize(value);
            parts.iter().map(|part| without_root(&to_bytes(part), root)).collect()
        };
        let declared = recipe.environment.iter().filter(|variable| variable.tag == VariableTag::Cmd);
        let environment: Vec<_> =
            declared.map(|variable| (&variable.name, portable(&variable.value))).collect();
        // The same words, run in another checkout, would reach outside it.
        let mut words = recipe.interpreter.iter().chain(&recipe.chroot).chain([&recipe.script]);
        let only_root = words.any(|word| to_bytes(word).contains_str(root)).then_some(root);
        let cosmetic = TargetFlags::ESSENTIAL | TargetFlags::WARNING;
        let targets: Vec<_> = (instance.targets.iter())
            .map(|(target, pattern)| (&target.key, pattern.python_regex(0), target.flags - cosmetic))
            .collect();
        let deps: Vec<_> =
            instance.deps.iter().map(|&(index, name)| (&recipe.deps[index].key, name)).collect();
        let command = digest(&(
            (&recipe.script, &recipe.interpreter, &recipe.variables, environment, only_root),
            (&recipe.cwd, &recipe.chroot, recipe.homeless, recipe.allow_stderr, rule.tracing),
            (instance.values().stems, &stems, targets, deps),
        ));
        JobKey { job: digest(&rule.job_name(&stems)), command }
    }

    /// Each with the letter that stands for it in an entry.
    fn own_folders(&self) -> [(u8, &[u8]); 2] {
        [(b'p', as_bytes(&self.installation.python_path)), (b'b', as_bytes(&self.installation.programs))]
    }

    /// lmake's own files stand in another place for each user.
    pub(super) fn portable_name(&self, name: &[u8], is_absent: bool) -> Name {
        let is_program =
            |rest: &[u8]| matches!(rest, b"ldepend" | b"ltarget" | b"lcheck_deps" | b"lcritical_barrier");
        let own = self.own_folders().into_iter().find_map(|(letter, folder)| {
            // The folder of the programs may hold any other tool too.
            let rest = below(folder, name).filter(|rest| letter == b'p' || is_absent || is_program(rest))?;
            (!rest.is_empty()).then(|| [&[0, letter], rest].concat())
        });
        own.map_or_else(|| name.into(), Name::from)
    }

    /// `None` for a folder that this lmake does not have.
    pub(super) fn local_name(&self, name: &[u8]) -> Option<Name> {
        let [0, rest @ ..] = name else { return Some(name.into()) };
        let (letter, rest) = rest.split_first()?;
        let (_, folder) = self.own_folders().into_iter().find(|(own, _)| own == letter)?;
        Some(path::join(folder, rest))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_root_itself_is_made_anonymous() {
        assert_eq!(without_root(b"-I/a/b/c /a/b /a/bc", b"/a/b"), "-I\0root/c \0root /a/bc");
    }
}
