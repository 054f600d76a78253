"""A Python `cmd` reaches its job with what it uses, and nothing else."""

import textwrap

from support import RepositoryTest

RULE = "\nclass Job(Rule):\n    target = 'out'\n    def cmd():\n        print({})\n"


class SerializerTest(RepositoryTest):
    def output(self, rules, **values):
        recipe = self.recipe(rules)
        self.assertEqual(recipe["script"], self.recipe(None, PYTHONHASHSEED="7")["script"])
        done = self.run_job(recipe, **values)
        self.assertEqual((done.stderr, done.returncode), ("", 0), recipe["script"])
        return done.stdout.strip()

    def prints(self, definitions, expression, expected):
        self.assertEqual(self.output(textwrap.dedent(definitions) + RULE.format(expression)), expected)

    def test_plain_values_arrive_unchanged(self):
        values = (
            "[None, Ellipsis, True, -1, 2.5, (1+2j), 'é', b'b', (1,), {1: [2]}, range(0, 3), frozenset()]"
        )
        self.prints(f"VALUES = {values}", "VALUES", values)
        self.prints("VALUES = {'a', 'b', 'c', (1, 'd')}, -lmake.inf", "len(VALUES[0]), VALUES[1]", "4 -inf")

    def test_job_values_come_before_class_attributes_which_come_before_globals(self):
        rules = """
            A = B = C = 'global'
            def helper():
                return A
            class Base(Rule):
                combine = {'flags'}
                flags = ['x']
                A = B = 'class'
            class Job(Base):
                target = '{A:.+}'
                flags = ['y']
                def cmd():
                    print(A, B, C, helper(), stems, flags, name)
        """
        self.assertEqual(
            self.output(rules, stems={"A": "job"}), "job class global job {'A': 'job'} ['x', 'y'] Job"
        )

    def test_closures_and_defaults_keep_their_own_values(self):
        definitions = """
            def counter(count):
                def step(by=2, *, times=1):
                    nonlocal count
                    count += by * times
                return step, lambda: count
            step, peek = counter(10)
            _, other = counter(50)
            def even(n): return n == 0 or odd(n - 1)
            def odd(n): return n != 0 and even(n - 1)
        """
        self.prints(definitions, "step(), peek(), other(), even(4)", "None 12 50 True")

    def test_lambdas_of_one_line_are_told_apart(self):
        definitions = """
            import os
            TABLE = [lambda x: x + 1, lambda x: x - 1, lambda x: os.fspath('a'), lambda x: lambda: x * 3]
            inner = TABLE[3](2)
        """
        self.prints(definitions, "[f(5) for f in TABLE[:3]], TABLE[3](1)(), inner()", "[6, 4, 'a'] 3 6")

    def test_decorated_functions_stay_decorated(self):
        rules = """
            import contextlib, functools
            def twice(function):
                @functools.wraps(function)
                def wrapper(*arguments):
                    function(*arguments)
                    function(*arguments)
                return wrapper
            @functools.lru_cache(maxsize=None)
            def fibonacci(n: 'unused') -> int:
                return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)
            @contextlib.contextmanager
            def bracket():
                print('(', end='')
                yield
                print(')', end='')
            class Job(Rule):
                target = 'out'
                @staticmethod
                @twice
                def cmd():
                    with bracket():
                        print(fibonacci(40), end='')
        """
        self.assertEqual(self.output(rules), "(102334155)(102334155)")

    def test_strings_over_several_lines_keep_their_indent(self):
        rules = "if True:\n\tclass Job(Rule):\n\t\ttarget='o'\n\t\tdef cmd():\n"
        rules += "\t\t\tprint(repr('''a \n\n\t\t\tb\nc''' + \"\"\"\\\\\"\"\"))\n"
        self.assertEqual(self.output(rules), r"'a \n\n\t\t\tb\nc\\'")

    def test_classes_and_their_instances_are_rebuilt(self):
        definitions = """
            import abc
            class Shape(abc.ABC):
                __slots__ = ('size',)
                def __init__(self, size): self.size = size
                @abc.abstractmethod
                def area(self): ...
            class Square(Shape):
                def __init__(self, size):
                    super().__init__(size)
                    self.__secret = self
                def area(self): return self.__secret.size ** 2
                @property
                def double(self): return Square(self.size * 2)
                @classmethod
                def unit(cls): return cls.UNIT
            Square.UNIT = Square(1)
            big = Square(3)
            area = big.area
        """
        self.prints(definitions, "area(), big.double.area(), Square.unit().size", "9 36 1")

    def test_generated_classes_are_generated_again(self):
        definitions = """
            import collections, dataclasses, enum, typing
            Pair = collections.namedtuple('Pair', 'a b', defaults=[2])
            class Point(typing.NamedTuple):
                x: int
                def twice(self): return self.x * 2
            class Color(enum.Enum):
                RED = 1
                BLUE = 2
                def lower(self): return self.name.lower()
            @dataclasses.dataclass(frozen=True)
            class Tool:
                label: str
                flags: list = dataclasses.field(default_factory=list)
                level: int = 3
            SAVED = Pair(1), Point(4), Tool('cc'), {Color.RED, Color.BLUE}
        """
        expression = "SAVED[0], SAVED[1].twice(), SAVED[2] == Tool('cc', [], 3), Color(2) in SAVED[3]"
        self.prints(definitions, expression + ", Color.RED.lower()", "Pair(a=1, b=2) 8 True True red")

    def test_imported_things_are_imported_again(self):
        definitions = """
            import collections, functools, pathlib, re, xml.dom.minidom, os.path as osp
            from os import environ
            from random import choice
            from sys import stdout
            WORD, PATH = re.compile('a+', re.I), pathlib.Path('a/b')
            COUNTS = collections.defaultdict(int, a=1)
            SETTINGS = pdict(jobs=lmake.config.backends.local.cpu * 0)
            hexadecimal = functools.partial(int, base=16)
        """
        expression = (
            "WORD.match('AA')[0], PATH.name, COUNTS['b'], SETTINGS.jobs, hexadecimal('f'), "
            "osp.basename('c/d'), xml.dom.minidom.__name__, choice([7]), 'ROOT_DIR' in environ, file=stdout"
        )
        self.prints(definitions, expression, "AA b 0 0 15 d xml.dom.minidom 7 True")

    def test_modules_of_the_repository_work_whether_or_not_a_job_can_import_them(self):
        self.write("tools/plain.py", "def one(): return 1\n")
        self.write("late.py", "FOUR = 4\n")
        self.write("settings.py", "import lmake\nlmake.config.watch = False\nN = 2\ndef two(): return N\n")
        definitions = """
            import sys
            sys.path.append('tools')
            from plain import one
            import settings
            class Other(Rule):
                three = 3
        """
        self.prints(definitions, "one(), settings.two(), Other.three, __import__('late').FOUR", "1 2 3 4")
        self.assertEqual(list(self.root.rglob("__pycache__")), [])

    def test_inherited_commands_pass_their_results_on(self):
        rules = """
            class First(Rule):
                def cmd(start=20):
                    return start
            class Second(First):
                cmd = lambda previous: previous + 1
            class Job(Second):
                target = 'out'
                def cmd(previous, factor=2):
                    print(previous * factor)
        """
        self.assertEqual(self.output(rules), "42")

    def test_script_ignores_line_numbers_layout_and_unrelated_edits(self):
        rules = "USED = 1\nclass Thing:\n    def get(self):\n        return USED\n" + RULE.format(
            "Thing().get()"
        )
        script = self.recipe(rules)["script"]
        self.assertEqual(self.recipe("UNUSED = 2\n\n\n" + rules + "    prio = 3\n")["script"], script)
        self.assertNotEqual(self.recipe(rules.replace("= 1", "= 2"))["script"], script)
        untidy = "\ufefffrom lmake import *\n" + rules
        self.write("Lmakefile.py", untidy.replace("\n", "  \r\n\r\n").encode())
        self.assertEqual(self.recipe(None)["script"], script)
        self.assertNotIn(str(self.root), script)

    def test_traceback_shows_the_failing_line(self):
        done = self.run_job(self.recipe("def fail():\n    return 1 / 0  # here\n" + RULE.format("fail()")))
        self.assertEqual(done.returncode, 1)
        self.assertIn("return 1 / 0", done.stderr)
        self.assertNotIn("_script.py", done.stderr)

    def test_true_result_is_a_failure(self):
        done = self.run_job(self.recipe("class Job(Rule):\n    target = 'out'\n    cmd = lambda: 256\n"))
        self.assertEqual(done.returncode, 1)

    def test_job_loads_next_to_nothing_and_lacks_the_makefile_half(self):
        expression = "hasattr(lmake, 'Rule'), callable(lmake.depend), {'re', 'typing'} & set(sys.modules)"
        self.prints("import sys\nRule.python += ('-S',)", expression, "False True set()")

    def test_what_cannot_travel_is_named(self):
        self.refuses("LOG = [open('Lmakefile.py')]" + RULE.format("LOG"), "cmd in rule Job", "through LOG")
        self.refuses("LOOP = []\nLOOP.append(LOOP)" + RULE.format("LOOP"), "rule Job", "LOOP holds itself")
        self.refuses(
            "exec('def made(): pass')" + RULE.format("made()"), "rule Job", "source of function made"
        )
