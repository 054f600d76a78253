//! Finds the source directories of a build folder: those outside it that are others in another checkout.

use std::collections::BTreeMap;

use lmake_proto::Name;
use lmake_proto::path::{self, ancestors, below};

/// The directory of such a file is the top of a project.
const TOP_FILES: [&str; 2] = ["CMakeLists.txt", "meson.build"];
/// What is installed there is the same for all checkouts, unless the build folder is there too.
const SYSTEM_TOPS: [&str; 11] =
    ["/bin", "/etc", "/gnu", "/lib", "/lib32", "/lib64", "/nix", "/opt", "/sbin", "/snap", "/usr"];

/// An input that no edge makes.
pub struct Source<'a> {
    pub absolute: &'a [u8],
    /// As the manifest has it.
    pub spelling: &'a [u8],
    /// Only generators read it, so it may well be one of the generator's own files.
    pub is_for_generator: bool,
}

fn common_directory<'a>(one: &'a [u8], other: &[u8]) -> &'a [u8] {
    ancestors(one).find(|directory| below(directory, other).is_some()).unwrap_or_default()
}

/// Each with the name that commands know it by. The order is the same in every checkout.
pub fn source_directories<'a>(
    root: &[u8],
    sources: impl Iterator<Item = Source<'a>> + Clone,
) -> Vec<(Name, Name)> {
    let is_top_file =
        |source: &Source| TOP_FILES.iter().any(|it| it.as_bytes() == path::base_name(source.absolute));
    let is_system = |name: &[u8]| {
        SYSTEM_TOPS
            .iter()
            .any(|top| below(top.as_bytes(), name).is_some() && below(top.as_bytes(), root).is_none())
    };
    let top =
        sources.clone().filter(is_top_file).min_by_key(|it| (is_system(it.absolute), it.absolute.len()));
    let mut found =
        Vec::from_iter(top.map(|top| (path::parent(top.absolute), path::is_absolute(top.spelling))));
    // By the highest directory that holds the source and not the root.
    let mut places = BTreeMap::new();
    let top = found.first().map(|&(top, _)| top);
    for Source { absolute, spelling, .. } in sources.filter(|source| !source.is_for_generator) {
        if top.is_some_and(|top| below(top, absolute).is_some()) || is_system(absolute) {
            continue;
        }
        let parent = path::parent(absolute);
        let branch =
            ancestors(parent).take_while(|above| below(above, root).is_none()).last().unwrap_or(parent);
        let directory = if path::is_absolute(spelling) { parent } else { branch };
        let place = *places.entry(branch).or_insert(found.len());
        match found.get_mut(place) {
            Some((known, _)) => *known = common_directory(known, directory),
            None => found.push((directory, path::is_absolute(spelling))),
        }
    }
    let spell = |(directory, is_absolute): (&[u8], bool)| match is_absolute {
        true => (directory.into(), directory.into()),
        false => (directory.into(), path::localize(&directory[1..], &root[1..])),
    };
    found.into_iter().filter(|(directory, _)| !directory.is_empty()).map(spell).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn directories_are_those_of_the_project() {
        let cases = [
            ("/p/out", "../src/lib/a.c ../src/lib/b.c", "/p/src=../src"),
            ("/p/out", "../a.c ../../q/r/b.c", "/p=.. /q=../../q"),
            ("/t/out", "/h/p/x/a.c /h/p/y/b.c /usr/lib/libz.so", "/h/p=/h/p"),
            ("/p/out", "/p/x/a.c /p/x/CMakeLists.txt /p/CMakeLists.txt /usr/m/CMakeLists.txt", "/p=/p"),
            ("/usr/src/p/out", "/usr/src/p/x/a.c", "/usr/src/p/x=/usr/src/p/x"),
            ("/out", "/a.c", ""),
        ];
        for (root, spellings, expected) in cases {
            let absolute = |it: &str| path::normalize(path::as_bytes(&std::path::Path::new(root).join(it)));
            let names: Vec<_> = spellings.split(' ').map(|it| (absolute(it), it)).collect();
            let sources = names.iter().map(|(absolute, spelling)| Source {
                absolute,
                spelling: spelling.as_bytes(),
                is_for_generator: false,
            });
            let found = source_directories(root.as_bytes(), sources);
            let found: Vec<_> =
                found.iter().map(|(directory, spelling)| format!("{directory}={spelling}")).collect();
            assert_eq!(found.join(" "), expected, "{spellings}");
        }
    }
}
