"""Looks for the usual mistakes in Postfix's settings, as `postconf` and `postmap` read them."""

from __future__ import annotations

import grp
import os
import pwd
import re
import shutil
import subprocess
from collections.abc import Callable, Iterator
from typing import NamedTuple

from awl_milter.settings import Config
from awl_milter.site.findings import Finding, fail, note, ok
from awl_milter.sockets import Endpoint

_ITEM = re.compile(r"\{[^{}]*\}|[^\s,{}]+")
_SCANNER = re.compile(r"spam|amavis|mimedefang|:1133[23]$", re.IGNORECASE)
_LOOPBACK = ("", "0.0.0.0", "::", "127.0.0.1", "::1", "localhost")


class _Postfix:
    def __init__(self, postconf: str, folder: str | None) -> None:
        self._bin = os.path.dirname(postconf)
        self._folder = ["-c", folder] if folder else []
        self.overrides = dict(line.split("=", 1) for line in self._lines("-Px"))
        self.fields = dict(line.split("=", 1) for line in self._lines("-F"))

    def _lines(self, flag: str) -> list[str]:
        return [re.sub(r" = ?", "=", line, count=1) for line in self.run("postconf", flag).splitlines() if "=" in line]

    def run(self, program: str, *arguments: str) -> str:
        command = [os.path.join(self._bin, program), *self._folder, *arguments]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=30, check=False)
        if done.returncode and "fatal" in done.stderr:
            raise OSError(done.stderr.strip().splitlines()[-1])
        return done.stdout.strip()

    def setting(self, name: str, service: str = "") -> str:
        override = self.overrides.get(f"{service}/{name}")
        return self.run("postconf", "-hx", name) if override is None else override

    def deletes(self, header: str, tables: list[str]) -> bool:
        return self.run("postmap", "-q", f"{header}: 1", *tables).upper().startswith(("IGNORE", "STRIP"))

    def smtp_servers(self) -> list[str]:
        commands = ((key.rpartition("/"), value) for key, value in self.fields.items())
        return [
            service for (service, _, field), value in commands if field == "command" and value.split()[:1] == ["smtpd"]
        ]

    def is_chrooted(self, service: str) -> bool:
        chroot = self.fields[f"{service}/chroot"]
        return chroot == "y" or (chroot == "-" and self.setting("compatibility_level") == "0")


class _Listed(NamedTuple):
    """An item of smtpd_milters. A unix socket's `path` is as seen from outside the chroot."""

    text: str
    endpoint: Endpoint | None
    path: str

    def is_(self, wanted: Endpoint) -> bool:
        found = self.endpoint
        if found is None or bool(found.path) != bool(wanted.path):
            return False
        if found.path:
            return os.path.realpath(wanted.path) in (os.path.realpath(self.path), os.path.realpath(found.path))
        hosts = {found.host, wanted.host}
        return found.port == wanted.port and (len(hosts) == 1 or hosts <= set(_LOOPBACK) or not wanted.host)


def check_postfix(config: Config, folder: str | None, check_guard: Callable[[], Finding]) -> Iterator[Finding]:
    postconf = shutil.which("postconf") or shutil.which("postconf", path="/usr/sbin:/usr/local/sbin")
    if postconf is None:
        yield note("postfix: not installed here, so its settings were not checked")
        return
    try:
        postfix = _Postfix(postconf, folder)
        lists = {service: _milters(postfix, service) for service in postfix.smtp_servers()}
        using = {name: found for name, found in lists.items() if any(m.is_(config.milter.socket) for m in found)}
        if not using:
            yield fail(
                f"postfix: the milter is missing from smtpd_milters; add {config.milter.socket.for_postfix} last"
            )
        findings = [
            finding for name, found in using.items() for finding in _check_service(postfix, name, found, config)
        ]
        yield from dict.fromkeys(findings)
        if any(milter.is_(config.milter.guard_socket) for found in using.values() for milter in found):
            yield check_guard()
    except (OSError, subprocess.TimeoutExpired) as error:
        yield (fail if folder else note)(f"postfix: cannot read its settings: {error}")


def _milters(postfix: _Postfix, service: str) -> list[_Listed]:
    queue = postfix.setting("queue_directory")
    found = []
    for text in _ITEM.findall(postfix.setting("smtpd_milters", service)):
        try:
            endpoint = Endpoint.parse(re.split(r"[\s,]+", text.strip("{} \t"))[0])
        except ValueError:
            found.append(_Listed(text, None, ""))
            continue
        inside = endpoint.path.lstrip("/") if postfix.is_chrooted(service) else endpoint.path
        found.append(_Listed(text, endpoint, os.path.join(queue, inside)))
    return found


