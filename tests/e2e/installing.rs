//! Completions, manual pages and the Debian package.

use crate::harness::{COPY, Repo, lacks_tool, programs};
use crate::terminal::Terminal;

impl Repo {
    fn completions(&self, line: &str) -> Vec<String> {
        let listed = self.run(self.command("lmake").arg(format!("--complete-line={line}"))).exits(0);
        listed.stdout.split_terminator('\0').map(str::to_owned).collect()
    }
}

#[test]
fn options_values_and_targets_are_completed_before_any_build() {
    let repo = Repo::c_project();
    assert_eq!(repo.completions("lmake "), ["lib/", "main.o", "prog", "prog.out"]);
    assert_eq!(repo.completions("A=1 lmake -j 2 lib/"), ["lib/word.o"]);
    for option in ["-C lib", "-Clib", "--directory=lib"] {
        assert_eq!(repo.completions(&format!("lmake {option} ../m")), ["../main.o"]);
    }
    let root = repo.root.display();
    assert_eq!(repo.completions(&format!("lmake {root}/m")), [format!("{root}/main.o")]);
    assert_eq!(repo.completions("lshow -d ma"), ["main.c", "main.o"]);
    assert_eq!(repo.completions("lmake --arch"), ["--archive"]);
    assert_eq!(repo.completions("lmake --completions z"), ["zsh"]);
    assert_eq!(repo.completions("ltarget --no-c"), ["--no-crc"]);
    assert_eq!(repo.completions("lmake-llmk ma"), ["main.c"]);
}

#[test]
fn built_targets_and_those_of_other_build_files_are_completed() {
    let repo = Repo::with(COPY, &[("a", "")]);
    repo.lmake("a.copy.copy");
    assert_eq!(repo.completions("lmake a"), ["a.copy", "a.copy.copy"]);
    let repo = Repo::with_knit_rules("$ all:V: out/x\n$ out/x:\n  touch out/x", &[]);
    assert_eq!(repo.completions("lmake-knit "), ["all", "out/"]);
    let repo = Repo::bare();
    repo.sh("touch paper.tex; echo 'source = \"paper.tex\"' > llmk.toml");
    assert_eq!(repo.completions("lmake p"), ["paper.pdf"]);
}

#[test]
fn each_shell_puts_an_awkward_name_on_the_line_as_text() {
    let name = "odd $(touch hacked) 'it\"s";
    for (shell, start, load) in [
        ("bash", "bash --norc", "source <(lmake --completions bash)"),
        ("zsh", "zsh -f", "autoload compinit; compinit -uD; source <(lmake --completions zsh)"),
        ("fish", "XDG_DATA_HOME=$PWD/../data fish --no-config", "lmake --completions fish | source"),
    ] {
        if lacks_tool(shell) {
            continue;
        }
        let repo = Repo::with(COPY, &[(name, "text")]);
        let mut terminal = Terminal::start(&repo, &format!("NO_COLOR=1 HISTFILE= {start}"));
        terminal.send(&format!("{load}; echo loaded | tr l L\n"));
        terminal.wait_to_show("Loaded");
        terminal.send("lmake od\t");
        terminal.wait_to_show("copy");
        terminal.send("; exit\n");
        terminal.finish(0);
        repo.holds(format!("{name}.copy"), "text");
        assert!(!repo.exists("hacked"), "{shell}");
    }
}

#[test]
fn every_command_has_a_manual_page_and_help_with_an_example() {
    let repo = Repo::bare();
    repo.lmake("--man-pages man");
    for source in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/src/bin")).unwrap() {
        let name = source.unwrap().path().file_stem().unwrap().to_str().unwrap().to_owned();
        if !matches!(name.as_str(), "lmake-server" | "lmake-runner") {
            // Its help is ninja's, byte for byte.
            if name != "lmake-ninja" {
                repo.sh(&format!("{name} --help")).says("Example");
            }
            let page = repo.read(format!("man/{name}.1"));
            assert!(page.contains(".SH OPTIONS") && page.contains(".SH EXAMPLES"), "{page}");
        }
    }
    assert!(repo.read("man/lmake.1").contains(r"\-\-forget\-old\-errors"));
}

#[test]
fn debian_package_builds_its_copy_of_the_example_and_takes_no_name_of_another_package() {
    if lacks_tool("dpkg-shlibdeps") {
        return;
    }
    let repo = Repo::bare();
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/debian");
    repo.sh(&format!(
        "dpkg-deb -x \"$(DPKG_DEB_COMPRESSOR_LEVEL=1 CARGO_TARGET_DIR=$PWD/.. '{script}' '{}')\" ../system",
        programs().display()
    ));
    for (file, is_there) in [
        ("bin/xxhsum", false),
        ("bin/autodep", false),
        ("share/man/man1/xxhsum.1.gz", false),
        ("bin/lmake-xxhsum", true),
        ("share/man/man1/lshow.1.gz", true),
        ("share/zsh/vendor-completions/_lmake", true),
        ("lib/python3/dist-packages/lmake/py.typed", true),
    ] {
        assert_eq!(repo.exists(format!("../system/usr/{file}")), is_there, "{file}");
    }
    repo.sh(
        "cp -r ../system/usr/share/doc/lmake/LMAKE.example/. .; ../system/usr/bin/lmake build/convert.ok",
    )
    .event("done", "build/convert.ok");
    let removal = "
        cd ..; modules=system/usr/lib/python3/dist-packages
        python3 -m compileall -q $modules
        dpkg-deb -e debian/*.deb control
        DPKG_ROOT=$PWD/system control/prerm remove
        find $modules \\( -name __pycache__ -o -name py.typed \\) -printf %f";
    repo.sh(removal).prints(&["py.typed"]);
}
