"""Postfix's settings and tables, as `postconf` and `postmap` read them. Whatever cannot be read raises OSError."""

import os
import re
from collections.abc import Sequence
from typing import NamedTuple

from awl_milter.site.programs import run

_SOURCE_TABLES = ("cidr", "regexp", "pcre")  # postmap cannot list these
_RULE = re.compile(r"(!?/(?:\\.|[^/\\])*/\w*|\S+)\s+(.+)")


def split_list(text: str) -> list[str]:
    """The items of a list. Commas and spaces inside braces do not divide."""
    items, depth = [""], 0
    for character in text:
        depth += (character == "{") - (character == "}")
        if depth <= 0 and (character == "," or character.isspace()):
            items.append("")
        else:
            items[-1] += character
    return [item for item in items if item]


def unbraced(text: str) -> str:
    return text[1:-1].strip() if text.startswith("{") and text.endswith("}") else text


class Service(NamedTuple):
    """A line of master.cf, named as postconf does: `smtp/inet`."""

    name: str
    program: str
    arguments: str
    chrooted: bool


class Postfix:
    def __init__(self, postconf: str, folder: str | None) -> None:
        self._bin = os.path.dirname(postconf)
        self._folder = ["-c", folder] if folder else []
        self._main, self._overrides, fields = (self._settings(flag) for flag in ("-x", "-Px", "-F"))
        self._answers: dict[tuple[str, ...], dict[str, str]] = {}
        self.services: dict[str, Service] = {}
        for key, value in fields.items():
            name, _, field = key.rpartition("/")
            if field == "command":
                chroot = fields[f"{name}/chroot"]
                chrooted = chroot == "y" or (chroot == "-" and self.setting("compatibility_level") == "0")
                program, _, arguments = value.partition(" ")
                self.services[name] = Service(name, program, arguments, chrooted)
        default = run([postconf, "-dh", "config_directory"]).strip()
        self.is_default = os.path.realpath(self.setting("config_directory")) == os.path.realpath(default)

    def _run(self, program: str, *arguments: str, given: str = "") -> list[str]:
        return run([os.path.join(self._bin, program), *self._folder, *arguments], given).splitlines()

    def _settings(self, flag: str) -> dict[str, str]:
        lines = (line.partition(" =") for line in self._run("postconf", flag))
        return {name: value.strip() for name, _, value in lines}

    def setting(self, name: str, service: str = "") -> str:
        return self._overrides.get(f"{service}/{name}", self._main.get(name, ""))

    def items(self, name: str, service: str = "") -> list[str]:
        return split_list(self.setting(name, service))

    def overrides(self, name: str, service: str) -> bool:
        return f"{service}/{name}" in self._overrides

    def look_up(self, keys: Sequence[str], tables: Sequence[str]) -> dict[str, str]:
        """For each key that is found, the answer of the first table that has it."""
        question = (*keys, "", *tables)
        if tables and question not in self._answers:
            lines = self._run("postmap", "-q", "-", *tables, given="".join(f"{key}\n" for key in keys))
            self._answers[question] = {key: value for key, _, value in (line.partition("\t") for line in lines)}
        return self._answers.get(question, {})

    def deleted(self, headers: Sequence[str], tables: Sequence[str]) -> list[str]:
        """Those of the headers that these header_checks tables delete."""
        actions = self.look_up([f"{name}: 1" for name in headers], tables)
        return [name for name in headers if actions.get(f"{name}: 1", "").upper().startswith(("IGNORE", "STRIP"))]

    def entries(self, table: str) -> list[tuple[str, str]]:
        """A table's patterns and values. An empty pattern matches everything."""
        kind, _, source = table.removeprefix("proxy:").partition(":")
        if kind == "static":
            return [("", unbraced(source))]
        if kind not in _SOURCE_TABLES:
            lines = self._run("postmap", "-s", table)
        elif source.startswith("{"):
            lines = [unbraced(item) for item in split_list(unbraced(source))]
        else:
            with open(source, errors="replace") as file:
                text = "".join(line for line in file if line.strip() and not line.lstrip().startswith("#"))
            lines = re.sub(r"\n[ \t]+", " ", text).splitlines()
        if any(line.startswith("if ") for line in lines):
            raise OSError(f"{table} has conditions")
        return [(rule[1], rule[2]) for line in lines if (rule := _RULE.match(line.strip()))]