def _check_service(postfix: _Postfix, service: str, milters: list[_Listed], config: Config) -> Iterator[Finding]:
    options = config.milter
    place = next(index for index, milter in enumerate(milters) if milter.is_(options.socket))
    ours = milters[place]
    before = [milter for milter in milters[:place] if not milter.is_(options.guard_socket)]
    after = [milter for milter in milters[place + 1 :] if not milter.is_(options.guard_socket)]
    yield ok("postfix: smtpd_milters lists the milter")

    if scanners := [m.text for m in after if _SCANNER.search(str(m.endpoint and m.endpoint.for_postfix))]:
        yield fail(f"postfix: the milter is ahead of the scanner {scanners[0]}; list it after")
    elif after and not before:
        yield fail(f"postfix: the milter is ahead of {after[0].text}, and so of any scanner; list it after the scanner")
    elif not before:
        yield note("postfix: no scanner is listed before the milter, so the score must come from an earlier hop")

    yield from _check_deletion(postfix, service, milters, config)
    for milter in milters:
        for endpoint in (options.socket, options.guard_socket):
            if milter.is_(endpoint):
                yield from _check_socket(postfix, milter, endpoint)
    action = re.search(r"default_action\s*=\s*(\w+)", ours.text)
    if (action[1] if action else postfix.setting("milter_default_action", service)) != "accept":
        yield note("postfix: mail stops while the milter is down; give it default_action=accept")


def _check_deletion(postfix: _Postfix, service: str, milters: list[_Listed], config: Config) -> Iterator[Finding]:
    guards = [index for index, milter in enumerate(milters) if milter.is_(config.milter.guard_socket)]
    if guards[:1] == [0]:
        yield ok("postfix: guard comes first, and deletes senders' score headers")
        return
    if guards:
        yield fail("postfix: guard must be first in smtpd_milters, or it deletes the scanner's own headers")
        return
    cleanup = postfix.setting("cleanup_service_name", service) + "/unix"
    off = "no_header_body_checks" in postfix.setting("receive_override_options", service)
    tables = [] if off else re.findall(r"\w+:\{.*\}|[^\s,]+", postfix.setting("header_checks", cleanup))
    try:
        kept = [name for name in config.policy.score.headers if not (tables and postfix.deletes(name, tables))]
    except OSError as error:
        yield fail(f"postfix: cannot read header_checks: {error}")
        return
    if kept:
        yield fail(f"postfix: nothing deletes a sender's own {', '.join(kept)}; list guard first, or add header_checks")
    else:
        yield ok("postfix: header_checks deletes senders' score headers")
    if config.policy.authserv_ids:
        yield fail("postfix: authserv_ids is set, so guard must come first to delete forged Authentication-Results")


def _check_socket(postfix: _Postfix, milter: _Listed, endpoint: Endpoint) -> Iterator[Finding]:
    if not endpoint.path:
        if "@" in milter.text:
            yield fail(f"postfix: {milter.text} is libmilter's spelling; Postfix needs {endpoint.for_postfix}")
    elif os.path.realpath(milter.path) != os.path.realpath(endpoint.path):
        yield fail(f"postfix: {endpoint.path} is outside smtpd's chroot, where it looks for {milter.path}")
    elif os.path.exists(endpoint.path) and not _can_connect(
        owner := postfix.setting("mail_owner"), milter.path, postfix
    ):
        yield fail(f"postfix: the socket {endpoint.path} is not writable by {owner}; see socket_group and socket_mode")


def _can_connect(user_name: str, path: str, postfix: _Postfix) -> bool:
    user = pwd.getpwnam(user_name)
    groups = {user.pw_gid, *(group.gr_gid for group in grp.getgrall() if user_name in group.gr_mem)}
    needed, queue = 0o2, os.path.realpath(postfix.setting("queue_directory"))
    path = os.path.realpath(path)
    while path not in ("/", queue):
        status = os.stat(path)
        shift = 6 if status.st_uid == user.pw_uid else 3 if status.st_gid in groups else 0
        if not status.st_mode >> shift & needed:
            return False
        needed, path = 0o1, os.path.dirname(path)
    return True
