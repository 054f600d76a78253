"""The same definitions give the same in a job as in plain Python, on the version that runs this file."""

import subprocess
import sys
import textwrap
import unittest

from support import RepositoryTest

IMPORTS = "import collections, dataclasses, enum, functools, inspect, pickle, typing\n"
FUTURE = "from __future__ import annotations\n"
RULE = "class Job{0}(Rule):\n    target = 'out{0}'\n    def cmd():\n        print({1})\n"


def since(*version):
    return unittest.skipIf(sys.version_info < version, "this Python does not have it")


class LikePlainPython(RepositoryTest):
    def agree(self, definitions, *expressions, header=""):
        """Each expression has a rule of its own, so that none gains by what another one names."""
        module = header + IMPORTS + textwrap.dedent(definitions)
        self.write("../plain/Lmakefile.py", module)
        prints = "".join(f"print({expression}); print('--')\n" for expression in expressions)
        self.write(
            "../plain/main.py", f"from Lmakefile import *\nif __name__ == '__main__': exec({prints!r})"
        )
        environment = self.environment(PYTHONPATH=str(self.root))
        command = [sys.executable, "-B", self.outside / "plain/main.py"]
        plain = subprocess.run(command, env=environment, capture_output=True, text=True)
        self.assertEqual(plain.stderr, "")
        rules = "".join(RULE.format(*each) for each in enumerate(expressions))
        self.write("Lmakefile.py", f"{module}\nfrom lmake import Rule\n{rules}")
        read = self.read()["rules"]
        self.assertEqual(read, self.read(PYTHONHASHSEED="7")["rules"])
        for rule, expression, expected in zip(read, expressions, plain.stdout.split("--\n")):
            with self.subTest(expression):
                done = self.run_job(rule["recipe"])
                self.assertEqual((done.stdout, done.stderr), (expected, ""))


class DataclassTest(LikePlainPython):
    OPTIONS = """
        from dataclasses import InitVar, dataclass, field, fields
        from typing import ClassVar, List, Optional
        class Unit: pass
        @dataclass(order=True)
        class Base:
            'What all have.'
            level: int = field(default=2, metadata={'flag': '-O'})
            names: List[str] = field(default_factory=list, compare=False)
            count: ClassVar[int] = 7
        @dataclass(order=True)
        class Options(Base):
            scale: InitVar[int] = 1
            unit: Optional['Unit'] = field(default=None, repr=False)
            size: int = field(init=False)
            def __post_init__(self, scale):
                self.size = self.level * scale
        @dataclass
        class Fixed(Base):
            level: ClassVar[int] = 9
        class Outer:
            @dataclass(frozen=True)
            class Inner:
                x: list[int] = None
        SAVED = Options(3, ['a'], 4)
        def local():
            @dataclass
            class Local:
                shared: ClassVar[int] = 1
                unit: Unit = None
            return Local
    """

    def test_fields_and_what_is_generated_from_them(self):
        for header in ("", FUTURE):
            self.agree(
                self.OPTIONS,
                "SAVED, Options(1, [], 5), Options.count, SAVED > Options(), Fixed(), Outer.Inner()",
                "dataclasses.asdict(SAVED), dataclasses.replace(SAVED, level=5, scale=2)",
                "[(each.name, each.type) for each in fields(Options)], fields(Outer.Inner)[0].type",
                "[dict(each.metadata) for each in dataclasses.fields(SAVED)]",
                "typing.get_type_hints(Base), Options.__annotations__.keys()",
                "inspect.signature(Base), Base.__doc__",
                "pickle.loads(pickle.dumps([SAVED, Outer.Inner()]))",
                "[each.name for each in fields(local())]",
                "typing.get_type_hints(local())",
                header=header,
            )

    @since(3, 10)
    def test_slots_keywords_and_patterns(self):
        self.agree(
            """
            @dataclasses.dataclass(frozen=True, slots=True)
            class Tool:
                label: str
                _: dataclasses.KW_ONLY
                level: int | None = 1
            @dataclasses.dataclass(slots=True, kw_only=True, match_args=False)
            class Loose:
                size: int = 0
            CC, LOOSE = Tool('cc', level=2), Loose(size=3)
            def matched(value):
                match value:
                    case Tool(label, level=level): return label, level
            def refuses(value):
                try: value.other = 1
                except AttributeError: return True
            """,
            "CC, LOOSE, matched(CC), CC in {Tool('cc', level=2)}",
            "CC, Tool.__slots__, hasattr(CC, '__dict__'), hasattr(Loose, '__match_args__')",
            "refuses(LOOSE)",
            "inspect.signature(Tool)",
        )

    def test_imported_helper_sees_what_it_reads(self):
        helper = "import dataclasses\ndef kinds(c): return [f.type for f in dataclasses.fields(c)]\n"
        self.write("helper.py", helper + "def describe(c): return kinds(c)\n")
        definitions = textwrap.dedent(self.OPTIONS) + "import helper\nfrom helper import kinds"
        self.agree(definitions, "helper.describe(Base)", "kinds(Base)")

    def test_package_that_is_known_to_read_types_gets_them_unseen(self):
        self.write("dacite.py", "def kind(c): return c.__dataclass_fields__['level'].type")
        definitions = textwrap.dedent(self.OPTIONS) + "def late():\n    import dacite\n    return dacite.kind"
        self.agree(definitions, "late()(Base)")


