//! Knows a compiler by its name, and reads in its arguments which sources it compiles.

use bstr::{BString, ByteSlice};
use lmake_proto::compilation::Compilation;
use lmake_proto::path::as_path;
use lmake_proto::path::base_name;

const COMPILERS: &str = "cc c++ c89 c99 gcc g++ clang clang++ tcc icc icpc icx icpx nvcc hipcc emcc em++ \
    armclang mpicc mpicxx mpic++ gfortran flang";
/// Programs that take a compiler's command line as their arguments, and may never run it.
const LAUNCHERS: &str = "ccache sccache distcc icecc buildcache";
const SOURCE_SUFFIXES: &str = "c C cc cp cpp CPP cxx c++ cppm ixx m mm M cu hip s S sx \
    h H hh hpp hxx f F for f90 F90 f95 F95 f03 F03 f08 F08";
/// With one of these, nothing is compiled, or the call is the compiler's own business.
const IDLE_OPTIONS: &str = "-E -M -MM -### -cc1 -cc1as -fc1 --version --help --preprocess";
/// The next argument is their value.
const OPTIONS_WITH_VALUE: &str = "-o -x -D -U -I -L -l -B -T -u -z -MF -MT -MQ -MJ -include -imacros \
    -include-pch -isystem -iquote -idirafter -iprefix -iwithprefix -iwithprefixbefore -isysroot -imultilib \
    --sysroot -target -arch --param -aux-info -dumpbase -dumpbase-ext -dumpdir -wrapper -specs -mllvm \
    -Xclang -Xlinker -Xassembler -Xpreprocessor -Xcompiler -ccbin -gencode --serialize-diagnostics";
const INCLUDE_OPTIONS: &str = "-I -isystem -iquote -idirafter";
/// Response files may name each other in a loop.
const MAX_RESPONSE_FILES: usize = 64;

fn is_among(list: &str, word: &[u8]) -> bool {
    list.split(' ').any(|known| known.as_bytes() == word)
}

/// Whatever its target and version, as in `x86_64-w64-mingw32-g++-12-posix`.
fn is_compiler(path: &[u8]) -> bool {
    fn without_version(part: &[u8]) -> &[u8] {
        &part[..part.rfind_not_byteset("0123456789.").map_or(0, |last| last + 1)]
    }
    let mut parts = base_name(path).rsplit(|&byte| byte == b'-');
    parts
        .find(|part| !matches!(without_version(part), b"" | b"posix" | b"win"))
        .filter(|&name| name != b"cc1")
        .is_some_and(|name| is_among(COMPILERS, name) || is_among(COMPILERS, without_version(name)))
}

fn is_launcher(path: &[u8]) -> bool {
    is_among(LAUNCHERS, base_name(path))
}

/// Whether the arguments of this program are worth fetching.
pub fn may_compile(path: &[u8]) -> bool {
    is_compiler(path) || is_launcher(path)
}

/// The words of a response file, by GCC's rules.
fn split_words(text: &[u8]) -> Vec<BString> {
    let (mut words, mut word, mut quote) = (Vec::new(), None::<BString>, None);
    let mut bytes = text.iter().copied().filter(|&byte| byte != 0);
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => word.get_or_insert_default().extend(bytes.next()),
            _ if quote == Some(byte) => quote = None,
            b'"' | b'\'' if quote.is_none() => (quote, word) = (Some(byte), Some(word.unwrap_or_default())),
            _ if quote.is_none() && byte.is_ascii_whitespace() => words.extend(word.take()),
            _ => word.get_or_insert_default().push(byte),
        }
    }
    words.extend(word);
    words
}

/// An `@FILE` is often gone by the time that an editor wants it.
fn expand_response_files(directory: &[u8], arguments: &mut Vec<BString>) {
    let (mut index, mut left) = (1, MAX_RESPONSE_FILES);
    while index < arguments.len() && left > 0 {
        let file = arguments[index].strip_prefix(b"@").map(|name| as_path(directory).join(as_path(name)));
        match file.filter(|file| file.is_file()).and_then(|file| std::fs::read(file).ok()) {
            Some(text) => {
                arguments.splice(index..=index, split_words(&text));
                left -= 1;
            }
            None => index += 1,
        }
    }
}

