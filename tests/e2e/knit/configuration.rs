//! `.knit.toml`, how the Knitfile is found, and where the state goes.

use super::command::{COPY, HEAD, chain};
use crate::harness::Repo;

const HELLO: &str = "return b{\n$ hello:VB:\n  touch here\n}\n";

#[test]
fn each_key_comes_from_the_nearest_place_that_has_it() {
    let repo = Repo::with_knitfile("return require('knit').flags.Style", &[]);
    let [user, first, second] = ["user", "first", "second"].map(|name| repo.outside(name));
    let command = format!("cd sub; XDG_CONFIG_HOME={user} XDG_DATA_DIRS={first}:{second} lmake-knit");
    repo.write("sub/.knit.toml", "ncpu = 1");
    repo.try_sh(&command).says("Knitfile: basic\n");
    let places = [format!("{second}/knit"), format!("{first}/knit"), format!("{user}/knit")];
    for place in places.into_iter().chain([".", "sub"].map(String::from)) {
        repo.write(format!("{place}/.knit.toml"), format!("style = '{place}'"));
        repo.try_sh(&command).says(&format!("Knitfile: {place}\n"));
    }
    repo.try_sh(&format!("{command} -s flag")).says("Knitfile: flag\n");
    repo.try_knit("-C sub").says("Knitfile: .\n");
}

#[test]
fn every_flag_has_its_key() {
    let knitfile = "
        local flags, shown = require('knit').flags, {}
        for name in ('Ncpu DryRun Always Quiet Style Hash Updated Shell KeepGoing CacheDir'):gmatch('%w+') do
            local value = flags[name]
            table.insert(shown, type(value) == 'table' and table.concat(value, '+') or tostring(value))
        end
        return table.concat(shown, ' ')
    ";
    let keys = "knitfile = 'my.knit'\ndirectory = 'sub'\nncpu = 7\ndryrun = true\nalways = true\nquiet = true\n\
        style = 'steps'\nhash = false\nupdated = ['a', 'b']\nshell = 'bash'\nKeepGoing = true\ncache = 'c'\n\
        root = true\nunknown = 1\n";
    let repo = Repo::with_knitfile("", &[("sub/my.knit", knitfile), (".knit.toml", keys)]);
    repo.try_sh("lmake-knit").says("my.knit: 7 true true true steps false a+b bash true c\n");
    let flags = "-n=false -B=false -q=false -s x --hash -u c,d -u e --shell sh --keep-going=false --cache d";
    repo.try_knit(flags).says("my.knit: 1 false false false x true c+d+e sh false d\n");
}

#[test]
fn byte_order_mark_and_crlf_change_nothing() {
    let repo = chain();
    repo.write(".knit.toml", "\u{feff}style = 'steps'\r\n# a note\r\nncpu = 1\r\n");
    repo.write("Knitfile", format!("\u{feff}{}", repo.read("Knitfile").replace('\n', "\r\n")));
    repo.knit("").prints(&["[1/2] middle", "[2/2] final"]);
    repo.holds("final", "1\n");
}

#[test]
fn bad_configuration_names_its_file_and_its_fault() {
    let repo = chain();
    for (text, fault) in [(&b"\nstyle = "[..], "line 2"), (b"ncpu = 'all'", "ncpu"), (b"\xff", "UTF-8")] {
        repo.write(".knit.toml", text);
        repo.try_knit("").exits(1).prints(&[]).says("repo/.knit.toml: ").says(fault);
    }
}

#[test]
fn nearest_knitfile_wins_and_lower_case_comes_first() {
    let repo =
        Repo::with_knitfile("return 'top'", &[("a/b/knitfile/keep", ""), ("a/Other", "return 'other'")]);
    let said = |arguments| repo.try_knit(arguments).exits(1).stderr;
    assert_eq!(said("-C a/b"), "../../Knitfile: top\n");
    assert_eq!(said("-C a/b -f other"), "../Other: other\n");
    repo.write("a/Knitfile", "return 'capital'");
    assert_eq!(said("--directory a/b"), "../Knitfile: capital\n");
    repo.write("a/knitfile", "return 'lower'");
    assert_eq!(said("-C a"), "knitfile: lower\n");
}

#[test]
fn absolute_name_makes_its_directory_the_root() {
    let repo = Repo::with_knitfile("", &[("sub/build.knit", HELLO)]);
    repo.knit("-f $PWD/sub/build.knit hello");
    assert!(repo.exists("sub/here") && !repo.exists("here"));
    repo.knit("--file sub/build.knit");
    assert!(repo.exists("here"));
}

#[test]
fn default_knitfile_runs_where_the_user_stands() {
    let repo = Repo::bare();
    let user = repo.outside("user");
    let command = format!("XDG_CONFIG_HOME={user} lmake-knit");
    assert_eq!(repo.try_sh(&command).exits(1).stderr, "knit: knitfile does not exist\n");
    repo.write(format!("{user}/knit/Knitfile.def"), HELLO);
    repo.sh(&command).prints(&["touch here"]);
    assert!(repo.exists("here"));
    repo.try_sh(&format!("{command} -f typo")).exits(1).says("typo does not exist");
}

#[test]
fn state_stays_out_of_the_project_and_apart_for_each_knitfile() {
    let repo = chain();
    repo.sh("cp Knitfile other");
    repo.knit("").prints(&[HEAD, COPY]);
    repo.knit("-f other").prints(&[HEAD, COPY]);
    repo.sh("mv Knitfile knitfile");
    repo.knit("").prints(&[]);
    repo.sh("ls -A").prints(&["final", "knitfile", "middle", "other", "source"]);
}

#[test]
fn cache_moves_the_state_and_deleting_it_rebuilds_everything() {
    let repo = chain();
    let home = repo.outside("home");
    for (cache, state) in
        [(".", ".knit/Knitfile"), ("kept", "kept/*Knitfile"), ("$cache", "../home/knit/*Knitfile")]
    {
        let command = format!("XDG_CACHE_HOME={home} lmake-knit --cache '{cache}'");
        repo.sh(&command).prints(&[HEAD, COPY]);
        repo.sh(&command).prints(&[]);
        repo.sh(&format!("rm -r {state}; {command}")).prints(&[HEAD, COPY]);
    }
    repo.knit("--cache=").prints(&[]);
}