class EnumTest(LikePlainPython):
    def test_members_aliases_and_constructors(self):
        self.agree(
            """
            class Color(enum.Enum):
                'A hue.'
                RED = enum.auto()
                BLUE = enum.auto()
                CRIMSON = RED
                @classmethod
                def _missing_(cls, value): return cls.BLUE
                @property
                def low(self): return self.name.lower()
            Color.RED.code, Color.DEFAULT = '#f00', Color.BLUE
            class Level(enum.IntEnum):
                LOW = 1
                __str__ = enum.Enum.__str__
            class Mode(enum.Flag):
                R = 1; W = 2; X = 4; RW = 3
            class Bits(enum.IntFlag):
                A = 1
            class Planet(enum.Enum):
                EARTH = (5, 6)
                def __init__(self, mass, radius): self.mass = mass
            class Tool(str, enum.Enum):
                CC = ('cc', '-c')
                def __new__(cls, word, flag):
                    member = str.__new__(cls, word)
                    member._value_, member.flag = word.upper(), flag
                    return member
            class Counted(enum.Enum):
                def __new__(cls):
                    member = object.__new__(cls)
                    member._value_ = len(cls.__members__) + 1
                    return member
            class Step(Counted):
                ONE = ()
                TWO = ()
            Made = enum.Enum('Made', 'a b')
            SAVED = Mode.R | Mode.X, Mode(0), Bits(9), Tool.CC
            """,
            "list(Color), Color.CRIMSON, Color(9).low, Color.RED.code, Color.DEFAULT",
            "Level.LOW, Level.LOW + 1, Planet.EARTH.mass, list(Made), SAVED, ~Mode.RW, list(Step)",
            "Tool.CC.flag, Tool('CC'), Tool.CC + '!'",
            "Color.__doc__, Color.__module__",
            "pickle.loads(pickle.dumps(SAVED))",
        )

    @since(3, 11)
    def test_newer_kinds(self):
        self.agree(
            """
            class Word(enum.StrEnum):
                ONE = enum.auto()
                limit = enum.nonmember(3)
                @enum.property
                def twice(self): return self * 2
            class Loose(enum.Flag, boundary=enum.KEEP):
                A = 1
            @dataclasses.dataclass(frozen=True)
            class Size:
                width: int
                height: int
            class Paper(Size, enum.Enum):
                A4 = 21, 30
            """,
            "Word.ONE, repr(Word('one')), Word.limit, Word.ONE.twice, Loose(5)",
            "Paper.A4, Paper.A4.height, Paper.A4.value",
        )


