"""The scanners' site-wide settings: rspamd's as `rspamadm configdump` reads them, and SpamAssassin's."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from awl_milter.settings.sockets import Endpoint
from awl_milter.site.programs import find, run

_SCORE_ROUTINES = {"x-spamd-result": "X-Spamd-Result", "x-spam-status": "X-Spam-Status"}
ESCAPE_ROUTINE = "awl-escape"
AMAVIS_FOLDER = "/etc/amavis/conf.d"
_SPAMASSASSIN_FOLDERS = ("/etc/spamassassin", "/etc/mail/spamassassin", "/usr/local/etc/mail/spamassassin")


class Rspamd(NamedTuple):
    sockets: list[Endpoint]  # where it is a milter
    score_headers: list[str]
    has_own_code: bool  # Lua routines, which may write any header
    threshold: float | None = None  # from which it marks spam
    escapes: bool = False  # it runs our routine


def rspamadm(folder: str | None, *arguments: str) -> list[str]:
    """`folder` has rspamd.conf, or only local.d and override.d. Raises OSError."""
    program = find("rspamadm")
    if program is None:
        raise OSError("rspamadm is not installed here")
    command = [program, *arguments]
    if folder:
        folder = os.path.abspath(folder)
        names = os.listdir(folder)
        if not {"rspamd.conf", "local.d", "override.d"}.intersection(names):
            raise OSError(f"{folder} has no rspamd.conf")
        command.insert(1, f"--var=LOCAL_CONFDIR={folder}")
        if "rspamd.conf" in names:
            command += ["--config", os.path.join(folder, "rspamd.conf")]
        if "common.conf" in names:
            command.insert(1, f"--var=CONFDIR={folder}")
    return command


def read_rspamd(folder: str | None) -> Rspamd:
    """Raises OSError."""
    command = rspamadm(folder, "configdump", "--compact")
    _must_be_readable(folder or "/etc/rspamd")
    try:
        settings = json.loads(run(command))
        headers = _merged(settings.get("milter_headers"))
        custom = _merged(headers.get("custom")).keys()
        escapes = ESCAPE_ROUTINE in custom and ESCAPE_ROUTINE in _listed(headers.get("use"))
        has_own_code = bool(custom - {ESCAPE_ROUTINE})
        return Rspamd(_sockets(settings), _score_headers(headers), has_own_code, _threshold(settings), escapes)
    except (ValueError, AttributeError, TypeError):
        raise OSError("rspamadm configdump gave no settings") from None


def _must_be_readable(folder: str) -> None:
    """rspamadm passes over an optional file that this user cannot read, and would show the defaults."""
    for name in ("local.d", "override.d"):
        with suppress(FileNotFoundError), open(os.path.join(folder, name, "milter_headers.conf"), "rb"):
            pass


def _listed(value: Any) -> list[Any]:
    """UCL gives a list only where a name is repeated."""
    return value if isinstance(value, list) else [] if value is None else [value]


def _merged(sections: Any) -> dict[str, Any]:
    return {name: value for section in _listed(sections) for name, value in section.items()}


def _sockets(settings: dict[str, Any]) -> list[Endpoint]:
    found = []
    for worker in _listed(settings.get("worker")):
        for proxy in _listed(worker if worker.get("type") == "rspamd_proxy" else worker.get("rspamd_proxy")):
            for text in _listed(proxy.get("bind_socket")):
                address = text.partition(" ")[0].replace("*v4", "0.0.0.0").replace("*v6", "*").replace("*", "0.0.0.0")
                with suppress(ValueError):
                    found.append(Endpoint.parse(address if address.startswith("/") else f"inet:{address}"))
    return found


def _score_headers(module: dict[str, Any]) -> list[str]:
    if module.get("enabled") is False or module.get("skip_all"):
        return []
    used = _listed(module.get("use")) + (["x-spamd-result"] if module.get("extended_spam_headers") else [])
    routines = _merged(module.get("routines"))
    return [_merged(routines.get(name)).get("header", usual) for name, usual in _SCORE_ROUTINES.items() if name in used]


def _threshold(settings: dict[str, Any]) -> float | None:
    actions = _merged(settings.get("actions"))
    value = actions.get("add header", actions.get("add_header"))
    value = value.get("score") if isinstance(value, dict) else value
    return float(value) if isinstance(value, int | float) else None


class Setting(NamedTuple):
    value: str
    file: str  # where it is set, or would be
    conditional: bool = False


def spamassassin_folder() -> str:
    return next(filter(os.path.isdir, _SPAMASSASSIN_FOLDERS), _SPAMASSASSIN_FOLDERS[0])


def read_report_safe(folder: str | None) -> Setting:
    """The last line read wins. Raises OSError."""
    folder = folder or spamassassin_folder()
    found = Setting("1", os.path.join(folder, "local.cf"))
    for setting in _site_settings("report_safe", folder):
        if not (setting.conditional and setting.value == found.value):
            found = setting
    return found


def redefines_dmarc_none(folder: str | None) -> str | None:
    """The file in which the site has a rule of its own by that name. Raises OSError."""
    rules = (rule for kind in ("header", "meta") for rule in _site_settings(kind, folder or spamassassin_folder()))
    return next((rule.file for rule in rules if rule.value == "DMARC_NONE"), None)


def amavis_verifies_dkim(folder: str | None) -> bool:
    """The last line read wins. Raises OSError."""
    folder, values = folder or AMAVIS_FOLDER, ["0"]
    for name in sorted(filter(re.compile(r"[\w-]+").fullmatch, os.listdir(folder))):  # as run-parts chooses them
        with open(os.path.join(folder, name), errors="replace") as file:
            values += re.findall(r"(?m)^[^#\n]*\$enable_dkim_verification\s*=\s*['\"]?(\w+)", file.read())
    return values[-1] not in ("0", "undef")


def _site_settings(key: str, folder: str) -> Iterator[Setting]:
    for name in [name for ending in (".pre", ".cf") for name in sorted(os.listdir(folder)) if name.endswith(ending)]:
        yield from _settings(key, os.path.join(folder, name), False, ())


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
