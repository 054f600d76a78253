//! Tests of the language, on manifests in memory. The expected texts are those of ninja 1.13.

use bstr::ByteSlice;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::ninja::fault::Fault;

const RULE: &str = "rule r\n command = c $v $in > $out\n";
const WITH_DYNDEP: &str =
    "build a: phony || dd\n dyndep = dd\nbuild b: phony a || dd\n dyndep = dd\nbuild c: phony\n";
const DYNDEP: &str =
    "ninja_dyndep_version = 1\nbuild a | made: dyndep\n restat = 1\nbuild b: dyndep | made $x./new\n";

fn load(text: impl AsRef<[u8]>) -> Result<Manifest, Fault> {
    Manifest::load_with(b"top", false, &|file| match file {
        b"top" => Ok(text.as_ref().into()),
        b"part" => Ok(b"v = part\nbuild inner: r\n".into()),
        _ => Err("missing".into()),
    })
}

fn names(manifest: &Manifest, nodes: &[NodeId]) -> BString {
    bstr::join(" ", nodes.iter().map(|&node| manifest.name(node))).into()
}

#[test]
fn commands_expand_in_the_right_scope() {
    for (text, expected) in [
        ("build a: r b c | d || e |@ f\n", "c  b c > a"),
        ("build a$ b it's | c: r ./x/../y$:\n", r"c  'y:' > 'a b' 'it'\''s'"),
        ("v = 1\nbuild a: r\nv = 2\n", "c 2  > a"),
        ("v = 1\nbuild $v: r\n v = 2\n v = ${v}3\n", "c 13  > 13"),
        ("v = a$\r\n   b$$\r\n# note\r\nbuild a: r\r\n", "c ab$  > a"),
        ("a.b = 1\na = 2\nv = $a.b ${a.b}\nbuild a: r\n", "c 2.b 1  > a"),
        ("v = top\nsubninja part\nbuild a: r\n", "c top  > a"),
        ("v = top\ninclude part\nbuild a: r\n", "c part  > a"),
        ("command = top\nbuild a: r\n", "top"),
        ("command = top\nbuild a: r\n v = 1\n", "c 1  > a"),
    ] {
        let manifest = load(format!("{RULE}{text}")).unwrap();
        assert_eq!(
            manifest.binding(manifest.edges.len() as EdgeId - 1, "command").unwrap(),
            expected,
            "{text}"
        );
    }
}

#[test]
fn errors_give_the_line_and_point_at_the_token() {
    for (text, expected) in [
        ("build a: x\n", "top:1: unknown build rule 'x'\nbuild a: x\n         ^ near here"),
        ("build a\n", "top:1: expected ':', got newline ($ also escapes ':')\nbuild a\n       ^ near here"),
        ("x = $!\n", "top:1: bad $-escape (literal $ must be written as $$)\nx = $!\n    ^ near here"),
        ("x = 1", "top:1: unexpected EOF\nx = 1\n     ^ near here"),
        ("\n\tx = 1\n", "top:2: tabs are not allowed, use spaces\n"),
        (" x = 1\n", "top:1: unexpected indent\n"),
        ("build a a: phony\n", "top:2: a is defined as an output multiple times\n"),
        ("build a: phony\nbuild ./a: phony\n", "top:3: multiple rules generate a\n"),
        ("build $x: phony\n", "top:2: empty path\n"),
        ("build a: phony\n pool = p\n", "top:3: unknown pool name 'p'\n"),
        ("build a: phony\n dyndep = d\n", "top:3: dyndep 'd' is not an input\n"),
        ("pool p\n", "top:2: expected 'depth =' line\n"),
        ("rule r\n", "top:2: expected 'command =' line\n"),
        ("rule r\n rspfile = a\n", "top:3: rspfile and rspfile_content need to be both specified\n"),
        ("default a\n", "top:1: unknown target 'a'\ndefault a\n         ^ near here"),
        (
            "include top\n",
            "top:1: loading 'top': includes are nested too deeply\ninclude top\n           ^ near here",
        ),
    ] {
        assert_eq!(load(text).err(), Some(Fault::error(expected)), "{text}");
    }
}

#[test]
fn a_variable_cannot_grow_without_end() {
    let text = format!("a = {}\n{}", "x".repeat(1 << 20), format!("a = {}\n", "$a".repeat(300)).repeat(9));
    assert!(load(text).err().unwrap().0.contains_str("more than 256 MiB"));
}

#[test]
fn a_rule_may_not_need_its_own_variable() {
    let manifest =
        load("rule r\n command = $deps\n deps = $depfile\n depfile = $deps\nbuild a: r\n").unwrap();
    let expected = Fault::fatal("cycle in rule variables: deps -> depfile -> deps");
    assert_eq!(manifest.binding(0, "command"), Err(expected));
}

