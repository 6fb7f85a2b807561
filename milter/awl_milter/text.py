"""Text that people save or read: encodings, escapes, figures, and fitting it into a terminal's columns."""

import codecs
import os
import unicodedata
from collections.abc import Iterable
from typing import TextIO

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
NARROWEST = 80
_CUT = ".."


def detect_encoding(start: bytes) -> tuple[str, str]:
    """A file's encoding and error handler, from its first bytes. Bytes that are not UTF-8 survive."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding, "replace"
    if len(start) >= 8:
        for nuls, letters, encoding in (
            (start[1:8:2], start[0:8:2], "utf-16-le"),
            (start[0:8:2], start[1:8:2], "utf-16-be"),
        ):
            if not any(nuls) and all(letters):
                return encoding, "replace"
    return "utf-8-sig", "surrogateescape"


def read_text(path: str) -> str:
    """A small file's text, with any line ends as newlines."""
    with open(path, "rb") as file:
        raw = file.read()
    return raw.decode(*detect_encoding(raw)).replace("\r\n", "\n").replace("\r", "\n")


def printable(text: str) -> str:
    """The text with escapes for whatever could act on a terminal or start a new line."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else _escaped(char) for char in text)


def log_word(text: str) -> str:
    """A sender's text as one bounded field of a log line."""
    return printable(text[:300].replace("\\", "\\\\")).replace(" ", "\\x20")


def _escaped(char: str) -> str:
    if "\udc80" <= char <= "\udcff":
        return f"\\x{ord(char) - 0xDC00:02x}"
    return char.encode("unicode_escape").decode()


def points(value: float) -> str:
    """A score as headers print it."""
    return f"{round(value, 3) + 0.0:.3f}"


def plural(number: int, one: str, many: str = "") -> str:
    return f"{number:,} {one if number == 1 else many or one + 's'}"


def columns_of(stream: TextIO) -> int:
    """80, or more on a wider terminal."""
    try:
        return max(os.get_terminal_size(stream.fileno()).columns, NARROWEST)
    except (OSError, ValueError):
        return NARROWEST


def width(text: str) -> int:
    return len(text) if text.isascii() else sum(map(_cells, text))


def shortened(text: str, room: int, head: int = 0) -> str:
    """The text, or what fits of its first `head` columns and of its end."""
    if width(text) <= room:
        return text
    start = _taken(text, min(head, room - len(_CUT)))
    return start + _CUT + _taken(reversed(text), room - len(_CUT) - width(start))[::-1]


def _taken(chars: Iterable[str], room: int) -> str:
    taken = []
    for char in chars:
        if (room := room - _cells(char)) < 0:
            break
        taken.append(char)
    return "".join(taken)


def _cells(char: str) -> int:
    if char == "\ufe0f":  # it makes a narrow symbol a wide emoji
        return 1
    if unicodedata.category(char) in ("Mn", "Me"):
        return 0
    return 2 if unicodedata.east_asian_width(char) in "WF" else 1
