//! Which rule builds a file: stems, static dependencies, priorities, anti-rules and sub-repositories.

use crate::harness::Repo;

#[test]
fn rule_is_chosen_by_its_deps_then_by_priority() {
    let rules = "
        for kind in 'ab':
            class From(Rule):
                name = 'From' + kind
                suffix = kind
                target = '{File:.+}.out'
                dep = '{File:.+}.{suffix}'
                cmd = 'printf ' + kind
        class Fallback(Rule):
            prio = -lmake.inf
            target = '{__file__}.out'
            cmd = 'printf fallback'
    ";
    let repo = Repo::with(rules, &[("x.a", ""), ("y.b", ""), ("both.a", ""), ("both.b", "")]);
    repo.lmake("x.out y.out z.out");
    assert_eq!(["x.out", "y.out", "z.out"].map(|name| repo.read(name)), ["a", "b", "fallback"]);
    repo.lmake_fails("both.out").ran(0).event("multi", "both.out").says("Froma").says("Fromb");
    repo.lmake_fails("x.a/inner.out z.out/inner.out").ran(0);
    repo.add("z.a", "");
    repo.lmake("z.out");
    repo.holds("z.out", "a");
}

#[test]
fn anti_rule_stops_rules_of_its_priority_and_below() {
    let rules = "
        class Never(AntiRule):
            target = '{:.*}never'
        class Seldom(AntiRule):
            prio = 0
            targets = {'A': '{:.*}seldom'}
        class Usual(Rule):
            target = '{:[^/]+}'
            cmd = ''
        class Urgent(Usual):
            prio = 0.5
            target = 'urgent{:[^/]+}'
    ";
    let repo = Repo::with(rules, &[]);
    repo.lmake("plain urgent-seldom").ran(2);
    for target in ["never", "urgent-never", "seldom"] {
        repo.lmake_fails(target).ran(0);
    }
}

#[test]
fn star_jobs_run_to_tell_who_makes_a_file() {
    let rules = "
        for list in ('one', 'two'):
            class Split(Rule):
                name = dep = list
                targets = {'PART': 'parts/{Name*:[a-z]+}'}
                cmd = 'for part in $(cat); do echo > parts/$part; done'
        class Phony(Rule):
            targets = {'ANY': ('phony/{*:.+}', 'Phony')}
            cmd = ''
    ";
    let repo = Repo::with(rules, &[("one", "a b"), ("two", "c")]);
    repo.lmake("parts/a").ran(2);
    repo.lmake("parts/b parts/c").ran(0);
    repo.lmake_fails("parts/d").ran(0);
    repo.write("one", "a c");
    repo.lmake_fails("parts/c").event("multi", "parts/c");
    assert!(!repo.exists("parts/b"));
    repo.lmake("phony/x phony/y").ran(1);
}

#[test]
fn stems_split_a_name_as_python_would() {
    let rules = "
        class Job(Rule):
            stems = {'Lazy': '.+?', 'Twice': '[a-z]'}
            targets = {'OUT': '{__dir__}{Lazy}-{__base__}.{Twice}{Twice}{{{:[0-9]{2}}}}'}
            cmd = 'echo $__dir__ $Lazy $__base__ $Twice > $OUT'
    ";
    let repo = Repo::with(rules, &[]);
    repo.lmake("d/e/a-b-c.xx{12}");
    repo.holds("d/e/a-b-c.xx{12}", "d/e/ a b-c x\n");
    repo.lmake_fails("a-b.xy{12}").ran(0);
}

/// Each stem gets a rule, and Python's own verdict on each name says whether that rule must apply.
const STEMS_AND_NAMES: &str = r#"
import re
STEMS = [
    r'a{b}', r'a{,2}', r'[\w\-.]+', r'[+\-9]+', r'[+--]+', r'[^\W\d]+', r'[a&&~]+', r'[][]+', r'\d\s?\D',
    r'(?i)AB?', r'(?i:a)B', r'(?x) a  b # c', r'(a|b)\1', r'(?P<n>.)(?P=n)?', r'(a)?(?(1)b|\d)', r'(?!a).+',
    r'.+(?<!b)', r'(?=.b)..', r'a\b.*', r'a\B.*', r'.+\Z', r'.+$', r'(?a)\w+', r'(?:a|ab)(?:|b)+', r'(?:)*a',
    r'\#|<|\ |\.', r'[^a-z]',
]
NAMES = ['a', 'aa', 'ab', 'aB', 'AB', 'bb', 'a{b}', 'a-b', 'a.b', '+-', '5', '1a', 'é', 'a&~', '[]', '#', '<']
for index, stem in enumerate(STEMS):
    class Job(Rule):
        name = str(index)
        stems = {'Stem': stem}
        targets = {'OUT': (f'{index}:{{Stem}}', 'Phony')}
        cmd = ''
