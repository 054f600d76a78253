//! The values that the parsers give, and that no input makes them panic or hang.

use std::path::Path;

use bstr::BString;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::Fault;
use super::condition::{World, holds, interpolate};
use super::directive::{self, Directive, Value, When};
use super::pattern::Pattern;
use super::project::{self, Invalid};

const TEX: &str = r"^\s*%\s*";

fn header(text: impl AsRef<[u8]>) -> Result<Vec<Directive>, Fault> {
    directive::parse(text.as_ref(), "a.tex", TEX, false)
}

fn list(items: &[&str]) -> Value {
    Value::List(items.iter().map(|&item| item.into()).collect())
}

/// Only `/book/a.b.log` exists, and only what is asked about first has changed.
#[derive(Default)]
struct Folder {
    questions: usize,
}

impl World for Folder {
    fn main_file(&self) -> &Path {
        Path::new("/book/sub/a.b.tex")
    }

    fn working_directory(&self) -> &Path {
        Path::new("/book")
    }

    fn start_directory(&self) -> &Path {
        Path::new("/start")
    }

    fn session(&self, key: &[u8]) -> Option<BString> {
        (key == b"arg:copies").then(|| "2".into())
    }

    fn exists(&mut self, file: &Path) -> bool {
        file == Path::new("/book/a.b.log")
    }

    fn read(&mut self, file: &Path) -> std::io::Result<Vec<u8>> {
        let log = b"This is TeX\r\ncaf\xE9 \\citation\r\nRerun to get\r\n";
        self.exists(file).then(|| log.to_vec()).ok_or(std::io::ErrorKind::NotFound.into())
    }

    fn has_changed(&mut self, _: &Path) -> Result<bool, Fault> {
        self.questions += 1;
        Ok(self.questions == 1)
    }
}