#[test]
fn goals_are_found_or_guessed() {
    let manifest = load("build good: phony in\nbuild last: phony good\n").unwrap();
    for (word, expected) in [
        ("./good", "good"),
        ("in^", "good"),
        ("header^", "last"),
        ("header", ""),
        ("last^", "'last' has no out edge"),
        ("god", "unknown target 'god', did you mean 'good'?"),
        ("clean", "unknown target 'clean', did you mean 'ninja -t clean'?"),
        ("far-from-all", "unknown target 'far-from-all'"),
        ("", "empty path"),
    ] {
        let goals = manifest.goals(&[word.into()], &|name| (name == b"header").then(|| "last".into()));
        assert_eq!(
            goals.map_or_else(|fault| fault.text().into(), |goals| names(&manifest, &goals)),
            expected
        );
    }
}

#[test]
fn a_cycle_or_a_missing_source_is_diagnosed() {
    let missing = "'x', needed by 'b', missing and no known rule to make it";
    for (text, expected) in [
        ("build a: r b\nbuild b: r a\n", "dependency cycle: a -> b -> a"),
        ("build a b: r c\nbuild c: r b\n", "dependency cycle: b -> c -> b"),
        ("build a: r |@ b\nbuild b: r a\n", ""),
        ("build a: r b\nbuild b: r x\n", missing),
        ("build a: r |@ b\nbuild b: r x\n", missing),
        ("build a: r b\nbuild b: phony || x\n", ""),
        ("build a: r |@ x\n", ""),
    ] {
        let manifest = load(format!("{RULE}{text}")).unwrap();
        let fault = manifest.diagnose_with(&[0], &|_| Ok(false)).err();
        assert_eq!(fault.as_ref().map_or(&[][..], Fault::text).as_bstr(), expected, "{text}");
    }
}

#[test]
fn a_dyndep_file_applies_in_full_or_not_at_all() {
    let mut manifest = load(WITH_DYNDEP).unwrap();
    let (file, node_count) = (manifest.find(b"dd").unwrap(), manifest.nodes.len());
    let stranger = "dyndep file 'dd' mentions output 'c' whose build statement does not have a dyndep binding for the file";
    for (ending, expected) in [
        ("", "'b' not mentioned in its dyndep file 'dd'"),
        ("build b | made: dyndep\n", "multiple rules generate made"),
        ("build b: dyndep\nbuild c: dyndep\n", stranger),
        (
            "build b: dyndep x\n",
            "dd:3: explicit inputs not supported\nbuild b: dyndep x\n                 ^ near here",
        ),
    ] {
        let text = format!("ninja_dyndep_version = 1\nbuild a | made: dyndep\n{ending}");
        assert_eq!(manifest.apply_dyndep(file, text.as_bytes()), Err(Fault::error(expected)));
        assert_eq!((manifest.nodes.len(), manifest.edges[0].outputs().len()), (node_count, 1));
    }
    manifest.apply_dyndep(file, DYNDEP.as_bytes()).unwrap();
    assert_eq!(names(&manifest, manifest.edges[0].outputs()), "a made");
    assert_eq!(names(&manifest, manifest.edges[1].all_inputs()), "a made new dd");
    assert_eq!((manifest.flag(0, "restat"), manifest.flag(1, "restat")), (true, false));
}

/// Random bytes, or `valid` with some of its bytes replaced.
fn garbled(valid: String) -> impl Strategy<Value = Vec<u8>> {
    let insertion = prop::collection::vec(prop::sample::select(&b"$ \n\r\t\0:|@={}#./ab\xff"[..]), 0..3);
    let edits = prop::collection::vec((any::<prop::sample::Index>(), 0..4usize, insertion), 0..4);
    let mutated = edits.prop_map(move |edits| {
        let mut text = valid.clone().into_bytes();
        for (place, length, insertion) in edits {
            let start = place.index(text.len());
            text.splice(start..text.len().min(start + length), insertion);
        }
        text
    });
    prop_oneof![1 => any::<Vec<u8>>(), 4 => mutated]
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn no_manifest_panics(text in garbled(format!(
        "{RULE}{WITH_DYNDEP}v = ${{v}}$\n 1\npool p\n depth = 2\nsubninja part\n\
         build d | e: r a | b || c |@ f\n pool = p\nbuild f: phony f || f\ndefault d\n"
    ))) {
        if let Ok(manifest) = load(text) {
            let _ = manifest.diagnose_with(&manifest.default_nodes().unwrap_or_default(), &|_| Ok(false));
            (0..manifest.edges.len()).for_each(|edge| drop(manifest.binding(edge as EdgeId, "command")));
        }
    }

    #[test]
    fn no_dyndep_file_panics(text in garbled(DYNDEP.into())) {
        let mut manifest = load(WITH_DYNDEP).unwrap();
        let node_count = manifest.nodes.len();
        let result = manifest.apply_dyndep(manifest.find(b"dd").unwrap(), &text);
        prop_assert!(result.is_ok() || manifest.nodes.len() == node_count);
    }
}
