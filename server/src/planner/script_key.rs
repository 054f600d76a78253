//! Names a script, and the files that it reads, alike in every build folder and every checkout.

use bstr::{BString, ByteSlice};
use lmake_proto::checksum::Checksum;
use lmake_proto::neighbourhood::Neighbourhood;
use lmake_proto::script::{Depfile, Script, Scripting};
use lmake_proto::{Environment, Name, path};

use super::cache_key::{absolute_paths, without};
use crate::plan::JobKey;
use crate::sealed::digest;

/// Those that compilers and linkers obey. docs/ninja.md lists them.
const VARIABLES: &str = "AR AS CC CXX LD CPATH C_INCLUDE_PATH CPLUS_INCLUDE_PATH OBJC_INCLUDE_PATH LIBRARY_PATH \
    COMPILER_PATH GCC_EXEC_PREFIX GCC_COLORS GCC_URLS GCC_COMPARE_DEBUG DEPENDENCIES_OUTPUT SUNPRO_DEPENDENCIES \
    CCC_OVERRIDE_OPTIONS SDKROOT NVCC_PREPEND_FLAGS NVCC_APPEND_FLAGS RUSTFLAGS LD_RUN_PATH LD_LIBRARY_PATH \
    LDEMULATION GNUTARGET ZERO_AR_DATE SOURCE_DATE_EPOCH TZ PYTHONPATH PYTHONHOME PYTHONHASHSEED PKG_CONFIG_PATH \
    LANG LANGUAGE LC_ALL LC_COLLATE LC_CTYPE LC_MESSAGES LC_NUMERIC LC_TIME";
/// Starts the name of a file in a source directory. The number of that directory follows.
const SOURCE_PREFIX: &[u8] = b"\0r";

/// Those after a `$`.
fn named_variables(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split_str("$").skip(1).map(|rest| {
        let rest = rest.trim_start_with(|character| "{#".contains(character));
        &rest[..rest.iter().take_while(|byte| byte.is_ascii_alphanumeric() || **byte == b'_').count()]
    })
}

fn texts(script: &Script) -> impl Iterator<Item = &BString> {
    [&script.text].into_iter().chain(script.response_file.as_deref().map(|(_, text)| text))
}

/// Whether a compiler is to write the checkout's path in compressed form, where no search would find it.
fn hides_paths(script: &Script) -> bool {
    let has = |is_it: &dyn Fn(&[u8]) -> bool| {
        texts(script).flat_map(|text| text.fields_with(char::is_whitespace)).any(is_it)
    };
    has(&|word| word.starts_with(b"-gz") || word.starts_with(b"-flto") || word.contains_str("compress-debug"))
        && has(&|word| word.starts_with(b"-g") && word != b"-g0")
        && !has(&|word| word.contains_str("-prefix-map="))
}

/// Where a script runs.
pub struct Checkout<'a> {
    pub root: &'a [u8],
    pub scripting: &'a Scripting,
    pub environment: &'a Environment,
}

