"""The shipped files in conf/, which are the only source of the text that setup installs."""

import re
from collections.abc import Mapping
from importlib.resources import files


def snippet(name: str, replacements: Mapping[str, str] | None = None) -> str:
    """With a site's paths and names in place of the usual ones, each of which must be there."""
    text = files("awl_milter").joinpath("conf").joinpath(name).read_text(encoding="utf-8")
    if not replacements:
        return text
    if missing := [old for old in replacements if old not in text]:
        raise LookupError(f"conf/{name} has no {missing[0]!r}")
    pattern = "|".join(map(re.escape, sorted(replacements, key=len, reverse=True)))
    return re.sub(pattern, lambda match: replacements[match[0]], text)


def bare(text: str) -> str:
    """Without comments and empty lines."""
    return re.sub(r"(?m)^[ \t]*(#.*)?\n", "", text)


def appended(text: str, lines: str) -> str:
    """After an empty line."""
    return text + ("" if not text or text.endswith("\n\n") else "\n" if text.endswith("\n") else "\n\n") + lines
