"""What a message meets on its way through Postfix, and how a milter or a filter is recognised."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto

from awl_milter.settings.sockets import Endpoint
from awl_milter.site.postfix import Service, split_list, unbraced
from awl_milter.site.scanners import spamassassin_folder

_ANY_HOST = ("", "0.0.0.0", "::", "*")
_SCRIPT_SIZE = 65536


class Role(Enum):
    GUARD = auto()
    SERVE = auto()
    HEADER_CHECKS = auto()  # only those that delete score headers
    SCANNER = auto()
    UNKNOWN = auto()  # it may be a scanner
    OTHER = auto()  # it is known to write no score


class Scanner(Enum):
    RSPAMD = "rspamd"
    SPAMASS_MILTER = "spamass-milter"
    AMAVIS = "amavis"
    SPAMC = "spamc"  # and whatever else hands on SpamAssassin's own output
    OTHER = "another scanner"


# Postfix knows them only by socket, transport or command, so these are the usual names and ports.
_MILTERS = {
    r"rspamd|:1133[23]$": Scanner.RSPAMD,
    r"spamass": Scanner.SPAMASS_MILTER,
    r"amavis": Scanner.AMAVIS,
    r"spam|mimedefang": Scanner.OTHER,
}
_RELAYS = {r"amavis": Scanner.AMAVIS, r"spampd|spamass": Scanner.SPAMC, r"spam": Scanner.OTHER}
_COMMANDS = {r"\brspamc\b": Scanner.OTHER, r"\b(spamc|spamassassin)(?![\w/.-])": Scanner.SPAMC}
_NO_SCANNER = re.compile(r"dkim|dmarc|openarc|clam|srs|spf|grey|disclaimer|:889[13]$", re.IGNORECASE)
_AMAVIS_PORTS = (10024, 10026)


@dataclass(frozen=True)
class Step:
    """`text` is as `setting` has it. A unix socket's `path` is as seen from outside the chroot."""

    role: Role
    service: str
    setting: str
    text: str
    scanner: Scanner | None = None
    remote: bool = False
    endpoint: Endpoint | None = None
    path: str = ""
    deletes: tuple[str, ...] = ()

    @property
    def is_filter(self) -> bool:
        return self.setting in ("content_filter", "smtpd_proxy_filter")

    def is_at(self, wanted: Endpoint) -> bool:
        found = self.endpoint
        if found is None or bool(found.path) != bool(wanted.path):
            return False
        if found.path:
            return os.path.realpath(wanted.path) in (os.path.realpath(self.path), os.path.realpath(found.path))
        here = all(is_loopback(host) or host in _ANY_HOST for host in (found.host, wanted.host))
        return found.port == wanted.port and (found.host == wanted.host or here or wanted.host in _ANY_HOST)


def is_loopback(host: str) -> bool:
    return host in ("localhost", "::1") or host.startswith("127.")


def host_and_port(address: str) -> tuple[str, int]:
    """Of a listener or a next hop. The port is 0 if it is not known."""
    host, _, port = address.removeprefix("inet:").rpartition(":")
    port = {"smtp": "25", "submission": "587", "submissions": "465", "smtps": "465"}.get(port, port)
    return (host.strip("[]"), int(port)) if port.isdecimal() else (address.strip("[]"), 0)


def milter_step(service: str, setting: str, text: str, queue: str, chrooted: bool) -> Step:
    address = "".join(split_list(unbraced(text))[:1])
    try:
        endpoint = Endpoint.parse(address)
    except ValueError:
        return Step(Role.UNKNOWN, service, setting, text)
    scanner = _recognise(_MILTERS, endpoint.for_postfix)
    path = endpoint.path and os.path.join(queue, endpoint.path.lstrip("/") if chrooted else endpoint.path)
    remote = not (endpoint.path or is_loopback(endpoint.reachable_host))
    return Step(_role(scanner, address), service, setting, text, scanner, remote, endpoint, path)


def relay_step(service: str, setting: str, text: str, next_hop: str) -> Step:
    """A filter that is given mail by SMTP or LMTP."""
    host, port = host_and_port(next_hop)
    scanner = _recognise(_RELAYS, text)
    if scanner is None and port in _AMAVIS_PORTS and not _NO_SCANNER.search(text):
        scanner = Scanner.AMAVIS
    remote = bool(host) and not (is_loopback(host) or host.startswith("unix:"))
    endpoint = Endpoint(host=host, port=port) if port else None
    return Step(_role(scanner, text), service, setting, text, scanner, remote, endpoint)


def pipe_step(service: str, text: str, transport: Service) -> Step:
    """A filter that is a command, or a script around one."""
    command = transport.arguments.partition("argv=")[2]
    command = "\n".join([command, _script(command.split()[:1])])
    scanner = _recognise(_COMMANDS, command)
    spamc = re.search(r"\bspamc\b(.*?)(?:\s-e\s|[|<>]|$)", command, re.MULTILINE)
    spamd = spamd_address(spamc[1]) if spamc and scanner is Scanner.SPAMC else None
    remote = spamd is not None and not (spamd.path or is_loopback(spamd.host))
    return Step(_role(scanner, text), service, "content_filter", text, scanner, remote, spamd)


def spamd_address(arguments: str) -> Endpoint | None:
    """Where spamc goes with these arguments. None if it reads that from a file."""
    host, port, path = (
        re.search(rf"\s(?:-{short}\s*|--{long}[=\s])([^\s,]+)", arguments)
        for short, long in (("d", "dest"), ("p", "port"), ("U", "socket"))
    )
    if path:
        return Endpoint(path=path[1])
    if not host and (" -F" in arguments or os.path.exists(os.path.join(spamassassin_folder(), "spamc.conf"))):
        return None
    return Endpoint(host=host[1] if host else "localhost", port=int(port[1]) if port and port[1].isdecimal() else 783)


def _script(program: Sequence[str]) -> str:
    if program and os.path.isfile(program[0]):
        with suppress(OSError), open(program[0], errors="replace") as file:
            if (text := file.read(_SCRIPT_SIZE)).startswith("#!"):
                return re.sub(r"(?m)^\s*#.*", "", text)
    return ""


def _recognise(patterns: dict[str, Scanner], text: str) -> Scanner | None:
    return next((scanner for pattern, scanner in patterns.items() if re.search(pattern, text, re.IGNORECASE)), None)


def _role(scanner: Scanner | None, text: str) -> Role:
    return Role.SCANNER if scanner else Role.OTHER if _NO_SCANNER.search(text) else Role.UNKNOWN
