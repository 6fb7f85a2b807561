"""Reads and edits the text of main.cf and master.cf. Unlike postconf, it leaves every other line as it is."""

import re

from awl_milter.setup.changes import appended
from awl_milter.site.postfix import split_list, unbraced

_WIDTH = 79


def _entries(lines: list[str]) -> list[list[int]]:
    """The numbers of the lines that make up each logical line."""
    entries: list[list[int]] = []
    for number, line in enumerate(lines):
        if line.strip() and not line.lstrip().startswith("#"):
            if line[0].isspace() and entries:
                entries[-1].append(number)
            else:
                entries.append([number])
    return entries


def _lines(text: str) -> list[str]:
    return [line + "\n" for line in text.removesuffix("\n").split("\n")]


def _setting(lines: list[str], name: str) -> list[int]:
    """The last one counts."""
    return next((entry for entry in reversed(_entries(lines)) if re.match(rf"{name}\s*=", lines[entry[0]])), [])


def settings(text: str) -> set[str]:
    """The names of those in main.cf."""
    return set(re.findall(r"(?m)^(\w+)\s*=", text))


def get_setting(text: str, name: str) -> str:
    """As written, with its $names."""
    lines = _lines(text)
    return " ".join(lines[number].strip() for number in _setting(lines, name)).partition("=")[2].strip()


def set_setting(text: str, name: str, items: list[str] | None) -> str:
    """None takes the setting out."""
    new = "" if items is None else f"{name} = {', '.join(items)}".rstrip() + "\n"
    if items and len(new) > _WIDTH:
        new = f"{name} =\n    " + ",\n    ".join(items) + "\n"
    lines = _lines(text)
    if not (entry := _setting(lines, name)):
        return appended(text, new)
    return "".join(new if at == entry[0] else "" if at in entry else line for at, line in enumerate(lines))


def _service(lines: list[str], service: str) -> list[int]:
    for entry in reversed(_entries(lines)):
        if "/".join("".join(lines[number] for number in entry).split()[:2]) == service:
            return entry
    raise LookupError(f"master.cf has no {service}")


def add_pipe_flag(text: str, service: str, flag: str) -> str:
    lines = _lines(text)
    for pattern, new in ((r"\bflags=", f"flags={flag}"), (r"\bargv=", f"flags={flag} argv=")):
        for number in _service(lines, service):
            if found := re.search(pattern, lines[number]):
                lines[number] = lines[number][: found.start()] + new + lines[number][found.end() :]
                return "".join(lines)
            if "argv=" in lines[number]:
                break
    return text


def _option(lines: list[str], entry: list[int], name: str) -> tuple[int, int, str] | None:
    """Where the last `-o name=value` starts and ends in the text, and its value."""
    blanked = "".join(line if number in entry else " " * len(line) for number, line in enumerate(lines))
    if not (found := list(re.finditer(rf"(?<=\s)-o\s*(?=(\{{\s*)?{name}\s*=)", blanked))):
        return None
    rest = blanked[found[-1].end() :]
    word = split_list(rest)[0] if rest.startswith("{") else rest.split()[0]
    return found[-1].start(), found[-1].end() + len(word), " ".join(unbraced(word).partition("=")[2].split())


def options(text: str) -> dict[tuple[str, str], str]:
    """Those in master.cf, by service and name."""
    lines, found = _lines(text), {}
    for entry in _entries(lines):
        words = "".join(lines[number] for number in entry)
        for name in re.findall(r"\s-o\s*(?:\{\s*)?(\w+)\s*=", words):
            if option := _option(lines, entry, name):
                found["/".join(words.split()[:2]), name] = option[2]
    return found


def set_option(text: str, service: str, name: str, items: list[str] | None) -> str:
    """None takes out an option that is there."""
    value, lines = ",".join(items or ()), _lines(text)
    new = f"-o {{ {name} = {value} }}" if " " in value else f"-o {name}={value}"
    entry = _service(lines, service)
    if found := _option(lines, entry, name):
        start, rest = text[: found[0]], text[found[1] :]
        if items is None:  # an option that has a line to itself takes the line along
            return start.rstrip() + rest if rest.startswith("\n") else start + rest.lstrip(" ")
        return start + new + rest
    indent = lines[entry[-1]].removesuffix(lines[entry[-1]].lstrip()) or "  "
    lines.insert(entry[-1] + 1, f"{indent}{new}\n")
    return "".join(lines)