/// The directories that a call searches for headers, and drops if they do not exist.
pub fn include_directories(directory: &[u8], arguments: &[BString]) -> Vec<BString> {
    let mut arguments = arguments.to_vec();
    expand_response_files(directory, &mut arguments);
    let value = |(index, word): (usize, &BString)| {
        let joined = INCLUDE_OPTIONS.split(' ').find_map(|option| word.strip_prefix(option.as_bytes()))?;
        if joined.is_empty() { arguments.get(index + 1).cloned() } else { Some(joined.into()) }
    };
    arguments.iter().enumerate().filter_map(value).collect()
}

/// One for each source, each without the others among its arguments: tools want one source to an entry.
pub fn compilations(directory: &[u8], mut arguments: Vec<BString>) -> Vec<Compilation> {
    let is_setting = |word: &BString| word.contains(&b'=') && !is_compiler(word);
    arguments.drain(..arguments.iter().take_while(|word| is_launcher(word) || is_setting(word)).count());
    if !arguments.first().is_some_and(|program| is_compiler(program)) {
        return Vec::new();
    }
    expand_response_files(directory, &mut arguments);
    let (mut sources, mut output, mut has_language) = (Vec::new(), None, false);
    let mut words = arguments.iter().map(|word| word.as_slice()).enumerate().skip(1);
    while let Some((index, word)) = words.next() {
        let value =
            if is_among(OPTIONS_WITH_VALUE, word) { words.next().map(|(_, value)| value) } else { None };
        let has_suffix = || word.rsplit_once_str(".").is_some_and(|(_, end)| is_among(SOURCE_SUFFIXES, end));
        match word {
            _ if is_among(IDLE_OPTIONS, word) => return Vec::new(),
            [b'-', b'o', joined @ ..] => output = Some(value.unwrap_or(joined)),
            [b'-', b'x', joined @ ..] => has_language = value.unwrap_or(joined) != b"none",
            [b'-' | b'@', ..] => {}
            _ if has_language || has_suffix() => sources.push(index),
            _ => {}
        }
    }
    let has = |option: &str| arguments.iter().any(|word| word == option);
    let describe = |&source: &usize| {
        let name = base_name(&arguments[source]);
        let beside =
            |suffix: &[u8]| [name.rsplit_once_str(".").map_or(name, |(stem, _)| stem), suffix].concat();
        let output = match output {
            _ if has("-fsyntax-only") => None,
            Some(output) => Some(output.into()),
            None if has("-S") => Some(beside(b".s").into()),
            None if has("-c") => Some(beside(b".o").into()),
            None => Some("a.out".into()),
        };
        let kept =
            (0..arguments.len()).filter(|index| *index == source || sources.binary_search(index).is_err());
        Compilation {
            directory: directory.into(),
            file: arguments[source].clone(),
            arguments: kept.map(|index| arguments[index].clone()).collect(),
            output,
        }
    };
    sources.iter().map(describe).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn found(line: &str) -> Vec<String> {
        let show = |it: Compilation| {
            format!("{} > {}", bstr::join(" ", it.arguments).as_bstr(), it.output.unwrap_or_default())
        };
        compilations(b"/", split_words(line.as_bytes())).into_iter().map(show).collect()
    }

    #[test]
    fn compilers_are_known_under_their_many_names() {
        for name in ["cc", "/bin/c99", "g++-12", "clang-17.0", "gcc13", "x86_64-w64-mingw32-g++-win32"] {
            assert!(is_compiler(name.as_bytes()), "{name}");
        }
        for name in ["cc1", "cc1plus", "gcc-ar-12", "clang-format", "c++filt", "/gcc/as", "yacc", "12", ""] {
            assert!(!is_compiler(name.as_bytes()), "{name}");
        }
    }

    #[test]
    fn only_sources_that_are_compiled_count() {
        assert_eq!(found("cc -c a.c d/b.cc"), ["cc -c a.c > a.o", "cc -c d/b.cc > b.o"]);
        assert_eq!(found("ccache debug=1 cc -include x.h -op a.c"), ["cc -include x.h -op a.c > p"]);
        assert_eq!(found("cc -S -x c 'a b' -xnone c.o"), ["cc -S -x c a b -xnone c.o > a b.s"]);
        for line in ["cc -o a.c a.o", "cc -E a.c", "cc a.c -MM", "clang -cc1 a.c", "ccache -s", "cc -xc -"] {
            assert_eq!(found(line), [""; 0], "{line}");
        }
    }
}
