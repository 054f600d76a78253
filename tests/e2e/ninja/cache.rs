//! `LMAKE_CACHE`. A job that really runs adds a line to a file outside the project.

use super::folder::{Folder, RULES};

struct Cached(Folder);

impl Cached {
    fn new() -> Self {
        let out = Folder::with("", &[]);
        out.sh(&format!("mkdir {}", out.outside("cache")));
        Self(out)
    }

    /// Builds `edge` in `top/folder`, from sources in `top/src`, for which `TOP` stands. Gives the number of runs.
    #[track_caller]
    fn build(&self, (top, folder): (&str, &str), header: &str, edge: &str, variables: &str) -> usize {
        let (out, count) = (&self.0, self.0.outside("count"));
        let top = out.outside(top);
        let edge = edge.replace("TOP", &top).replace("cmd = ", &format!("cmd = echo >> {count}; "));
        out.write(format!("{top}/{folder}/build.ninja"), format!("{RULES}{edge}\n"));
        out.write(format!("{top}/src/a"), "a");
        out.write(format!("{top}/src/h"), header);
        out.write(&count, "");
        let ninja = format!("LMAKE_CACHE={} {variables} ninja", out.outside("cache"));
        out.try_line(&format!("cd {top}/{folder}; {ninja} > ../said; lmake --stop")).exits(0);
        out.read(&count).len()
    }

    fn read(&self, name: &str) -> String {
        self.0.read(self.0.outside(name))
    }
}

const ONE: (&str, &str) = ("one", "out");
const BESIDE: (&str, &str) = ("one", "other");
const TWO: (&str, &str) = ("far/two", "out");
const COMPILE: &str = "\
build d/x: run TOP/src/a
  cmd = cat TOP/src/a TOP/src/h > d/x; echo warning; echo d/x: TOP/src/h > x.d
  depfile = x.d
  deps = gcc";

#[test]
fn other_folder_and_checkout_get_the_result_the_output_and_the_depfiles_facts() {
    let cached = Cached::new();
    assert_eq!([ONE, BESIDE, TWO].map(|place| cached.build(place, "1", COMPILE, "")), [1, 0, 0]);
    assert_eq!(cached.read("far/two/out/d/x"), "a1");
    assert_eq!(cached.read("far/two/said"), "[1/1] d/x\nwarning\n");
    let top = cached.0.outside("far/two");
    cached.0.try_line(&format!("ninja -C {top}/out -t deps")).says(&format!("{top}/src/h"));
    assert_eq!(cached.build(TWO, "2", COMPILE, ""), 1);
}

#[test]
fn return_to_an_earlier_state_is_a_hit() {
    let cached = Cached::new();
    assert_eq!(["1", "2", "1", "2"].map(|header| cached.build(ONE, header, COMPILE, "")), [1, 1, 0, 0]);
}

#[test]
fn result_that_holds_a_path_serves_only_those_that_share_it() {
    let cached = Cached::new();
    let of_source = "build x: run TOP/src/a\n  cmd = echo TOP/src | cat - TOP/src/a > x";
    assert_eq!([ONE, BESIDE, TWO].map(|place| cached.build(place, "", of_source, "")), [1, 0, 1]);
    let of_root = "build y: run\n  cmd = pwd > y";
    assert_eq!([ONE, BESIDE].map(|place| cached.build(place, "", of_root, "")), [1, 1]);
}

#[test]
fn file_beside_the_checkout_is_its_own() {
    let (cached, edge) = (Cached::new(), "build x: run\n  cmd = cat ../src/h > x");
    assert_eq!(
        [(ONE, "1"), (TWO, "2"), (BESIDE, "1")].map(|(place, text)| cached.build(place, text, edge, "")),
        [1, 1, 0]
    );
    assert_eq!(cached.read("far/two/out/x"), "2");
}

#[test]
fn variables_count_if_compilers_or_the_command_know_them() {
    let (cached, edge) = (Cached::new(), "build x: run\n  cmd = echo $$MODE > x");
    let cases = [("a", "", 1), ("b", "EDITOR=ed", 0), ("c", "MODE=1", 1), ("d", "CPATH=/x", 1)];
    for (folder, variables, runs) in cases {
        assert_eq!(cached.build(("one", folder), "", edge, variables), runs, "{variables}");
    }
}

#[test]
fn job_that_a_hit_cannot_stand_for_is_not_stored() {
    let edges = [
        "build x: run\n  cmd = touch x scratch",
        "build y: run\n  cmd = touch y\n  pool = console",
        "build z: run\n  cmd = touch z\n  generator = 1",
        "build never: run\n  cmd = true",
    ];
    let cached = Cached::new();
    for edge in edges {
        assert_eq!([ONE, BESIDE].map(|place| cached.build(place, "", edge, "")), [1, 1], "{edge}");
    }
}

#[test]
fn new_date_that_asks_for_a_run_gets_one() {
    let (cached, edge) = (Cached::new(), "build x: run ../src/a\n  cmd = touch x");
    assert_eq!([ONE, ONE, BESIDE].map(|place| cached.build(place, "", edge, "")), [1, 1, 0]);
}

#[test]
fn temporary_file_that_is_gone_is_no_scratch() {
    let (cached, edge) = (Cached::new(), "build x: run\n  cmd = echo 1 > temporary; mv temporary x");
    assert_eq!([ONE, BESIDE].map(|place| cached.build(place, "", edge, "")), [1, 0]);
}

#[test]
fn listing_of_built_files_is_part_of_the_result() {
    let cached = Cached::new();
    let edges = |names: &str| format!("build {names}: touch\nbuild x: run || {names}\n  cmd = ls g > x");
    let cases = [("a", "g/a", 1), ("b", "g/a g/b", 1), ("c", "g/a", 0)];
    for (folder, names, runs) in cases {
        let edges = format!("rule touch\n  command = touch $out\n{}", edges(names));
        assert_eq!(cached.build(("one", folder), "", &edges, ""), runs, "{names}");
    }
}
