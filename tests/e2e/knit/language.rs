//! The language of Knitfiles: its syntax, expansion, built-ins and errors.

use crate::harness::{Outcome, Repo};

/// Evaluates a Knitfile that returns nothing.
#[track_caller]
fn lua(text: &str, files: &[(&str, &str)]) -> Outcome {
    Repo::with_knitfile(text, files).knit("")
}

/// The commands of the default target.
#[track_caller]
fn commands(text: &str, files: &[(&str, &str)]) -> Outcome {
    Repo::with_knitfile(text, files).knit("-n")
}

#[test]
fn rule_ends_where_the_indentation_returns() {
    let text = r#"
        local first = $ all:V: one two # it's $nothing
        return b{
            first,
            $ one:V: \
                two
                echo a \
                  b

                # for the shell -- too
            -- for Lua
            $ two:V: > echo "two"
        }"#;
    commands(text, &[]).prints(&["echo \"two\"", "echo a \\", "  b", "# for the shell -- too"]);
}

#[test]
fn strings_and_comments_hold_no_rules() {
    let text = r#"
        -- $ a: 'b
        --[==[ ]]
        $ c := ]==]
        print("$ d \" :=", '\.', [[$ e]])"#;
    lua(text, &[]).prints(&["$ d \" :=\t.\t$ e"]);
}

#[test]
fn raw_string_takes_the_rest_of_its_line() {
    let text = r#"
        local a :=  "x" \n -- $$y
        t = {
            key := <$a>
            empty :=
        }
        t.more := $(1 + 1) $1 ${z} $
        print(t.key, t.empty, t.more)"#;
    lua(text, &[]).prints(&["<\"x\" \\n -- $y>\t\t2 $1 ${z} $"]);
}

#[test]
fn byte_order_mark_crlf_and_interpreter_line_change_nothing() {
    let repo = Repo::bare();
    repo.write(
        "Knitfile",
        "\u{feff}#!/bin/knit\r\nx := 1\r\nreturn b{\r\n$ a:V:\r\n\techo $x \\\r\n\ty\r\n}\r\n",
    );
    assert_eq!(repo.knit("-n").stdout, "echo 1 \\\ny\n");
}

#[test]
fn quotes_protect_names_and_brackets_give_attributes() {
    let text = r#"
        local none = {}
        return b{
        $ all:V: "a b" 'c:#[' d[I] [[e f]][I] [g h][QI] i $none[I] j\k
            echo $(table.concat(inputs, "|"))
        $ %:V:
            make $match
        }"#;
    let made = ["make a b", "make c:#[", "make d", "make e", "make f", "make i", "make j\\k"];
    commands(text, &[]).prints(&[&made[..], &["echo a b|c:#[|i|j\\k"]].concat());
}

#[test]
fn first_pass_sees_locals_then_globals_but_no_upvalues() {
    let text = r#"
        x, y = "global", "global"
        local x, outer = "first", "outer"
        local x = "latest"
        local function inner(argument) return expand("$argument $outer $y") end
        print(f"$x $y", inner(1))
        print(f"$(x:upper())", inner(2), eval('#x'))"#;
    lua(text, &[]).prints(&["latest global\t1 $outer global", "LATEST\t2 outer global\t6"]);
}

#[test]
fn returned_rule_and_string_see_the_locals_of_their_function() {
    let text = r#"
        local function name(stem) return f"$stem.x" end
        local function from_text(word) return rule("$word:V:\n\techo $word") end
        local function one(target)
            return $ $target:V: two
                       echo $target
        end
        local function both(f) return f() end
        assert(select('#', both(function() return 1, 2 end)) == 2)
        return b{one(name("a")), from_text("two")}"#;
    commands(text, &[]).prints(&["echo two", "echo a.x"]);
}

#[test]
fn long_loop_keeps_a_local_that_only_a_rule_reads() {
    let text = r#"
        local all = r{}
        for i = 1, 3000 do
            local twice = 2 * i
            all = all + r{
                $ n$i:V: > echo $twice
            }
        end
        return b{all}"#;
    Repo::with_knitfile(text, &[]).knit("-n n2999").prints(&["echo 5998"]);
}