#[test]
fn directive_has_its_parameters_files_condition_and_line() {
    let text = r#"% a comment

  % arara: latex: {shell:yes, options: [-a=b c, *.x, 'it''s \x', "\"\\\u00e9}"],
% arara: --> files: [a.tex, 'b, c.tex']} unless found('log', '}')"#;
    let wanted = Directive {
        rule: "latex".into(),
        parameters: vec![
            ("shell".into(), Value::Scalar("yes".into())),
            ("options".into(), list(&["-a=b c", "*.x", r"it's \x", r#""\é}"#])),
        ],
        files: vec!["a.tex".into(), "b, c.tex".into()],
        conditional: Some((When::Unless, "found('log', '}')".into())),
        origin: "a.tex:3".into(),
    };
    assert_eq!(header(text), Ok(vec![wanted]));
}

#[test]
fn pattern_and_scope_decide_which_lines_are_directives() {
    let text = b"%% arara: a\n% !arara: b\n% arara:c\n%arara:\td\ntext\n% arara: e\n\xE9\xE9 arara: f\n";
    let rules = |pattern, whole_file| {
        let found = directive::parse(text, "a.tex", pattern, whole_file).unwrap();
        found.into_iter().map(|directive| directive.rule).collect::<String>()
    };
    assert_eq!(rules(TEX, false), "d");
    assert_eq!(rules(TEX, true), "de");
    assert_eq!(rules("", false), "abdef");
    assert_eq!(rules("^% !|^%% ", false), "ab");
}

#[test]
fn bad_directive_is_refused_with_its_line_and_cause() {
    for (line, cause) in [
        ("", "name of a rule"),
        ("latex and more", "before `and more`"),
        ("latex:", "expected `{`"),
        ("latex if", "a condition after `if`"),
        ("latex: {a: [b}", "`,` or `]`"),
        ("latex: {a: 'b}", "closing '"),
        ("latex: {a: {b: c}}", "value for `a`"),
        (r#"latex: {a: "\input"}"#, r"write `\\i`"),
        ("latex: {a: [b@{1}]}", "needs quotes"),
        ("latex: {files: []}", "at least one"),
        ("latex: {files: a}", "must be a list"),
        ("latex: {reference: a}", "reserved"),
        ("--> latex", "none comes before"),
    ] {
        let fault = header(format!("%\n% arara: {line}\n")).unwrap_err();
        assert!(fault.starts_with("a.tex:2: ") && fault.contains(cause), "{line}: {fault}");
    }
    assert!(header(b"\xFF\xFE%\0").unwrap_err().contains("save it as UTF-8"));
}

#[test]
fn conditions_have_their_values() {
    for condition in [
        "exists('log') && missing(\"pdf\") && missing(toFile('a.b.log'))",
        "true || false && false",
        "!(true && false) && 'a' + 'b' != 'a'",
        "changed('tex') && unchanged('tex')",
        "(true || changed('tex')) && !(false && found('gone', '')) && changed('tex')",
        r"found('log', 'café\\s\\\\citation') && !found('log', '^Rerun')",
        "currentFile().fileName == 'a.b.tex' && getBasename(getOriginalReference()) == 'a.b'",
        "getSession().get('arg:copies') == 2 && !getSession().contains('arg:other')",
    ] {
        assert_eq!(holds(condition.as_bytes(), &mut Folder::default()), Ok(true), "{condition}");
    }
}

#[test]
fn bad_condition_is_refused_with_its_cause() {
    for (condition, cause) in [
        ("true || (", "expected a value"),
        ("true || nothing()", "unknown method `nothing`; lmake-arara has exists, missing"),
        ("true false", "expected an operator"),
        ("'text'", "got a string"),
        ("found('log')", "takes 2 arguments"),
        ("exists(true)", "does not apply to a boolean"),
        ("found('aux', 'x')", "cannot read /book/a.b.aux"),
        ("found('log', '(')", "not a valid regular expression"),
        (r"found('log', '\s')", r"write `\\s`"),
        ("getSession().get('arg:x') == ''", "-P NAME=VALUE"),
    ] {
        let fault = holds(condition.as_bytes(), &mut Folder::default()).unwrap_err();
        assert!(fault.contains(cause), "{condition}: {fault}");
    }
}

#[test]
fn deep_nesting_is_refused_and_long_chains_are_not() {
    let evaluate = |part: &str| holds((part.repeat(50_000) + "true").as_bytes(), &mut Folder::default());
    for part in ["(", "!", "exists(", "true ? true : "] {
        assert!(evaluate(part).unwrap_err().ends_with("nests more than 64 deep"));
    }
    assert_eq!(evaluate("true && "), Ok(true));
}

#[test]
fn expressions_in_an_option_are_replaced() {
    let text = b"@{getBasename(currentFile()) + '}'} @{toFile('x')} @{true ? 1 + 2 : 0} a@b @@{1} $$ $x ${4}";
    assert_eq!(interpolate(text, &mut Folder::default()).unwrap(), "a.b} /start/x 3 a@b @{1} $ $x 4");
}

#[test]
fn regular_expressions_mean_what_they_do_in_java() {
    for (pattern, text, matches) in [
        ("end$", "end\r\n", true),
        ("end$", "end\nmore", false),
        ("(?m)^b$", "a\r\nb\r\nc", true),
        ("(?m)^$", "a\r\n", false),
        ("(?m:^b)$", "a\nb\nc", false),
        ("a.", "a\r", false),
        ("(?s)a.", "a\r", true),
        (r"\Q(s).\E\h\R", "(s). \r\n", true),
        (r"\<a\>\0101", "<a>A", true),
        (r"\w", "é", false),
        (r"[\w.$]{3}\p{Alpha}\P{Digit}", "a.$b-", true),
        (r"[^\S\n]", "a\n", false),
        (r"(?iu)É(?<!x)(a)\1b*+", "éaab", true),
        ("[a-z&&[^b]]", "b", false),
    ] {
        let end = Pattern::new(pattern, 0).unwrap().end_of_match(text.as_bytes()).unwrap();
        assert_eq!(end.is_some(), matches, "{pattern} on {text:?}");
    }
}

#[test]
fn backtracking_is_bounded_but_a_long_log_is_searched() {
    let search = |pattern, text: String| Pattern::new(pattern, text.len())?.end_of_match(text.as_bytes());
    assert!(search(r"(a|a?)+\1(?=b)", "a".repeat(60)).unwrap_err().contains("backtracks too much"));
    assert_eq!(search("(?<!x)end$", "line\n".repeat(300_000) + "end"), Ok(Some(1_500_003)));
}

/// `F` stands for a list of files.
fn projects(lua: &str) -> Result<Vec<project::Project>, Fault> {
    let lua = lua.replace('F', "files = { a = {} }");
    project::read(lua.as_bytes(), "p.lua")
        .map_err(|(Invalid::NoProject(fault) | Invalid::Cycle(fault))| fault)
}

#[test]
fn projects_come_in_the_order_of_the_queue() {
    let lua = "return { { name = 'd', dependencies = { 'c', 'b' }, F }, { name = 'a', F },
        { name = 'c', dependencies = { 'a' }, F }, { name = 'b', F }, { name = 5, other = 1, F } }";
    let found = projects(lua).unwrap();
    let names: Vec<_> = found.iter().map(|project| project.name.as_str()).collect();
    assert_eq!(names, ["b", "a", "Untitled project", "c", "d"]);
    assert_eq!(found[4].dependencies, [3, 0]);
    assert!(projects("return {}").unwrap().is_empty());
}

#[test]
fn files_come_by_falling_priority() {
    let lua = "\u{FEFF}return { files = {\r\n a = { priority = -1 }, b = { priority = '9' },
        c = { priority = 4 / 2 }, d = { priority = bit32.band(3, 1) }, e = true } }";
    let found = projects(lua).unwrap();
    let names: Vec<_> = found[0].files.iter().map(|file| file.name.to_str().unwrap()).collect();
    assert_eq!(names, ["c", "d", "b", "a"]);
}

#[test]
fn invalid_project_is_refused_with_its_cause() {
    for (lua, cause) in [
        ("\r\nreturn {", "p.lua:2: "),
        ("\nerror({})", "p.lua:2: "),
        ("\nio.open('x')", "p.lua:2: attempt to index global 'io'"),
        ("\ndofile('x')", "p.lua:2: dofile is not available"),
        ("os.execute('true')", "p.lua:1: execute is not available"),
        ("while true do pcall(function() while true do end end) end", "p.lua:1: the script does not end"),
        ("local function f() ('a'):gsub('.', f) end f()", "stack overflow"),
        ("return 'a.tex'", "not string"),
        ("return { name = 'x' }", "\"x\" has no files"),
        ("return { files = { 'a.tex' } }", "has no files"),
        ("return { files = { a = { fileType = {} } } }", "needs an `extension`"),
        ("return { files = { a = { fileType = { extension = 'mp' } } } }", "needs a `pattern`"),
        ("return { name = 'x', dependencies = { 'x' }, F }", "a lone project"),
        ("return { { dependencies = { 'y' }, F } }", "depends on \"y\""),
        ("return { { name = 'x', dependencies = { 'x' }, F } }", "cycle: x -> x;"),
    ] {
        let fault = projects(lua).err().unwrap_or_default();
        assert!(fault.contains(cause), "{lua}: {fault}");
    }
}

/// Mostly the given words, which `~` separates, with a byte of any value now and then.
fn noise(words: &'static str) -> impl Strategy<Value = Vec<u8>> {
    let words: Vec<Vec<u8>> = words.split('~').map(Vec::from).collect();
    let piece = prop_oneof![12 => prop::sample::select(words), 1 => any::<u8>().prop_map(|byte| vec![byte])];
    prop::collection::vec(piece, 0..16).prop_map(|pieces| pieces.concat())
}

/// A condition, and its value.
fn formula() -> impl Strategy<Value = (String, bool)> {
    let leaves = vec![("exists('log')", true), ("'a' == \"b\"", false), ("true", true), ("false", false)];
    let leaf = prop::sample::select(leaves).prop_map(|(text, value)| (text.to_string(), value));
    leaf.prop_recursive(6, 40, 3, |inner| {
        prop_oneof![
            inner.clone().prop_map(|(text, value)| (format!("!({text})"), !value)),
            [inner.clone(), inner.clone(), inner].prop_map(|[first, second, third]| {
                (format!("({} || {}&&{})", first.0, second.0, third.0), first.1 || second.1 && third.1)
            }),
        ]
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 500,
        rng_seed: RngSeed::Fixed(7),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_header_gives_directives_or_an_error_with_a_line(
        start in r"% arara: (|a|a: \{|a: \{b: |a: \{b: \[)",
        text in noise("\n% arara: ~-->~\r~a~files~:~ ~{~}~[~]~,~'~\"~\\~\\u~00e9~ if ~@~#~é"),
    ) {
        match header([start.as_bytes(), &text].concat()) {
            Ok(found) => prop_assert!(!found.is_empty() && found.iter().all(|found| !found.rule.is_empty())),
            Err(fault) => prop_assert!(fault.starts_with("a.tex:"), "{fault}"),
        }
    }

    #[test]
    fn quoted_items_survive_any_encoding_and_line_end(
        items in prop::collection::vec("[ -~é]{0,8}", 0..4),
        mark in "\u{FEFF}?",
        end in "\n|\r\n|\r",
    ) {
        let quoted: Vec<_> = items.iter().map(|item| format!("'{}'", item.replace('\'', "''"))).collect();
        let directive = format!("{end}% arara: a: {{b:{end}% arara: --> [{}]}}{end}", quoted.join(","));
        let found = header([mark.as_bytes(), b"% caf\xE9", directive.as_bytes()].concat()).unwrap();
        prop_assert_eq!(&found[0].origin, "a.tex:2");
        prop_assert_eq!(&found[0].parameters[0].1, &Value::List(items.into_iter().map(BString::from).collect()));
    }

    #[test]
    fn any_expression_gives_a_value_or_an_error(
        text in noise("(~)~!~&&~||~==~+~?~:~,~.~'~\"~\\~\\u~'log'~true~9~found(~exists(~currentFile()~fileName~}~@{"),
    ) {
        let faults = [
            holds(&text, &mut Folder::default()).err(),
            interpolate(&[b"@{", &text[..]].concat(), &mut Folder::default()).err(),
        ];
        prop_assert!(faults.iter().flatten().all(|fault| fault.starts_with("bad ")));
    }

    #[test]
    fn any_pattern_ends_within_the_text_or_is_refused(
        pattern in noise(r"(~)~(?~m~-~:~=~[~]~^~$~.~*~+~|~{2}~a~\~\Q~\E~\p{~}~\0~\1~\c~\S~\R"),
        text in noise("a~\r~\n~é"),
    ) {
        let end = Pattern::new(&String::from_utf8_lossy(&pattern), 0).and_then(|pattern| pattern.end_of_match(&text));
        prop_assert!(end.ok().flatten().is_none_or(|end| end <= text.len()));
    }

    #[test]
    fn formula_has_the_value_that_logic_gives((text, value) in formula()) {
        prop_assert_eq!(holds(text.as_bytes(), &mut Folder::default()), Ok(value));
    }
}
