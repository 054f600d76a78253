"""Seeded property tests: any text is parsed or refused with our own error, and round trips hold."""

import codecs
import contextlib
import random
import sys
import unittest

from support import PACKAGE_PARENT

sys.path.insert(0, str(PACKAGE_PARENT))

from lmake._reader import patterns
from lmake._reader.errors import BadValueError
from lmake._sources import SourcesError, parse_manifest

ROUNDS = 3000


def draw(chance, pieces, least, most):
    return [chance.choice(pieces) for _ in range(chance.randint(least, most))]


def spell(pattern):
    def piece(part):
        if isinstance(part, str):
            return part.replace("{", "{{").replace("}", "}}")
        name = part.key if isinstance(part.key, str) else ""
        return "{" + name + "*" * part.is_star + ("" if part.regex is None else ":" + part.regex) + "}"

    return "".join(map(piece, pattern))


class Parsers(unittest.TestCase):
    def test_pattern_is_refused_or_means_the_same_when_spelt_again(self):
        chance, accepted = random.Random(1), 0
        for _ in range(ROUNDS):
            text = "".join(draw(chance, [*"{}*:a/ \\é", "{{", "}}", "{A}", "{*:.+}", "{B:x{2}}"], 0, 7))
            with contextlib.suppress(BadValueError):
                pattern = patterns.parse(text)
                accepted += 1
                self.assertEqual(patterns.parse(spell(pattern)), pattern, text)
        self.assertGreater(accepted, ROUNDS // 10)

    def test_manifest_gives_its_names_however_it_was_saved(self):
        chance = random.Random(2)
        for _ in range(ROUNDS):
            names = draw(chance, ["a", "d/b.c", "two words", "-x", "é/日", "a#b", ".hidden", "$(x)"], 0, 5)
            lines = []
            for name in names:
                lines += draw(chance, ["", "  ", "# note"], 0, 2)
                lines.append(chance.choice(["", "./", " "]) + name + chance.choice(["", " ", "\t"]))
            end = chance.choice(["\n", "\r\n", "\r"])
            text = end.join(lines) + chance.choice(["", end])
            saved = text.encode(chance.choice(["utf-8", "utf-8-sig", "utf-16"]))
            self.assertEqual(parse_manifest(saved, "Manifest"), names, saved)

    def test_any_bytes_give_names_inside_the_repository_or_source_directories_or_a_line_number(self):
        chance = random.Random(3)
        pieces = [b"a", b".", b"..", b"/", b"\n", b"\0", b" ", b"#", b"\xe9", codecs.BOM_UTF16_LE]
        for _ in range(ROUNDS):
            content = b"".join(draw(chance, pieces, 0, 8))
            try:
                names = parse_manifest(content, "Manifest")
            except SourcesError as error:
                self.assertIn("line", str(error))
                continue
            for name in names:
                if name.endswith("/"):
                    self.assertTrue(name.startswith(("/", "../")), content)
                else:
                    self.assertFalse({"", ".", ".."} & set(name.split("/")), content)