class TypingTest(LikePlainPython):
    def test_classes_of_typing(self):
        for header in ("", FUTURE):
            self.agree(
                """
                from typing import Generic, NamedTuple, Protocol, TypedDict, TypeVar
                T = TypeVar('T', bound=int, covariant=True)
                Id = typing.NewType('Id', int)
                class Entry(TypedDict):
                    file: str
                class Full(Entry, total=False):
                    parts: list[Entry]
                class Point(NamedTuple):
                    'A place.'
                    x: Id
                    y: float = 0.5
                Odd = collections.namedtuple('Odd', 'a def', rename=True)
                @typing.runtime_checkable
                class Sized(Protocol):
                    size: int
                class Shown(Protocol[T]):
                    def show(self) -> T: return 1
                class Box(Generic[T]):
                    def __init__(self, size: T): self.size = size
                class IntBox(Box[int], Shown[int]): pass
                Alias = Box[int]
                """,
                "Full(file='a'), Full.__total__, Full.__required_keys__, Full.__optional_keys__",
                "typing.get_type_hints(Full), typing.get_type_hints(Box.__init__)",
                "Point(1), Point.__doc__, Odd(1, 2), Id(3), Id.__supertype__, T, T.__bound__",
                "list(Point.__annotations__), typing.get_type_hints(Point)['y']",
                "pickle.loads(pickle.dumps(Point(1)))",
                "isinstance(Box(1), Sized), isinstance(1, Sized), IntBox(2).show()",
                "Box[str]('a').size",
                "Alias, Alias(1).size",
                "IntBox.__orig_bases__, Box.__parameters__",
                header=header,
            )

    def test_functions_keep_what_code_reads_of_them(self):
        for header in ("", FUTURE):
            self.agree(
                """
                class Unit:
                    size: int
                    @staticmethod
                    def make(): pass
                def logged(function):
                    @functools.wraps(function)
                    def wrapper(*arguments): return function(*arguments)
                    return wrapper
                @logged
                def convert(value: 'list[Unit]', scale: typing.Annotated[int, 'm'] = 1) -> Unit:
                    'Converts.'
                @functools.singledispatch
                def kind(value): return 'any'
                @kind.register
                def _(value: int): return 'int'
                from typing import get_type_hints as hints
                """,
                "convert.__annotations__, Unit.__annotations__",
                "hints(convert)",
                "inspect.signature(convert)",
                "convert.__doc__, getattr(convert, '__qualname__'), Unit.make.__qualname__",
                "kind(1), kind('')",
                "pickle.loads(pickle.dumps([convert, Unit.make])) == [convert, Unit.make]",
                header=header,
            )

    @since(3, 12)
    def test_syntax_of_3_12(self):
        self.agree(
            """
            type Tree = list[Tree] | int
            type Pair[T] = tuple[T, T]
            def first[T: int, *Ts, **P](items: list[T]) -> T:
                return items[0], T, T.__bound__
            @dataclasses.dataclass
            class Box[T]:
                item: T
                def get[U](self, other: U) -> T: return self.item
            class Couple[T](typing.NamedTuple):
                one: T
            class Entry[T](typing.TypedDict, total=False):
                file: typing.Required[T]
            WORDS = {'a': ['b', 'c']}
            def text():
                return f"{"\\n".join(WORDS["a"])} {
                    len(WORDS)  # a }
                }"
            """,
            "Tree, Tree.__value__, Pair[int], Pair.__value__",
            "first([1]), Box(1).get(2), text()",
            "first.__type_params__, Box.__type_params__, typing.get_type_hints(Box)",
            "Box[int](1), Couple[int](1), Entry[int](file=1), Entry.__required_keys__",
        )

    @since(3, 12)
    def test_f_strings_of_a_rule_take_the_syntax_of_3_12(self):
        rules = """
            WORDS = {'}': ['b', 'c']}
            class Job(Rule):
                target = 'out'
                dep = '''{"-".join(WORDS["}"])}{f"{"x"}"}'''
                cmd = ''
        """
        self.assertEqual(self.recipe(rules)["deps"][0]["name"], {"pieces": [{"text": "b-cx"}]})

    @since(3, 14)
    def test_syntax_of_3_14(self):
        self.agree(
            """
            import annotationlib
            @dataclasses.dataclass
            class Node:
                next: Node | None = None
                later: Later = None
            class Later:
                absent: Absent
            def use(value: Absent): return 1
            def inner():
                def nested(value: Later): pass
                return nested.__annotations__
            def template():
                return t'''a
                {1}
                b'''.strings
            """,
            "Node(Node()), use(Later()), template(), inner()",
            "typing.get_type_hints(Node)",
            "list(annotationlib.get_annotations(Later, format=annotationlib.Format.FORWARDREF))",
        )


class PoolTest(LikePlainPython):
    def test_workers_find_functions_and_classes_however_they_start(self):
        definitions = """
            Pair = collections.namedtuple('Pair', 'a b')
            class Maths:
                @staticmethod
                def square(n): return Pair(n, n * n)
            @functools.lru_cache
            def square(n): return n * n * FACTOR
            FACTOR, STEPS = 3, [Maths.square, square]
            def mapped(method):
                import concurrent.futures, multiprocessing
                context = multiprocessing.get_context(method)
                with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
                    return [pool.submit(step, 2).result() for step in STEPS]
        """
        self.agree(definitions, *(f"mapped({method!r})" for method in ("fork", "forkserver", "spawn")))


class StabilityTest(RepositoryTest):
    def test_details_that_no_code_reads_are_not_in_the_script(self):
        rules = """
            import dataclasses, typing
            @dataclasses.dataclass
            class Options(typing.Generic[typing.TypeVar('ONE')]):
                'ONE'
                level: 'ONE' = dataclasses.field(default=2, metadata={'ONE': 1})
            def show(options: int) -> Options[int]:
                return type(options), [field.name for field in dataclasses.fields(options)]
        """
        self.assertNotIn(
            "ONE", self.recipe(textwrap.dedent(rules) + RULE.format("", "show(Options())"))["script"]
        )
