//! Names a job, its command and its dependencies alike in every checkout, for every user.

use bstr::{BString, ByteSlice};
use lmake_proto::Name;
use lmake_proto::flags::TargetFlags;
use lmake_proto::neighbourhood::Neighbourhood;
use lmake_proto::path::{self, ADMIN_DIRECTORY, as_bytes, below};
use lmake_proto::removal::OwnPath;

use super::Planner;
use crate::graph::{Graph, JobId};
use crate::plan::JobKey;
use crate::rules::description::VariableTag;
use crate::rules::job_stems;
use crate::rules::source_directories::SourceDirectory;
use crate::sealed::digest;
use crate::text::to_bytes;

/// Leaves alone a path that merely starts like the root, such as that of a folder beside it.
pub fn without(value: &[u8], root: &[u8], stand_in: &[u8]) -> BString {
    let mut pieces = value.split_str(root);
    let mut result = BString::from(pieces.next().unwrap_or_default());
    for piece in pieces {
        let is_whole = piece.first().is_none_or(|next| b"/:;, '\"=".contains(next));
        result.extend_from_slice(if is_whole { stand_in } else { root });
        result.extend_from_slice(piece);
    }
    result
}

/// Those in a command or in the value of a variable, even after an option such as `-I`.
pub fn absolute_paths(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let words = text.split(|byte| b" \t\n'\"`:;,=(<>|&".contains(byte));
    let paths = words.map(|word| match word {
        [b'-', ..] => &word[word.find_byte(b'/').unwrap_or(0)..],
        _ => word,
    });
    paths.filter(|word| path::is_absolute(word)).map(|word| word.trim_end_with(|last| last == ')'))
}

impl Planner {
    pub fn cache_key(&self, graph: &Graph, job: JobId) -> JobKey {
        let (rule, root) = (self.rule(job), &self.installation.root);
        let (recipe, stems) = (&rule.recipe, job_stems(graph.jobs.name(job)));
        let instance = self.instance(graph, job, rule, &stems);
        let portable = |value| -> Vec<_> {
            let parts = self.installation.anonymize(value);
            parts
                .iter()
                .map(|part| without(&self.without_source_directories(to_bytes(part)), root, b"\0root"))
                .collect()
        };
        let declared = recipe.environment.iter().filter(|variable| variable.tag == VariableTag::Cmd);
        let environment: Vec<_> =
            declared.map(|variable| (&variable.name, portable(&variable.value))).collect();
        // The same words, run in another checkout, would reach outside it.
        let mut words = recipe.interpreter.iter().chain(&recipe.chroot).chain([&recipe.script]);
        let only_root =
            words.any(|word| self.own_paths().any(|own| to_bytes(word).contains_str(own))).then_some(root);
        let cosmetic = TargetFlags::ESSENTIAL | TargetFlags::WARNING;
        let targets: Vec<_> = instance
            .targets
            .iter()
            .map(|target| (&*target.key, target.pattern.python_regex(0), target.flags - cosmetic))
            .collect();
        let deps: Vec<_> =
            instance.deps.iter().map(|(index, name)| (&recipe.deps[*index].key, &**name)).collect();
        let command = digest(&(
            (&recipe.script, &recipe.interpreter, &recipe.variables, environment, only_root),
            (&recipe.cwd, &recipe.chroot, recipe.homeless, recipe.allow_stderr, rule.tracing),
            (instance.values().stems, &stems, targets, deps),
        ));
        let traced = &self.description.source_directories;
        JobKey {
            job: digest(&rule.job_name(&stems)),
            command: if traced.is_empty() { command } else { digest(&(command, traced)) },
        }
    }

    fn moving_directories(&self) -> impl Iterator<Item = &SourceDirectory> {
        self.rules.source_directories.iter().filter(|directory| !path::is_absolute(&directory.spelling))
    }

    /// The absolute paths that are others for another checkout: the root, and source directories named from it.
    pub fn own_paths(&self) -> impl Iterator<Item = &Name> {
        self.moving_directories().map(|directory| &directory.absolute).chain([&self.installation.root])
    }

