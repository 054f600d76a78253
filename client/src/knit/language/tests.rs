//! Random text against the translator, the rule parser and both passes of expansion.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::caller::Caller;
use super::expand::Pass;
use super::template::pieces;
use super::*;

/// Split at `|`. None of them names a Lua function that has an effect.
const FRAGMENTS: &str = "$|$ |$$|$(|$x|$input|(|)|{|}|[|]|[[|]]|[=[|]=]|--|:|:=|=|\"|'|\\|\\z|\n|\n  |\r\n|\r|\t| \
                         |#|>|%|x|D|I|V|1|,|.|return |f|\u{feff}|é|\0";

/// Whole statements, some of several lines.
const STATEMENTS: [&str; 10] = [
    "x := it's \"$$5\" -- \\\n",
    "t = {\n$ a: b \\\n    c\n  echo ' \\\n  ]] \"\n\n$ d:\n\ttrue\n}\n",
    "  t = {\n  $ a: > b\n  -- $ c\n  }\n",
    "local one = $ a: b\n",
    "s = [==[\n$ a ]] :=\n]==]\n",
    "--[[ '\n$ a:\n]]\n",
    "s = 'a\\\n$ b\\.'\n",
    "-- it's $ := [[\n",
    "function g() return f(\n'$$') end\n",
    "\n",
];

fn noise() -> impl Strategy<Value = Vec<u8>> {
    let fragment = prop::sample::select(FRAGMENTS.split('|').collect::<Vec<_>>()).prop_map(Vec::from);
    let part = prop_oneof![20 => fragment, 1 => any::<u8>().prop_map(|byte| vec![byte])];
    prop::collection::vec(part, 0..30).prop_map(|parts| parts.concat())
}

fn line_ends(text: &[u8]) -> usize {
    text.find_iter("\n").count()
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(7),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_text_is_translated_to_as_many_lines(text in noise()) {
        prop_assert_eq!(line_ends(&translate::translate(&text).lua), line_ends(&text));
    }

    #[test]
    fn error_names_its_own_line(
        statements in prop::collection::vec(prop::sample::select(&STATEMENTS[..]), 0..8),
        line_end in prop::sample::select(&["\n", "\r\n"][..]),
    ) {
        let source = (statements.concat() + "error('here')").replace('\n', line_end);
        let Interpreter { lua, context } = Interpreter::new(&Settings::default(), &Inputs::default()).unwrap();
        let lua = ManuallyDrop::into_inner(lua);
        let error = context.load(&lua, source.as_bytes(), "K", b"/").and_then(|chunk| chunk.call::<()>(()));
        prop_assert_eq!(message(&error.unwrap_err()), format!("K:{}: here", source.lines().count()));
    }

    #[test]
    fn any_text_gives_rules_with_targets_or_an_error_with_a_line(start in "(a:|a: b|)", text in noise()) {
        let text = [start.as_bytes(), &text].concat();
        for dialect in [Dialect::Knitfile, Dialect::Rulefile, Dialect::Depfile] {
            match parse::parse(&text, "K", 1, dialect) {
                Ok(rules) => prop_assert!(rules.iter().all(|rule| !rule.targets.is_empty())),
                Err(fault) => {
                    let line: usize = fault.split(':').nth(1).unwrap().parse().unwrap();
                    prop_assert!((1..=line_ends(&text) + 1).contains(&line));
                }
            }
        }
    }

    #[test]
    fn expansion_loses_no_text(text in noise()) {
        prop_assert_eq!(&bstr::concat(pieces(&text).map(|(_, written)| written)), &text);
        let Interpreter { lua, context } = Interpreter::new(&Settings::default(), &Inputs::default()).unwrap();
        let lua = ManuallyDrop::into_inner(lua);
        let first_pass = |text: &[u8]| context.expand(&lua, &Caller::nobody(&lua), text, Pass::Rule).unwrap();
        let second_pass = |text| context.expand_recipe(&lua, &[text], &Specials::default());
        if let Err(error) = second_pass(first_pass(&text)) {
            prop_assert!(message(&error).starts_with("expand: "));
        }
        let escaped = text.replace("$", "$$");
        prop_assert_eq!(second_pass(first_pass(&escaped)).unwrap(), [text]);
    }
}

#[test]
fn depfile_is_read_as_gcc_writes_it() {
    let text = b"a.o: a.c my\\ dir/it's[1].h \\\r\n cost$$\\#.h\r\n\r\nmy\\ dir/it's[1].h:\r\n";
    let rules = parse_rules(text, "a.d").unwrap();
    let names: Vec<_> = rules[0].prerequisites.iter().map(|prerequisite| &prerequisite.name).collect();
    assert_eq!(names, ["a.c", "my dir/it's[1].h", "cost$#.h"]);
    assert_eq!(rules[1].targets, ["my dir/it's[1].h"]);
    assert_eq!(rules[1].origin, "a.d:4");
}
