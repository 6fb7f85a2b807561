"""Replay's table. A terminal gets it cut to its width; scripts get whole values, in places that never change."""

from awl.verdict import Verdict
from awl_milter.text import points, printable, shortened, width

_NAMES = ("score", "mean", "count", "delta", "adjusted")
_WHOLE = "{:>8} {:>8} {:>5} {:>8} {:>8}  {:<40} {}\n"
_FIGURES = "{:>7} {:>7} {:>5} {:>7} {:>8}"
_KEY_SHARE = 0.6  # of the room for text, when key and source both want more


def heading(columns: int | None) -> str:
    if columns is None:
        return _WHOLE.format(*_NAMES, "key", "source")
    return _line(_FIGURES.format(*_NAMES), "key", "source", columns)


def row(source: str, verdict: Verdict, columns: int | None) -> str:
    """`columns` is the terminal's width, or None if there is no terminal."""
    score, mean, delta, adjusted = (
        "-" if value is None else points(value)
        for value in (verdict.score, verdict.mean, verdict.delta, verdict.adjusted)
    )
    figures = score, mean, "-" if verdict.count is None else verdict.count, delta, adjusted
    key, source = printable(verdict.key or "-"), printable(source)
    note = f"skipped={verdict.skipped.value}" if verdict.skipped else ""
    if columns is None:
        return _WHOLE.format(*figures, key, f"{source}  {note}" if note else source)
    return _line(f"{score:>7} {note:>30}" if note else _FIGURES.format(*figures), key, source, columns)


def change(source: str, verdict: Verdict, spam: bool, columns: int) -> str:
    """The source gets a line of its own if need be, since this is the mail that the admin will open."""
    figures = (
        f"  {'now right' if verdict.spam == spam else 'now wrong'}  {'spam' if spam else 'ham ':4}"
        f"{points(verdict.score or 0):>9} ->{points(verdict.adjusted or 0):>8}  "
    )
    key, source = printable(verdict.key or "-"), printable(source)
    if width(line := f"{figures}{source}  {key}") <= columns:
        return line
    return f"{figures}{_key(key, columns - len(figures))}\n    {shortened(source, columns - 4)}"


def _line(figures: str, key: str, source: str, columns: int) -> str:
    """Key and source each take the room that the other leaves. A source loses its folders first."""
    room = columns - len(figures) - 3
    share = min(round(room * _KEY_SHARE), 40)
    if max(share, width(key)) + width(source) > room:
        source = source.rpartition("/")[2]
    key = _key(key, max(share, room - width(source)))
    key += " " * (share - width(key))
    return f"{figures}  {key} {shortened(source, room - width(key))}\n"


def _key(key: str, room: int) -> str:
    """The start of the address, and its network."""
    return shortened(key, room, head=max(room - 2 - width(key[key.rfind("|") :]), room // 4))