class Other(Rule):
    prio = -1
    targets = {'ANY': (r'{*:\d+:[^/]+}', 'Phony')}
    cmd = ''
CASES = {f'{index}:{name}': re.fullmatch(stem, name) for index, stem in enumerate(STEMS) for name in NAMES}
class Cases(Rule):
    target = 'cases'
    all_names, matching = list(CASES), sorted(name for name in CASES if CASES[name])
    def cmd():
        print(*all_names)
        print(*matching)
"#;

#[test]
fn stems_match_what_pythons_re_matches() {
    let repo = Repo::with(STEMS_AND_NAMES, &[]);
    repo.lmake("cases");
    let cases = repo.read("cases");
    let (names, matching) = cases.trim_end().split_once('\n').unwrap();
    let built = repo.lmake(names);
    let matched = built.jobs_run().into_iter().filter(|name| *name != "*");
    assert_eq!(matched.collect::<Vec<_>>(), matching.split(' ').collect::<Vec<_>>());
}

#[test]
fn computed_dependency_follows_the_files_that_its_expression_reads() {
    let rules = "
        def choice(file):
            return open(file + '.choice').read()
        class Job(Rule):
            targets = {'OUT': '{File:.+}.out'}
            deps = {'IN': '{choice(File)}', 'NEXT': '{OUT}.in', 'NONE': '{File[:0]}'}
            cmd = 'cat $IN $NEXT > $OUT'
    ";
    let repo = Repo::with(rules, &[("x.choice", "a"), ("x.out.in", "!"), ("a", "A"), ("b", "B")]);
    repo.lmake("x.out");
    repo.holds("x.out", "A!");
    repo.write("x.choice", "b");
    repo.lmake("x.out");
    repo.holds("x.out", "B!");
}

#[test]
fn sub_repository_keeps_its_rules_to_itself_and_wins_there() {
    let inner = "import lmake\nclass Inner(lmake.Rule):\n    target = '{File:.+}.out'\n    \
                 deps = {'NEAR': 'in', 'FAR': '/in'}\n    cmd = 'cat in $FAR'\n";
    let rules = "
        import a.b.Lmakefile
        class Outer(Rule):
            prio = 1.5
            target = '{File:.+}.out'
            cmd = 'printf outer'
    ";
    let repo = Repo::with(rules, &[("a/b/Lmakefile.py", inner), ("a/b/in", "near"), ("in", "far")]);
    repo.lmake("a/x.out a/b/x.out");
    repo.holds("a/x.out", "outer");
    repo.holds("a/b/x.out", "nearfar");
    repo.more_rules("lmake.config.sub_prio_boost = 0.5");
    repo.lmake("a/b/x.out");
    repo.holds("a/b/x.out", "outer");
}

#[test]
fn class_that_lacks_only_a_cmd_is_named_with_the_way_out() {
    let rules = "
        class Everything(Rule):
            target = 'all'
        class Object(Rule):
            targets = {'OBJ': '{File:.+}.o'}
        class Link(Rule):
            target = 'prog'
            dep = 'main.o'
            cmd = 'cat'
        class Base(Rule):
            target = '{File:.+}.copy'
        class Copy(Base):
            dep = '{File}'
            cmd = 'cat'
        class LacksItsStem(Rule):
            target = '{Undefined}.x'
    ";
    let repo = Repo::with(rules, &[]);
    repo.lmake_fails("all").says("class Everything (Lmakefile.py:3) matches it").says("cmd = 'true'");
    repo.lmake_fails("prog").says("class Object").says("cmd = 'touch $OBJ'");
    repo.lmake_fails("absent.copy").never_says("class Base");
    repo.edit("Lmakefile.py", "'all'", "'all'; cmd = 'true'");
    repo.lmake("all");
}

#[test]
fn asking_for_a_directory_names_the_way_out() {
    let rules = "
        class Page(Rule):
            target = 'site/{Name:.+}.html'
            dep = 'text/{Name}.md'
            cmd = 'cat'
        class Pack(Rule):
            target = 'pack'
            deps = {'TEXT': 'text'}
            cmd = 'true'
    ";
    let repo = Repo::with(rules, &[("text/a.md", ""), ("text/b.md", "")]);
    repo.lmake_fails("site").says("consider : lmake site/a.html site/b.html");
    repo.lmake("site/a.html");
    repo.lmake_fails("site/").says("consider : lmake site/a.html site/b.html");
    repo.lmake_fails("text").says("it is a directory").says("a rule that has them as deps");
    repo.lmake_fails("pack").says("in deps, name the files");
}
