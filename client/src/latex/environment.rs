//! The environment variables that can change a document. A trace shows no `getenv`, so they go by name.

use std::collections::BTreeSet;

use bstr::{BString, ByteSlice};
use lmake_proto::Environment;
use lmake_proto::checksum::Checksum;

use crate::session;

const NAMES: &str = "PATH HOME LANG TZ LD_LIBRARY_PATH SOURCE_DATE_EPOCH FORCE_SOURCE_DATE OSFONTDIR WEB2C \
    PERL5LIB PRINTER PAPERSIZE";
const PREFIXES: &str = "LC_ KPATHSEA KPSE MF MP BIB BST GS_ DVI LUA FONTCONFIG ASYMPTOTE XINDY";
const PARTS: &str = "TEX INPUTS FONTS STYLE HEADERS";
/// Of the settings in texmf.cnf, which are in lower case.
const SETTING_PARTS: &str = "_memory _mem_ _size _line max_ _any shell_escape texmf_ hash_extra _strings \
    pool_free string_vacancies parse_first log_openout expand_depth try_std_ guess_input command_line";

fn is_of_tex(name: &[u8]) -> bool {
    let any = |words: &str, test: &dyn Fn(&str) -> bool| words.split(' ').any(test);
    any(NAMES, &|known| name == known.as_bytes())
        || any(PREFIXES, &|prefix| name.starts_with_str(prefix))
        || any(PARTS, &|part| name.contains_str(part)) && !name.contains_str("CONTEXT")
        || any(SETTING_PARTS, &|part| name.contains_str(part))
}

/// The names after each `$`, which both the shell and kpathsea expand.
fn mentions(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split_str("$").skip(1).map(|rest| {
        let rest = rest.strip_prefix(b"{").unwrap_or(rest);
        &rest[..rest.iter().take_while(|byte| byte.is_ascii_alphanumeric() || **byte == b'_').count()]
    })
}

fn relevant<'a>(environment: &'a Environment, settings: &[u8]) -> BTreeSet<&'a (BString, BString)> {
    let named = |text| mentions(text).filter_map(|name| environment.iter().find(|(known, _)| known == name));
    let mut pending: Vec<_> = environment.iter().filter(|(name, _)| is_of_tex(name)).collect();
    pending.extend(mentions(settings).filter_map(|name| environment.iter().find(|(known, _)| known == name)));
    let mut found = BTreeSet::new();
    while let Some(variable) = pending.pop() {
        if found.insert(variable) {
            pending.extend(named(&variable.1));
        }
    }
    found
}

/// Of `settings`, and of the variables that TeX or they may use.
pub fn digest(settings: &[u8]) -> Checksum {
    let environment = session::environment();
    let variables = relevant(&environment, settings).into_iter().flat_map(|(name, value)| [&name[..], value]);
    Checksum::of_bytes(&bstr::join("\0", variables.chain([settings])))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn variables_count_by_their_name_or_by_a_mention() {
        let pairs = [
            ("TEXINPUTS_pdflatex", "${STUFF}//"),
            ("STUFF", "a"),
            ("OWN", "b"),
            ("OLDPWD", "c"),
            ("max_print_line", "9"),
        ];
        let environment: Environment = pairs.map(|(name, value)| (name.into(), value.into())).into();
        let names: Vec<_> = relevant(&environment, b"latex $OWN").into_iter().map(|(name, _)| name).collect();
        assert_eq!(names, ["OWN", "STUFF", "TEXINPUTS_pdflatex", "max_print_line"]);
    }
}
