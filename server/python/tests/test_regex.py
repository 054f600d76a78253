"""Stems keep their meaning in the server's syntax."""

import sys
import unittest

from support import PACKAGE_PARENT

sys.path.insert(0, str(PACKAGE_PARENT))
from lmake._reader.errors import BadValueError
from lmake._reader.regex import translate


class RegexTest(unittest.TestCase):
    def test_common_stems_keep_their_text(self):
        for regex in (".*", ".+", "[^/]+", "[^/]*", ".+/|", "(?s:.+)", "[a-z]{2,3}?"):
            self.assertEqual(translate(regex, "g0_"), regex)

    def test_python_only_syntax_is_rewritten(self):
        for python, rust in {
            "a{b}": r"a\{b\}",
            "a{,2}": "a{0,2}",
            r"a\Z": r"a\z",
            "(?i)ab": "(?i:ab)",
            "(?x) a b # c": "ab",
            r"(a)(b)\2": r"(?:a)(?P<g0_2>b)\k<g0_2>",
            "(?P<x>.)(?P=x)": r"(?P<g0_1>.)\k<g0_1>",
            "(?<!a)(?!b).": "(?<!a)(?!b).",
            "[[&~-]": r"[\[[&][~][-]]",
            r"(?a)\d\W": "[0-9][[^0-9A-Za-z_]]",
            "\udce9": r"\x{10ffe9}",
        }.items():
            self.assertEqual(translate(python, "g0_"), rust)

    def test_what_python_refuses_is_refused(self):
        for regex in ("(.+", "*", "(?<=a+)b", r"\1"):
            self.assertRaises(BadValueError, translate, regex, "g0_")
