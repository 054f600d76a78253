"""Rule classes and the configuration become the server's description."""

from support import RepositoryTest, show

STAR = 1 << 8


def job(*lines):
    return "class Job(Rule):\n    target = 'out'\n    cmd = ''\n" + "".join(f"    {line}\n" for line in lines)


class TranslationTest(RepositoryTest):
    def test_targets_are_in_matching_order_and_the_most_derived_names_the_job(self):
        rule = self.rule("""
            class Base(Rule):
                stems = {'File': '.+'}
                targets = {'STAR': '{File}.d/{Part*:.+}', 'GONE': 'x', 'FIRST': '{File}.1'}
                post_targets = {'LAST': '{File}.4', 'LOG': ('log/{Other:.+}', '-match')}
            class Job(Base):
                targets = {'GONE': None, 'SECOND': './{File}.{{2}}'}
                post_target = '{File}.3'
                cmd = ''
        """)
        patterns = [show(target["pattern"]) for target in rule["targets"]]
        self.assertEqual(patterns, ["<0>.1", "<0>.{2}", "<0>.3", "<0>.4", "<0>.d/<1>", "log/<2>"])
        self.assertEqual([bool(target["flags"] & STAR) for target in rule["targets"]], [0, 0, 0, 0, 1, 1])
        self.assertEqual([stem["star"] for stem in rule["stems"]], [False, True, True])
        self.assertEqual(show(rule["job_name"]), "<0>.{2}")

    def test_nameless_stems_agree_by_position(self):
        rule = self.rule(job("target = None", "targets = {'A': '{:a}{:b{2}}.a', 'B': '{*:c}{:a}{:b{2}}.b'}"))
        self.assertEqual([show(target["pattern"]) for target in rule["targets"]], ["<0><1>.a", "<2><0><1>.b"])

    def test_none_unsets_and_late_assignments_count(self):
        recipe = self.recipe("""
            class Base(Rule):
                timeout = 5
                shell = ('sh',)
                env = {'A': '1', 'B': '2'}
            class Job(Base):
                target = 'out'
                cmd = ''
                timeout = shell = None
                environ = {'A': None, 'PATH': PyRule.env['PATH'] + ':x', 'C': ('3', 'Resources')}
            Job.stderr_len = 4
        """)
        self.assertEqual((recipe["timeout"], recipe["stderr_len"]), (0, 4))
        self.assertEqual(recipe["interpreter"], ["/bin/bash"])
        variables = {each["name"]: (each["value"], each["tag"]) for each in recipe["environment"]}
        self.assertEqual(sorted(variables), ["B", "C", "HOME", "PATH", "PYTHONPATH"])
        self.assertEqual(variables["C"], ("3", "resources"))
        self.assertRegex(variables["PATH"][0], "^/lmake/bin:.*:x$")

    def test_shell_commands_chain_and_get_only_the_variables_they_name(self):
        recipe = self.recipe("""
            class Base(Rule):
                def cmd(): pass
                cmd.shell = 'echo $cpu'
            class Job(Base):
                targets = {'OUT': '{File:.+}', 'OUT2': '{File}2'}
                cmd = 'echo ${OUT2}'
        """)
        self.assertEqual(
            (recipe["script"], recipe["variables"]), ("echo $cpu\necho ${OUT2}", ["OUT2", "cpu"])
        )

    def test_sub_repository_gets_its_directory_and_a_boost(self):
        self.write(
            "a/b/Lmakefile.py", "from lmake import *\n" + job("targets = {'TOP': '/top', 'UP': '../up'}")
        )
        rule = self.rule("import a.b.Lmakefile\nconfig.sub_prio_boost = 5")
        self.assertEqual([show(target["pattern"]) for target in rule["targets"]], ["top", "a/up", "a/b/out"])
        self.assertEqual((rule["recipe"]["cwd"], rule["priority"]), ("a/b", 10))
        self.assertEqual(rule["origin"], "a/b/Lmakefile.py:2")

    def test_rules_can_be_listed_by_hand(self):
        rules = job() + "class Plain:\n    target = 'x'\n    cmd = ''\nlmake.rules = [Plain]\n"
        rules += "class Never(AntiRule):\n    targets = {'A': '{X:.}', 'B': 'b'}\n"
        described = self.read(rules)["rules"]
        self.assertEqual(
            [(rule["name"], rule["priority"]) for rule in described], [("Plain", 0), ("Never", 1e308)]
        )

    def test_bad_attribute_is_named_with_its_rule_and_line(self):
        for line, problem in {
            "prio = 'high'": "a number",
            "deps = ['a']": "a dict",
            "deps = {'A': ('a', '-Requird')}": "consider : required",
            "dep = '{1 +}'": "bad f-string",
            "targets = {'A': '{File*}.a'}": "stem File is not defined",
            "targets = {'A': 'a', 'B': '{File:.+}'}": "same static stems",
            "targets = {'A': '{X*:a}{X*:b}'}": "defined both",
            "targets = {'A': '{*:(}'}": "bad regular expression",
            "targets = {'A': ('a', '-Crc')}": "-Match",
            "targets = {'A': '../a'}": "inside the repository",
            "targets = {'not a key': 'a'}": "identifier",
            "target = ('a', 'Phony')": "cannot be phony",
            "post_target = 'b'": "cannot both",
            "env = {'A': ('a', 'sometimes')}": "unknown tag",
            "resources = {'cpu': 'many'}": "least<most",
            "job_tokens = 256": "255",
            "timeout = -1": "0 or more",
            "autodep = 'strace'": "consider : ptrace",
            "backend = 'slurn'": "consider : slurm",
            "cache = 'team'": "no entry",
            "cmd = 3": "a str or a function",
            "cmd = lambda self: 0": "no argument",
        }.items():
            with self.subTest(line):
                self.refuses(job(line), "bad " + line.split()[0], "rule Job (Lmakefile.py, line 6)", problem)

    def test_config_may_be_partial_plain_dicts(self):
        config = self.read("config.backends = {'local': {'gpu': 2}}\nconfig.console = {'host_length': 4}")[
            "config"
        ]
        self.assertEqual(sorted(config["local"]["resources"]), ["cpu", "gpu", "mem"])
        self.assertTrue(config["local"]["cpu_is_default"])
        self.assertEqual((config["console"]["host_length"], config["console"]["has_exec_time"]), (4, True))
        same_number = "config.backends.local.cpu += 0"
        self.assertFalse(self.read(same_number)["config"]["local"]["cpu_is_default"])

    def test_bad_config_is_named(self):
        self.refuses("config.hartbeat = 1", "config.hartbeat", "consider : heartbeat")
        self.refuses("config.colors.ok = (1, 2, 3)", "config.colors.ok")
        self.refuses("config.backends.local.cpu = 'all'", "config.backends.local.cpu")
        self.refuses("config.caches.team = {'dir': 'x'}", "config.caches.team.tag")