#[test]
fn tables_may_be_large() {
    let text = r#"
        local rules, names, by_name, count = {}, {}, {}, 0
        for i = 1, 10000 do
            names[i], by_name["n" .. i] = "n" .. i, "x"
            rules[i] = rule("n$(" .. i .. "):")
        end
        for _ in pairs(by_name) do count = count + 1 end
        print(count, #r(rules), #require("knit").join(names, names), #f"$by_name")"#;
    lua(text, &[]).prints(&["10000\t10000\t20000\t78894"]);
}

#[test]
fn values_expand_as_words() {
    let text = r#"
        local list, map, empty, number, no = {"a", {"b", 3}}, {z = 1, y = "2"}, {}, 1.5, false
        print(f"$list|$map|$empty|$number|$no|$(cli.absent)|$(2^53)|$(('a)'):upper())")"#;
    lua(text, &[]).prints(&["a b 3|z=1 y=2 ||1.5|false|nil|9007199254740992|A)"]);
}

#[test]
fn second_pass_sees_special_variables_and_later_globals() {
    let text = r#"
        local flags = "-o $output"
        function shout() return output:upper() end
        local rules = b{
        $ all:V: a.x v1-2
            echo $flags $(inputs[2]) $(#outputs) $(shout()) $late $(late or 0) $$late $(input)
        $ %.x:VD[%.d]:
            echo $match $dep $(match .. dep)
        $ 'v([0-9])-([0-9])':VR:
            echo $match0 $match2 $matches $(matches[2] + match2)
        }
        late = "late"
        return rules"#;
    commands(text, &[]).prints(&[
        "echo a a.d aa.d",
        "echo v1-2 2 v1-2 1 2 3",
        "echo -o all v1-2 1 ALL late late $late a.x v1-2",
    ]);
}

#[test]
fn global_that_is_never_set_can_have_a_default() {
    let text = r#"
        level = level or 1
        local rules = {}
        for _, name in ipairs{"a", "b"} do
            rules[#rules + 1] = $ $name$(suffix or ".x"):V: > echo $(unset or name) $(unset or level)
        end
        return b{rules}"#;
    commands(text, &[]).prints(&["echo a 1"]);
}

#[test]
fn lua_variable_hides_a_special_one() {
    commands("local output = 'mine'\nreturn b{\n$ a:V:\n  echo $output\n}", &[]).prints(&["echo mine"]);
}

#[test]
fn all_loaded_lua_is_translated_and_only_include_changes_directory() {
    let text = r#"
        local knit = require("knit")
        knit.addpath("lib")
        print(include("lib/where.knit"), dofile("lib/where.knit"), loadfile("lib/where.knit")(), (require("where")))
        print(loadstring("x := 1\nreturn x")(), shared)"#;
    let files = [("lib/where.knit", "shared := $(rel{'x'})\nreturn shared\n")];
    lua(text, &files).prints(&["lib/x\tx\tx\tx", "1\tx"]);
}

#[test]
fn nested_includes_and_calls_know_their_directory() {
    let text = r#"
        local set = include("a/build.knit")
        print(here("x"), dcall(here, "x"), dcallfrom("a", here, "x", "y"))
        assert(not pcall(dcallfrom, "a", error) and io.open("Knitfile"))
        return b{
        $ all:V: a/b/c/deep
        } + {set}"#;
    let inner = "function here(...) return rel{...} end\nreturn b({\n$ deep:V:\n  true\n}, 'c')";
    let files =
        [("a/build.knit", "return include('b/build.knit')"), ("a/b/build.knit", inner), ("a/b/c/x", "")];
    commands(text, &files).prints(&["x\ta/b/x\ta/x a/y", "[a/b/c] true"]);
}

#[test]
fn sets_flatten_and_add_in_order() {
    let text = r#"
        local function say(word) return rule("x:V:\n  echo $word") end
        local rules = r({say(1)}, {say(2)}) + r{say(3)}
        assert(#rules == 3 and tostring(rules[2]):find("echo 2"))
        local unused = rule("malformed")
        return b{rule("all:V: x y"), nil, {{rules}}} + rulefile("more") + b{rule("z:V: > echo z")}"#;
    commands(text, &[("more", "# two rules\ny:V: z\n\techo $output\nw:\n")])
        .prints(&["echo 3", "echo z", "echo y"]);
}

#[test]
fn small_built_ins_follow_the_manual() {
    let text = r#"
        print(tobool(nil), tobool("off"), tobool("FALSE"), tobool("0"), tobool(0), tobool(false), tobool(""))
        print(sel(true, 1, 2), sel(nil, 1, 2), choose(nil, false, 3), cli.a, cli.b, env.WORD)
        use(require("knit"))
        print(trim(" x\n"), os, flags.Ncpu, flags.DryRun, flags.Shell, arch ~= "x86_64")"#;
    Repo::with_knitfile(text, &[]).sh("WORD=w lmake-knit -j3 a=1=2").prints(&[
        "nil\tfalse\tfalse\tfalse\ttrue\tfalse\ttrue",
        "1\t2\tfalse\t1=2\tnil\tw",
        "x\tlinux\t3\tfalse\tsh\ttrue",
    ]);
}

#[test]
fn package_transforms_lists_and_paths() {
    let text = r#"
        local knit = require("knit")
        print(knit.repl({"a.c", "b.h"}, "(.*)\\.c", "o/${1}_$1.o"), knit.extrepl({"a.c.c", "b.cc"}, ".c", ".o"))
        print({"z"} + knit.filterout({"a", "b"}, {"a"}) + {"y"}, knit.join({1}, {}, {2}))
        print(knit.suffix(knit.prefix({"a", "b"}, "<"), ">"))
        print(knit.dir("a/b/c"), knit.dir("c"), knit.dir("/c"), knit.base("a/b/"), knit.abs("/a/../b"))
        assert(knit.abs("x") == knit.shell("pwd -P") .. "/x")"#;
    lua(text, &[]).prints(&["o/a_a.o b.h\ta.c.o b.cc", "z b y\t1 2", "<a> <b>", "a/b\t.\t/\tb\t/b"]);
}

#[test]
fn globs_are_sorted_and_match_dot_files() {
    let text = r#"
        local knit = require("knit")
        print(knit.glob("*.c"), knit.glob("./?/[a-c].[^c]"), knit.glob("*/e"), knit.glob("absent"))
        print(knit.rglob("d", "*.{c,h}"), knit.rglob(".", "b.*"))"#;
    let files = ["b.c", "a.c", ".c", "d/a.h", "d/a.c", "d/e/b.c", "d/z.h"].map(|name| (name, ""));
    lua(text, &files).prints(&[".c a.c b.c\td/a.h\td/e\t", "d/a.c d/a.h d/e/b.c d/z.h\tb.c d/e/b.c"]);
}

#[test]
fn commands_run_at_once_and_output_keeps_its_order() {
    let text = r#"
        local knit = require("knit")
        if cli.inner then return print("inner") end
        io.write("a")
        os.setenv("WORD", "b")
        io.open("unclosed", "w"):write("c")
        print(os.execute("printf $WORD; cat unclosed"), knit.shell("echo ' d '; echo e >&2"), knit.knit("inner=1"))
        print(select(2, pcall(knit.shell, "exit 3")) .. "!")
        return b{
        $ all:VQ:
            echo $$WORD
        }"#;
    lua(text, &[]).prints(&["abc0\td\tinner", "Knitfile:7: exit status 3!", "b"]);
}

#[test]
fn pairs_keeps_the_written_order() {
    let text = r#"
        local t = {"first", zebra = 1, ["m-n"] = 2, apple = 3}
        t.kiwi = 4
        for key in pairs(t) do io.write(key, " ") end
        goto done
        ::done:: print(unpack{1, 2})"#;
    lua(text, &[]).prints(&["1 zebra m-n apple kiwi 1\t2"]);
}

#[test]
fn errors_name_their_file_and_line() {
    for (text, message) in [
        ("t = {\n$ a:\n  b\n}\nerror('stop')", "Knitfile:5: stop"),
        ("--\nx = = 1", "Knitfile:2: unexpected symbol"),
        ("--\nx := $absent", "Knitfile:2: expand: variable 'absent' does not exist"),
        ("return b{\n$ a:\n  b\n$ c:Z:\n}", "Knitfile:4: syntax error: unrecognized attribute: Z"),
        ("return b{\n$ a\n}", "Knitfile:2: syntax error: expected ':'"),
        ("return b{\n$ a: b[I\n}", "Knitfile:2: syntax error: a '[' is never closed"),
        ("return b{\n$ a: $absent\n}", "Knitfile:2: expand error: 'absent' does not exist"),
        ("return b{\n$ a:\n  $(typo)\n}", "undeclared global 'typo'"),
        ("--\nreturn b{'text'}", "Knitfile:2: invalid buildset item: text"),
        ("t = {}\nt[1] = t\nreturn b(t)", "Knitfile:3: a table contains itself"),
        ("--\nreturn include('absent')", "Knitfile:2: open absent: no such file"),
        ("include('sub/bad.knit')", "Knitfile: sub/bad.knit:2: attempt to call"),
        ("require('knit').glob()", "Knitfile:1: bad argument to 'glob': string expected, got nil"),
        ("require('knit').glob('[')", "Knitfile:1: syntax error in pattern '['"),
        ("include('Knitfile')", "Knitfile:1: 'Knitfile' keeps including itself"),
        ("function g() return eval('g()') end g()", "Knitfile: Knitfile:1: stack overflow"),
        ("return 'no compiler'", "Knitfile: no compiler\n"),
        ("return r{}", "Knitfile: invalid return value"),
    ] {
        let repo = Repo::with_knitfile(text, &[("sub/bad.knit", "\nabsent()")]);
        repo.try_knit("").exits(1).says(message).never_says("traceback");
    }
}
