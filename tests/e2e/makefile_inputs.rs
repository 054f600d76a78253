//! Files that Lmakefile.py changes while it is read.

use crate::harness::Repo;

/// `out` holds the text of `settings`, after `prelude` has run. Each reading says so.
fn showing_settings(prelude: &str) -> Repo {
    let rule = "class Show(Rule):\n    target = 'out'\n    cmd = 'echo ' + open('settings').read()";
    Repo::with(&format!("import os\nprint('being read')\n{prelude}\n{rule}"), &[])
}

#[track_caller]
fn settles_on(repo: &Repo, text: &str) {
    repo.lmake("out");
    repo.holds("out", text);
    repo.lmake("out").ran(0);
    repo.lmake("out").never_says("being read");
}

#[test]
fn default_settings_that_it_wrote_are_an_input() {
    let repo = showing_settings("if not os.path.exists('settings'): open('settings', 'w').write('debug')");
    settles_on(&repo, "debug\n");
    repo.write("settings", "quick");
    settles_on(&repo, "quick\n");
    repo.remove("settings");
    settles_on(&repo, "debug\n");
    repo.lmake("--stop");
    repo.write("settings", "small");
    settles_on(&repo, "small\n");
}

#[test]
fn file_that_it_rewrites_or_touches_at_each_reading_is_an_input_and_settles() {
    for prelude in [
        "text = open('settings').read(); open('settings', 'w').write(text)",
        "open('draft', 'w').write(open('settings').read()); os.replace('draft', 'settings')",
        "open('settings', 'a').write(' ')",
        "os.chmod('settings', 0o755)",
        "os.chmod('settings', 0o600)",
        "os.utime('settings')",
    ] {
        let repo = showing_settings(prelude);
        for word in ["debug", "quick"] {
            repo.write("settings", word);
            settles_on(&repo, &format!("{word}\n"));
        }
    }
}

#[test]
fn mode_that_it_sets_is_set_again() {
    let repo = showing_settings("os.chmod('tool', 0o755)");
    repo.sh("touch settings tool");
    for _ in 0..2 {
        repo.lmake("out");
        repo.sh("test -x tool; chmod -x tool");
    }
}