    fn without_source_directories(&self, value: BString) -> BString {
        // One that holds the root would take its name apart.
        let beside =
            self.moving_directories().filter(|it| below(&it.absolute, &self.installation.root).is_none());
        beside.fold(value, |value, it| without(&value, &it.absolute, &[b"\0", &it.spelling[..]].concat()))
    }

    /// `tmp` is where jobs have their temporary directories.
    pub fn neighbourhood(&self, job: JobId, tmp: &OwnPath) -> Neighbourhood {
        let (recipe, installation) = (&self.rule(job).recipe, &self.installation);
        let values = recipe.environment.iter().map(|variable| &variable.value);
        let texts = recipe.interpreter.iter().chain(&recipe.chroot).chain([&recipe.script]).chain(values);
        let mut named = [&installation.programs, &installation.python_path]
            .map(|it| BString::from(as_bytes(it)))
            .to_vec();
        named.push(tmp.as_bytes().into());
        for text in texts.map(|text| to_bytes(text)) {
            let outside = absolute_paths(&text).filter(|path| below(&installation.root, path).is_none());
            named.extend(outside.map(path::normalize));
        }
        Neighbourhood { root: installation.root.clone(), named }
    }

    /// The absolute directories of the job's `PATH`.
    pub fn search_directories(&self, job: JobId) -> Vec<BString> {
        let variable = self.rule(job).recipe.environment.iter().find(|variable| variable.name == "PATH");
        let value = variable.map(|variable| to_bytes(&variable.value)).unwrap_or_default();
        value.split_str(":").filter(|folder| path::is_absolute(folder)).map(path::normalize).collect()
    }

    /// lmake's and git's own files, which no entry holds.
    pub fn is_reserved(&self, name: &[u8]) -> bool {
        let config = self.config();
        let own = [ADMIN_DIRECTORY, &config.local_admin_dir, &config.remote_admin_dir];
        own.iter().any(|directory| path::below(directory.as_bytes(), name).is_some())
            || name.split(|&byte| byte == b'/').any(|part| part == b".git")
    }

    /// Each with the letter that stands for it in an entry.
    fn own_folders(&self) -> [(u8, &[u8]); 2] {
        [(b'p', as_bytes(&self.installation.python_path)), (b'b', as_bytes(&self.installation.programs))]
    }

    /// lmake's own files stand in another place for each user, and a source directory for each checkout.
    pub fn portable_name(&self, name: &[u8], is_absent: bool) -> Name {
        let is_program =
            |rest: &[u8]| matches!(rest, b"ldepend" | b"ltarget" | b"lcheck_deps" | b"lcritical_barrier");
        // A flow has no Python package.
        let own = self.own_folders().into_iter().filter(|(_, folder)| !folder.is_empty()).find_map(
            |(letter, folder)| {
                // The folder of the programs may hold any other tool too.
                let rest =
                    below(folder, name).filter(|rest| letter == b'p' || is_absent || is_program(rest))?;
                (!rest.is_empty()).then(|| [&[0, letter], rest].concat())
            },
        );
        let spelt = || {
            Some(self.spelt(name))
                .filter(|spelt| spelt.starts_with(b".."))
                .map(|it| [b"\0s", &it[..]].concat())
        };
        own.or_else(spelt).map_or_else(|| name.into(), Name::from)
    }

    /// `None` for a folder that this lmake does not have.
    pub fn local_name(&self, name: &[u8]) -> Option<Name> {
        let [0, rest @ ..] = name else { return Some(name.into()) };
        let (letter, rest) = rest.split_first()?;
        if *letter == b's' {
            return self.unspelt(rest);
        }
        let (_, folder) = self.own_folders().into_iter().find(|(own, _)| own == letter)?;
        Some(path::join(folder, rest))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_root_itself_is_made_anonymous() {
        assert_eq!(without(b"-I/a/b/c /a/b /a/bc", b"/a/b", b"\0root"), "-I\0root/c \0root /a/bc");
    }

    #[test]
    fn only_whole_absolute_paths_are_named() {
        let paths: Vec<_> = absolute_paths(b"A=/a:/b cc -I/c '/d' $(/e) ../f $(dirname $PWD)/g").collect();
        assert_eq!(paths, [b"/a", b"/b", b"/c", b"/d", b"/e"]);
    }
}
