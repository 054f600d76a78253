"""A unit converter: a generated header, a library, a program and its test.

Try `lmake build/convert.ok`, then `build/convert 26.2 mile km`.
No rule names a header: lmake sees which ones the compiler reads.
"""

# ruff: noqa: F821 (lmake defines the names that `cmd` uses)
import lmake

CFLAGS = "-O2 -Wall -Ibuild"


class UnitTable(lmake.Rule):
    """Turns each line of units.txt into a C initializer. What `cmd` prints is the target."""

    target = "build/unit_table.h"
    dep = "units.txt"
    cmd = r"""awk '/^[a-z]/ { printf "{\"%s\", \"%s\", %s},\n", $1, $2, $3 }'"""


class Compile(lmake.Rule):
    targets = {"OBJECT": "build/{Name:[a-z_]+}.o"}
    deps = {"SOURCE": "src/{Name}.c"}
    cmd = f"cc {CFLAGS} -c -o $OBJECT $SOURCE"


class Archive(lmake.Rule):
    targets = {"LIBRARY": "build/libunits.a"}
    deps = {"UNITS": "build/units.o", "NUMBER": "build/number.o"}
    cmd = "ar rcsD $LIBRARY $UNITS $NUMBER"


class Link(lmake.Rule):
    targets = {"PROGRAM": "build/convert"}
    deps = {"MAIN": "build/convert.o", "LIBRARY": "build/libunits.a"}
    cmd = "cc -o $PROGRAM $MAIN $LIBRARY"


class Test(lmake.Rule):
    """Each line of a test file holds a program's arguments, `=`, and what it must print."""

    target = "build/{Name:[a-z_]+}.ok"
    deps = {"PROGRAM": "build/{Name}", "CASES": "tests/{Name}.txt"}

    def cmd():
        import subprocess

        with open(CASES) as cases:
            for case in cases:
                arguments, expected = case.split("=")
                printed = subprocess.check_output([PROGRAM, *arguments.split()], text=True)
                assert printed.strip() == expected.strip(), f"{arguments}gives {printed}"
                print("ok", case, end="")
