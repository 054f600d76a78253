"""F-strings are folded while reading, or go to the evaluator."""

import json
import subprocess

from support import MAIN, RepositoryTest, show


def rule(*deps, before=""):
    entries = {f"D{index}": dep for index, dep in enumerate(deps)}
    return f"""{before}
class Job(Rule):
    targets = {{'OUT': '{{File:.+}}.o'}}
    deps = {entries!r}
    level = 2
    cmd = ''
"""


class TemplateTest(RepositoryTest):
    def start(self, rules, **variables):
        self.source = self.recipe(rules, **variables)["evaluator"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.evaluator = subprocess.Popen([*MAIN, "evaluate"], cwd=self.root, env=self.environment(), **pipes)
        self.addCleanup(self.evaluator.communicate)

    def ask(self, *expressions, file="a", deps=()):
        job = {"stems": [["File", file]], "targets": [["OUT", file + ".o"]], "deps": deps}
        query = {"rule": "Job", "evaluator": self.source, "expressions": expressions, "job": job}
        self.source = None
        self.evaluator.stdin.write(json.dumps(query, ensure_ascii=False).encode() + b"\n")
        self.evaluator.stdin.flush()
        return json.loads(self.evaluator.stdout.readline())

    def test_what_needs_no_python_gets_none(self):
        deps = (
            "{File}.c",
            "{File:.+}.c",
            "{OUT}.d",
            "{TOP}/{level + 1:02}/{{{File}}}",
            "{ {'}': 'x'}['}'] }",
        )
        recipe = self.recipe(rule(*deps, before="TOP = 'src'"))
        names = [show(dep["name"]["pieces"]) for dep in recipe["deps"]]
        self.assertEqual(names, ["<0>.c", "<0>.c", "<0>.o.d", "src/03/{<0>}", "x"])
        self.assertEqual(recipe["evaluator"], "")

    def test_expressions_see_the_job_the_class_and_the_module(self):
        before = "import os\ndef stem(): return File"
        deps = ("{File.upper() * level}", "{stem()}-{File:>2}", "{targets['OUT']}", "{os.getenv('V') + File}")
        self.start(rule(*deps, before=before) + "    resources = {'cpu': '{len(D0)}'}", V="v")
        self.assertEqual(self.ask(0, 1, 2, 3)["result"], {"Ok": ["AA", "a- a", "a.o", "va"]})
        self.assertEqual(self.ask(4, deps=[["D0", "abc"]])["result"], {"Ok": ["3"]})
        self.assertEqual(self.ask(2, file="\U0010ffe9")["result"], {"Ok": ["\U0010ffe9.o"]})

    def test_evaluator_survives_any_expression(self):
        deps = ("{print(File)}", "{int(File)}", "{sys.exit(File)}", "{os._exit(len(File))}", "{input(File)}")
        self.start(rule(*deps, "{undefined}", before="import os, sys"))
        for index in range(1, 6):
            headline = self.ask(index)["result"]["Err"][0]
            self.assertIn(f"deps['D{index}'] in rule Job (Lmakefile.py)", headline)
        self.assertEqual(self.ask(0)["result"], {"Ok": ["None"]})

    def test_evaluator_reports_what_was_read_and_follows_edited_modules(self):
        self.write("a.list", "x")
        self.write("helper.py", "def name(file): return file + '1'")
        deps = ("{open(File + '.list').read()}", "{pathlib.Path(File).exists()}", "{helper.name(File)}")
        self.start(rule(*deps, before="import helper, pathlib"))
        answer = self.ask(0, 1, 2)
        self.assertEqual(answer["result"], {"Ok": ["x", "False", "a1"]})
        self.assertLessEqual(
            {str(self.root / name) for name in ("a.list", "a", "helper.py")}, set(answer["read"])
        )
        self.write("helper.py", "def name(file): return file + '22'")
        self.assertEqual(self.ask(2)["result"], {"Ok": ["a22"]})
