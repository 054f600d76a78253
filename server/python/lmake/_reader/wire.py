"""JSON as the server speaks it, where a byte that is not UTF-8 is U+10FF00 plus that byte."""

from __future__ import annotations

import json
import re
from typing import Any

RAW_BYTE_SHIFT = 0x10FF00 - 0xDC00


def encode(value: Any) -> bytes:
    text = json.dumps(value, ensure_ascii=False, allow_nan=False)
    return (text if text.isascii() else re.sub("[\ud800-\udfff]", _shift_up, text)).encode() + b"\n"


def decode(line: bytes) -> Any:
    return json.loads(re.sub("[\U0010ff80-\U0010ffff]", _shift_down, line.decode()))


def _shift_up(surrogate: re.Match[str]) -> str:
    point = ord(surrogate[0])
    return chr(point + RAW_BYTE_SHIFT) if 0xDC80 <= point <= 0xDCFF else "\ufffd"


def _shift_down(character: re.Match[str]) -> str:
    return chr(ord(character[0]) - RAW_BYTE_SHIFT)
