"""SpamAssassin's site-wide settings. Users' own preferences are out of sight."""

import os
from collections.abc import Iterator
from typing import NamedTuple

_FOLDERS = ("/etc/spamassassin", "/etc/mail/spamassassin", "/usr/local/etc/mail/spamassassin")


class Setting(NamedTuple):
    value: str
    file: str  # where it is set, or would be
    conditional: bool = False


def default_folder() -> str:
    return next(filter(os.path.isdir, _FOLDERS), _FOLDERS[0])


def read_report_safe(folder: str | None) -> Setting:
    """The last line read wins. Raises OSError."""
    folder = folder or default_folder()
    names = [name for ending in (".pre", ".cf") for name in sorted(os.listdir(folder)) if name.endswith(ending)]
    found = Setting("1", os.path.join(folder, "local.cf"))
    for name in names:
        for setting in _settings("report_safe", os.path.join(folder, name), False, ()):
            if not (setting.conditional and setting.value == found.value):
                found = setting
    return found


def _settings(name: str, path: str, conditional: bool, within: tuple[str, ...]) -> Iterator[Setting]:
    if (real := os.path.realpath(path)) in within or not os.path.isfile(path):
        return
    with open(path, errors="replace") as file:
        lines = [words for line in file if (words := line.partition("#")[0].split())]
    depth = int(conditional)
    for first, *rest in lines:
        key = first.lower().replace("-", "_")
        depth += (key in ("if", "ifplugin")) - (key == "endif")
        if key == "include" and rest:
            yield from _settings(name, os.path.join(os.path.dirname(path), rest[0]), depth > 0, (*within, real))
        elif key == name and rest:
            yield Setting(rest[0], path, depth > 0)
