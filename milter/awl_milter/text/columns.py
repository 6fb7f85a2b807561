"""Fitting printable text into a terminal's columns, of which a character takes none, one or two."""

import os
import unicodedata
from collections.abc import Iterable
from typing import TextIO

NARROWEST = 80
_CUT = ".."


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
