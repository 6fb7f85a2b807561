"""A plan: the files to change with the reasons, and what is left to the admin."""

import difflib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from awl_milter.site.setup import files


@dataclass
class Change:
    """A text of None is no file. `server` reads the file, from `folder`; for ours that is the INI file itself.

    `needs` are the files that must stay changed for as long as this one does.
    `products` are those that the server's tools make from it.
    """

    server: str
    folder: str
    path: str
    before: str | None
    after: str | None
    mode: int = 0o644
    reasons: list[str] = field(default_factory=list)
    needs: list[str] = field(default_factory=list)
    products: list[str] = field(default_factory=list)

    def diff(self, backward: bool = False) -> Iterator[str]:
        old, new = (self.after, self.before) if backward else (self.before, self.after)
        source, target = ("/dev/null" if text is None else self.path for text in (old, new))
        old_lines, new_lines = ((text or "").splitlines() for text in (old, new))
        context = 0 if self.path == self.folder else 2  # the INI file's other lines may hold a password
        return difflib.unified_diff(old_lines, new_lines, source, target, n=context, lineterm="")


class Advice(NamedTuple):
    """Why something is left alone, and the lines that would do it."""

    text: str
    lines: str = ""


class UnknownLayoutError(Exception):
    """Nothing may be changed. The argument says why."""


@dataclass
class Plan:
    layout: list[str] = field(default_factory=list)
    changes: dict[str, Change] = field(default_factory=dict)
    advice: list[Advice] = field(default_factory=list)
    understood: bool = True

    def text(self, path: str) -> str | None:
        """What the file would hold."""
        return self.changes[path].after if path in self.changes else files.read(path)

    def put(self, server: str, folder: str, path: str, text: str, *reasons: str, mode: int = 0o644) -> None:
        if text != (old := self.text(path)):
            change = self.changes.setdefault(path, Change(server, folder, path, old, text, mode))
            change.after = text
            change.reasons = list(dict.fromkeys([*change.reasons, *reasons]))

    def tie(self, path: str, *needs: str) -> None:
        if path in self.changes:
            self.changes[path].needs += needs

    def leave(self, text: str, lines: str = "") -> None:
        if Advice(text, lines) not in self.advice:
            self.advice.append(Advice(text, lines))
