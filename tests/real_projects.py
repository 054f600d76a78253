#!/usr/bin/env python3
"""Builds real CMake and Meson projects with ninja and with lmake-ninja, and compares the two.

    tests/real_projects.py --ninja PATH FOLDER [PROJECT...]

FOLDER holds Debian's source packages, as `apt-get source` unpacks them, and gets the builds. lmake-ninja is
taken from PATH. Each tool builds in the same path, in turn, so that the bytes can be compared.
"""

import argparse
import hashlib
import os
import re
import shutil
import subprocess
import time
from pathlib import Path

# The generator, its options, a header that many sources include, and the tests that need no network.
PROJECTS = {
    "libuv1": ("cmake", "-DBUILD_TESTING=ON", "src/queue.h", "UV_RUN_AS_ROOT=1 ./uv_run_tests_a timer"),
    "libgit2": (
        "cmake",
        "-DUSE_HTTPS=OFF -DUSE_NTLMCLIENT=OFF -DREGEX_BACKEND=regcomp -DUSE_HTTP_PARSER=system",
        "src/libgit2/blame.h",
        "./libgit2_tests -sblame -sdiff -sindex::tests",
    ),
    "mbedtls": (
        "cmake",
        "-DMBEDTLS_FATAL_WARNINGS=OFF",
        "library/rsa_alt_helpers.h include/mbedtls/rsa_internal.h",
        # Its tests share files, and some of its certificates have expired.
        "faketime 2023-04-01 ctest",
    ),
    "fribidi": ("meson", "-Ddocs=false", "lib/run.h", "meson test --no-rebuild"),
    "libxkbcommon": (
        "meson",
        "-Denable-x11=false -Denable-wayland=false -Denable-docs=false -Denable-xkbregistry=false",
        "src/xkbcomp/ast-build.h",
        "meson test --no-rebuild",
    ),
    "glib2.0": (
        "meson",
        "-Dbuildtype=plain -Dselinux=disabled -Dlibmount=disabled -Dnls=disabled",
        "gobject/gatomicarray.h",
        "meson test --no-rebuild --suite gobject --suite gmodule",
    ),
}
EDIT = (
    b"\n#ifndef EDIT_MARK\n#define EDIT_MARK\n__attribute__((used)) static const int edit_mark = 1;\n#endif\n"
)


def run(line, folder, check=True):
    began = time.monotonic()
    done = subprocess.run(line, shell=True, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    text = done.stdout.decode(errors="replace")
    assert not (check and done.returncode), f"{line} failed in {folder}:\n{text[-3000:]}"
    return time.monotonic() - began, text, done.returncode


def count_jobs(text):
    return len(re.findall(r"^\[\d+/\d+\]", text, re.M))


def digests(paths):
    files = [path for path in paths if path.is_file()]
    return {path: hashlib.sha256(path.read_bytes()).digest() for path in files}


def measure(program, source, top, project):
    generator, options, headers, tests = project
    out, prefix = top / "out", top / "installed"
    shutil.rmtree(top, ignore_errors=True)
    top.mkdir()
    os.environ["NINJA"] = program
    configure = {
        "cmake": f"cmake -G Ninja -S {source} -B out -DCMAKE_MAKE_PROGRAM={program} --install-prefix {prefix}",
        "meson": f"meson setup out {source} --prefix {prefix}",
    }[generator]
    figures = {"configure": run(f"{configure} {options}", top)[0]}
    figures["build"], text, _ = run(program, out)
    figures["jobs"] = count_jobs(text)
    edges = [line.rsplit(": ", 1) for line in run(f"{program} -t targets all", out)[1].splitlines()]
    outputs = [out / name for name, rule in edges if rule != "phony" and name != "build.ninja"]
    files = {"built": digests(outputs)}
    figures["second run's jobs"] = count_jobs(run(program, out)[1])
    figures["no-op"] = min(run(program, out)[0] for _ in range(5))
    figures["tests' exit code"] = run(tests, out, check=False)[2]
    figures["jobs after tests"] = count_jobs(run(program, out)[1])
    header = next(path for path in (source / name for name in headers.split()) if path.exists())
    original = header.read_bytes()
    try:
        header.write_bytes(original + EDIT)
        figures["edit"], text, _ = run(program, out)
        figures["edit's jobs"], files["edited"] = count_jobs(text), digests(outputs)
        run(f"{program} install", out)
        files["installed"] = digests(prefix.rglob("*"))
    finally:
        header.write_bytes(original)
    missing = run(f"{program} -t missingdeps", out, check=False)[1]
    figures["missing deps"] = missing.count("Missing dep")
    Path(f"{top}.{Path(program).name}.missingdeps").write_text(missing)
    return figures, files


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ninja", default="ninja")
    parser.add_argument("folder", type=lambda name: Path(name).resolve())
    parser.add_argument("projects", nargs="*", default=list(PROJECTS))
    arguments = parser.parse_args()
    os.environ["CCACHE_DISABLE"] = "1"
    os.environ["CC"] = "gcc"
    differences = 0
    for name in arguments.projects:
        source = next(path for path in arguments.folder.glob(f"{name}-*") if path.is_dir())
        top = arguments.folder / f"build-{name}"
        (theirs, their_files), (ours, our_files) = (
            measure(shutil.which(program), source, top, PROJECTS[name])
            for program in (arguments.ninja, "lmake-ninja")
        )
        run("lmake --stop", top / "out")
        print(f"{name:20} {'ninja':>10} {'lmake':>10}")
        for key, value in theirs.items():
            print(f"  {key:18} {round(value, 3):10} {round(ours[key], 3):10}")
        for step, files in their_files.items():
            other = [
                path
                for path in files.keys() | our_files[step].keys()
                if files.get(path) != our_files[step].get(path)
            ]
            differences += len(other)
            print(f"  {step}: {len(other)} of {len(files)} files differ", *sorted(other)[:5], flush=True)
    return int(differences > 0)


if __name__ == "__main__":
    raise SystemExit(main())
