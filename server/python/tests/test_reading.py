"""What reading reports besides the rules: errors, variables and sources."""

import os
import subprocess

from support import RepositoryTest

ALWAYS_CONSULTED = {"LMAKE_BIN_DIR", "PYTHONHOME", "PYTHONPATH"}


class ReadingTest(RepositoryTest):
    def git(self, script):
        identity = (
            'git() { command git -c user.name=a -c user.email=a@b -c protocol.file.allow=always "$@"; }'
        )
        command = ["bash", "-ec", f"{identity}; {script}"]
        subprocess.run(command, cwd=self.root, env=self.environment(), check=True, capture_output=True)

    def test_failure_gives_the_file_and_the_line(self):
        self.refuses("\nx = 1\noops(\n", "Lmakefile.py, line 4", "SyntaxError")
        self.write("helper.py", "def fail():\n    raise KeyError('why')\n")
        self.refuses("import helper\nhelper.fail()", "Lmakefile.py, line 4", "helper.py, line 2", "KeyError")
        self.refuses("print('bye')\nraise SystemExit(0)", "line 4", "sys.exit(0)")
        self.refuses("version(0, 2)", "line 3", "0.2 is required")

    def test_only_consulted_variables_are_reported(self):
        rules = "import os\nos.getenv('A'); 'B' in os.environ; os.environb.get(b'C')"
        self.assertEqual(set(self.reading(rules)["variables"]) - ALWAYS_CONSULTED, {"A", "B", "C"})
        for use in ("dict(os.environ)", "os.environ.copy()", "os.system('true')", "os.popen('true').close()"):
            self.assertIsNone(self.reading(f"import os\n{use}")["variables"], use)
        self.git("git init")
        self.assertIn("GIT_INDEX_FILE", self.reading("git_sources()")["variables"])

    def test_imports_neither_list_the_repository_nor_use_bytecode(self):
        self.write("helper.py", "VALUE = 1\n")
        self.write("__pycache__/keep", "")
        rules = """
            import os, py_compile, sys
            py_compile.compile('helper.py', invalidation_mode=py_compile.PycInvalidationMode.UNCHECKED_HASH)
            open('helper.py', 'w').write('VALUE = 2')
            listed = []
            sys.addaudithook(lambda event, arguments: event == 'os.listdir' and listed.append(arguments[0]))
            import helper, colorsys
            config.max_dep_depth = helper.VALUE
            assert root_dir not in listed
        """
        self.assertEqual(self.read(rules)["config"]["max_dep_depth"], 2)

    def test_sources_are_left_to_the_server_unless_set(self):
        self.assertIsNone(self.read("")["sources"])
        self.assertEqual(self.read("lmake.sources = ()")["sources"], [])
        self.assertEqual(
            self.read("lmake.sources += ['./a', root_dir + '/b//c', 'a']")["sources"], ["a", "b/c"]
        )
        self.refuses("lmake.sources = 'abc'", "lmake.sources")
        self.refuses("lmake.sources = ['../a']", "inside the repository")

    def test_manifest_is_read_however_it_was_saved(self):
        text = "a b\r\n\r\n  # comment\r\n./é  \r\n"
        for encoding in ("utf-8", "utf-8-sig", "utf-16"):
            self.write("Manifest", text.encode(encoding))
            self.assertEqual(self.read(mode="sources"), ["a b", "é"])
        self.write("Manifest", "a\n../b\n")
        self.refuses(None, "Manifest, line 2", mode="sources")

    def test_neither_git_nor_manifest_gives_the_way_out(self):
        self.refuses(None, "git init", "Manifest", mode="sources")
        self.read("try: git_sources()\nexcept FileNotFoundError: pass\nelse: assert False")

    def test_git_lists_odd_names_from_a_root_below_its_top(self):
        self.write(os.fsdecode(b"below/latin\xe9\n"), "")
        self.write("above", "")
        self.git("git init; git add .")
        self.root /= "below"
        self.assertEqual(self.read(mode="sources"), ["latin\U0010ffe9\n"])

    def test_submodules_are_listed_and_a_missing_one_is_an_error_unless_ignored(self):
        self.git("""git init ../inner; touch ../inner/a; git -C ../inner add a; git -C ../inner commit -m a
            git init; git submodule add ../inner sub; git commit -m a; git worktree add ../second""")
        self.assertEqual(self.read(mode="sources"), [".gitmodules", "sub/a"])
        self.assertEqual(self.read("git_sources(recurse=False)")["sources"], [".gitmodules"])
        self.root = self.outside / "second"
        self.refuses(None, "git submodule update", mode="sources")
        self.assertEqual(
            self.read("auto_sources(ignore_missing_submodules=True)")["sources"], [".gitmodules"]
        )
