"""A scratch repository, read through `_main.py` as the server does it."""

import json
import os
import subprocess
import sys
import tempfile
import textwrap
import unittest
from pathlib import Path

PACKAGE_PARENT = Path(__file__).resolve().parent.parent
MAIN = [sys.executable, "-B", str(PACKAGE_PARENT / "lmake/_main.py")]
HEADER = "import lmake\nfrom lmake import *\n"


class RepositoryTest(unittest.TestCase):
    maxDiff = None

    def setUp(self):
        scratch = tempfile.TemporaryDirectory()
        self.addCleanup(scratch.cleanup)
        self.outside = Path(scratch.name).resolve()
        self.root = self.outside / "repository"
        self.root.mkdir()

    def write(self, name, content):
        path = self.root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else textwrap.dedent(content).encode())

    def environment(self, **more):
        kept = {name: value for name, value in os.environ.items() if not name.startswith(("GIT_", "LMAKE_"))}
        ceiling = {"GIT_CEILING_DIRECTORIES": str(self.outside)}
        return {**kept, **ceiling, "ROOT_DIR": str(self.root), "LMAKE_BIN_DIR": "/lmake/bin", **more}

    def reading(self, rules=None, mode="rules", **variables):
        if rules is not None:
            self.write("Lmakefile.py", HEADER + textwrap.dedent(rules).lstrip("\n"))
        output = self.outside / "reading.json"
        environment = self.environment(**variables)
        done = subprocess.run([*MAIN, mode, output], cwd=self.root, env=environment, capture_output=True)
        self.assertEqual(done.returncode, 0, done.stderr.decode())
        return json.loads(output.read_bytes())

    def read(self, rules=None, mode="rules", **variables):
        result = self.reading(rules, mode, **variables)["result"]
        self.assertIn("Ok", result, "\n".join(result.get("Err", ())))
        return result["Ok"]

    def rule(self, rules, **variables):
        return self.read(rules, **variables)["rules"][-1]

    def recipe(self, rules, **variables):
        return self.rule(rules, **variables)["recipe"]

    def refuses(self, rules, *words, mode="rules"):
        result = self.reading(rules, mode)["result"]
        self.assertIn("Err", result)
        message = "\n".join(result["Err"])
        for word in words:
            self.assertIn(word, message)
        self.assertNotIn(str(PACKAGE_PARENT), message)

    def run_job(self, recipe, **values):
        job = {"stems": {}, "targets": {}, "deps": {}, "resources": {}, "job_tokens": 1, **values}
        environment = {variable["name"]: variable["value"] for variable in recipe["environment"]}
        return subprocess.run(
            [*recipe["interpreter"], "-c", f"_lmake_job = {job!r}\n{recipe['script']}"],
            cwd=self.root / recipe["cwd"],
            env={**environment, "ROOT_DIR": str(self.root), "LMAKE_AUTODEP_ENV": ""},
            capture_output=True,
            encoding="utf-8",
        )


def show(pieces):
    """A pattern as text, with `<N>` for stem number N."""
    return "".join(piece["text"] if "text" in piece else f"<{piece['stem']}>" for piece in pieces)
