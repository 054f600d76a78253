//! `lmake-arara`: directives, conditions and project files, with stand-ins for the programs.

use super::arara::{folder, stand_in, starts, write_directives};

#[test]
fn header_with_a_mark_latin_1_and_any_line_end_is_read() {
    for end in ["\n", "\r\n", "\r"] {
        let repo = folder("");
        let lines: [&[u8]; 5] = [
            b"\xEF\xBB\xBF% arara: pdflatex: {shell:yes,",
            b"% caf\xE9",
            b"% arara: --> options: ['-jobname=@{getBasename(currentFile())}2']}",
            b"The header ends here.",
            b"% arara: bibtex",
        ];
        repo.write("a.tex", lines.join(end.as_bytes()));
        starts(&repo, "a", 0, &["pdflatex --shell-escape -jobname=a2 a.tex"]);
    }
}

#[test]
fn bad_directive_stops_the_file_but_a_bad_condition_waits_for_its_turn() {
    let repo = folder("pdflatex\nbibtex and more");
    starts(&repo, "a", 2, &[]).says("a.tex:2");
    write_directives(&repo, "a.tex", "pdflatex\nbibtex if true || nothing()");
    starts(&repo, "a", 2, &["pdflatex a.tex"]).says("a.tex:2").says("unknown method `nothing`");
}

#[test]
fn conditions_see_what_earlier_programs_wrote() {
    let repo = folder(
        "pdflatex until found('log', '(?m)^done$')\nbibtex unless missing('log')\ntex while missing('log')",
    );
    stand_in(
        &repo,
        "pdflatex",
        r"if [ -e a.log ]; then echo done >> a.log; else printf '\351\n' > a.log; fi",
    );
    starts(&repo, "a", 0, &["pdflatex a.tex", "pdflatex a.tex", "bibtex a"]);
}

#[test]
fn projects_run_after_their_dependencies_and_files_by_priority() {
    let repo = folder("pdflatex");
    repo.write("sub/b.txt", "text\nanywhere arara: pdflatex\n");
    write_directives(&repo, "sub/c.tex", "tex");
    repo.write(
        "p.lua",
        "return { { dependencies = { 'parts' }, files = { ['a.tex'] = {} } },
          { name = 'parts', workingDirectory = 'sub', files = {
            ['b.txt'] = {}, ['c.tex'] = { priority = 1, directives = { '% arara: bibtex' } } } } }",
    );
    starts(&repo, "p.lua", 0, &["bibtex c", "pdflatex b.txt", "pdflatex a.tex"]);
}

#[test]
fn lua_error_or_cycle_is_shown_and_nothing_runs() {
    let repo = folder("pdflatex");
    repo.write("p.lua", "local files = {}\r\nreturn nothing.files");
    starts(&repo, "p.lua", 2, &[]).says("Found Lua file").says("p.lua:2:");
    repo.write(
        "p.lua",
        "local function project(name, need)
           return { name = name, dependencies = { need }, files = { ['a.tex'] = {} } }
         end
         return { project('free'), project('behind', 'x'), project('x', 'y'), project('y', 'x') }",
    );
    starts(&repo, "p.lua", 2, &[]).says("cycle: x -> y -> x;");
}
