"""A plan: the files to change with the reasons, and what is left to the admin. Its text comes from conf/."""

import difflib
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from importlib import resources
from typing import NamedTuple

from awl_milter.setup import files
from awl_milter.site.routes import Scanner


@dataclass
class FileChange:
    """A text of None is no file. `server` reads the file, from `folder`; for ours that is the INI file itself."""

    server: str
    folder: str
    path: str
    before: str | None
    after: str | None
    mode: int = 0o644
    reasons: list[str] = field(default_factory=list)

    def diff(self) -> Iterator[str]:
        source, target = ("/dev/null" if text is None else self.path for text in (self.before, self.after))
        old, new = ((text or "").splitlines() for text in (self.before, self.after))
        context = 0 if self.path == self.folder else 2  # the INI file's other lines may hold a password
        return difflib.unified_diff(old, new, source, target, n=context, lineterm="")


class Advice(NamedTuple):
    """Why something is left alone, and the lines that would do it."""

    text: str
    lines: str = ""


class Choices(NamedTuple):
    """What the admin asked for on the command line."""

    scanner: Scanner | None
    mode: str | None
    model: str | None


class UnknownLayoutError(Exception):
    """Nothing may be changed. The argument says why."""


@dataclass
class Plan:
    earlier: list[FileChange] = field(default_factory=list)  # what the journal holds
    layout: list[str] = field(default_factory=list)
    changes: dict[str, FileChange] = field(default_factory=dict)
    repairs: set[str] = field(default_factory=set)  # paths whose changes --undo must not take back
    starts_scoring: set[str] = field(default_factory=set)  # scanners that will write headers on more mail
    advice: list[Advice] = field(default_factory=list)
    understood: bool = True
    watches: bool = False  # the site will only watch, so no message may land elsewhere
    model: str = ""  # which one the site will be on, and why

    def text(self, path: str) -> str | None:
        """What the file would hold."""
        return self.changes[path].after if path in self.changes else files.read(path)

    def history(self, path: str) -> list[FileChange]:
        return [change for change in self.earlier if change.path == path]

    def put(self, server: str, folder: str, path: str, text: str | None, *reasons: str, mode: int = 0o644) -> None:
        if text != (old := self.text(path)):
            change = self.changes.setdefault(path, FileChange(server, folder, path, old, text, mode))
            change.after = text
            change.reasons = list(dict.fromkeys([*change.reasons, *reasons]))

    def leave(self, text: str, lines: str = "") -> None:
        if Advice(text, lines) not in self.advice:
            self.advice.append(Advice(text, lines))


def snippet(name: str, replacements: Mapping[str, str] | None = None) -> str:
    """With a site's paths and names in place of the usual ones, each of which must be there."""
    text = resources.files("awl_milter").joinpath("conf").joinpath(name).read_text(encoding="utf-8")
    if not replacements:
        return text
    if missing := [old for old in replacements if old not in text]:
        raise LookupError(f"conf/{name} has no {missing[0]!r}")
    pattern = "|".join(map(re.escape, sorted(replacements, key=len, reverse=True)))
    return re.sub(pattern, lambda match: replacements[match[0]], text)


def bare(text: str) -> str:
    """Without comments and empty lines."""
    return re.sub(r"(?m)^[ \t]*(#.*)?\n", "", text + "\n")


def appended(text: str, lines: str) -> str:
    """After an empty line."""
    return text + ("" if not text or text.endswith("\n\n") else "\n" if text.endswith("\n") else "\n\n") + lines