impl Checkout<'_> {
    pub fn source_directories(&self) -> impl Iterator<Item = &Name> {
        self.scripting.source_directories.iter().map(|(directory, _)| directory)
    }

    /// The longest paths go first, as one may hold another.
    fn portable_text(&self, text: &[u8]) -> BString {
        let paths = [self.root].into_iter().chain(self.source_directories().map(|it| it.as_slice()));
        let mut paths: Vec<_> = paths.enumerate().collect();
        paths.sort_by_key(|(_, path)| std::cmp::Reverse(path.len()));
        let replace =
            |text: BString, (number, path)| without(&text, path, format!("\0{number}\0").as_bytes());
        paths.into_iter().fold(text.into(), replace)
    }

    /// `None` unless it is in a source directory.
    pub fn portable_name(&self, name: &[u8]) -> Option<Name> {
        self.source_directories().enumerate().find_map(|(number, directory)| {
            path::below(directory, name)?;
            Some([SOURCE_PREFIX, number.to_string().as_bytes(), &name[directory.len()..]].concat().into())
        })
    }

    /// The other way round.
    pub fn local_name(&self, name: &[u8]) -> Option<Name> {
        let rest = name.strip_prefix(SOURCE_PREFIX)?;
        let (number, rest) = rest.split_at(rest.find_byte(b'/').unwrap_or(rest.len()));
        let directory = self.source_directories().nth(number.to_str().ok()?.parse().ok()?)?;
        Some([directory, rest].concat().into())
    }

    fn variables<'a>(&'a self, script: &'a Script) -> impl Iterator<Item = &'a (BString, BString)> {
        let named: Vec<_> = texts(script).flat_map(|text| named_variables(text)).collect();
        self.environment.iter().filter(move |(name, _)| {
            named.contains(&name.as_slice()) || VARIABLES.split(' ').any(|known| name == known)
        })
    }

    /// The contents of the `inputs` are part of the job's own key, so that the results of many versions of a source
    /// are kept side by side, and a lookup reads only those of this one.
    pub fn key(&self, script: &Script, targets: &[&[u8]], inputs: &[(&[u8], Checksum)]) -> JobKey {
        let mut variables: Vec<_> =
            self.variables(script).map(|(name, it)| (name, self.portable_text(it))).collect();
        variables.sort_unstable();
        let response_file =
            script.response_file.as_deref().map(|(name, text)| (name, self.portable_text(text)));
        let depfile = script.depfile.as_ref().map(|depfile| match depfile {
            Depfile::Kept(name) | Depfile::Consumed(name) | Depfile::Printed(name) => Some(name),
            Depfile::Faulty(_) => None,
        });
        let inputs: Vec<_> =
            inputs.iter().map(|(name, content)| (self.portable_text(name), content)).collect();
        let spellings =
            self.scripting.source_directories.iter().map(|(_, spelling)| self.portable_text(spelling));
        let text = (self.portable_text(&script.text), response_file, depfile, spellings.collect::<Vec<_>>());
        let places = hides_paths(script).then(|| (self.root, Vec::from_iter(self.source_directories())));
        let command = digest(&(text, variables, targets, inputs, places));
        JobKey { job: command, command }
    }

    pub fn search_directories(&self) -> Vec<BString> {
        let values = self.environment.iter().filter(|(name, _)| name == "PATH");
        let directories = values.flat_map(|(_, value)| value.split_str(":"));
        directories.filter(|it| path::is_absolute(it)).map(path::normalize).collect()
    }

    pub fn neighbourhood(&self, script: &Script) -> Neighbourhood {
        let texts = self.variables(script).map(|(_, value)| value).chain(texts(script));
        let outside =
            texts.flat_map(|text| absolute_paths(text)).filter(|it| path::below(self.root, it).is_none());
        let named = outside.map(path::normalize).chain(self.search_directories()).collect();
        Neighbourhood { root: self.root.into(), named }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(top: &str, text: &str, variable: (&str, &str)) -> u64 {
        let (root, source) = (format!("{top}/out"), Name::from(top));
        let scripting =
            Scripting { source_directories: vec![(source.clone(), source)], ..Scripting::default() };
        let environment = vec![(variable.0.into(), variable.1.replace("TOP", top).into())];
        let script = Script { text: text.replace("TOP", top).into(), ..Script::default() };
        Checkout { root: root.as_bytes(), scripting: &scripting, environment: &environment }
            .key(&script, &[], &[])
            .command
    }

    #[test]
    fn key_holds_the_variables_that_matter_and_no_place() {
        let text = "cc -ITOP/out -ffile-prefix-map=TOP=. ${MODE} TOP/a.c";
        let first = key("/a", text, ("EDITOR", "vi"));
        for (variable, is_same) in
            [(("EDITOR", "ed"), true), (("CPATH", "/x"), false), (("MODE", "1"), false)]
        {
            assert_eq!(key("/b/c", text, variable) == first, is_same, "{variable:?}");
        }
        assert_eq!(key("/a", text, ("CPATH", "TOP/x")), key("/b", text, ("CPATH", "TOP/x")));
        for (options, is_same) in [
            ("-g -gz", false),
            ("-g -flto", false),
            ("-flto", true),
            ("-g -gz -ffile-prefix-map=TOP=.", true),
        ] {
            assert_eq!(key("/a", options, ("", "")) == key("/b", options, ("", "")), is_same, "{options}");
        }
        assert_ne!(key("/a", "cc TOP/x", ("", "")), key("/a", "cc TOP/out/x", ("", "")));
    }
}
