"""The site's layout: each route that mail takes from an entry service, through filters, to the queue for good.

Postfix does not know where a filter hands mail back. A pipe is taken to use `sendmail`, and so pickup;
for a filter that speaks SMTP, the port is inferred. FILTER actions and transport_maps are not followed.
"""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum, auto

from awl_milter.settings.declared import Config
from awl_milter.settings.sockets import Endpoint
from awl_milter.site.postfix import Postfix, Service, split_list, unbraced
from awl_milter.site.scanners import spamassassin_folder

_ANY_HOST = ("", "0.0.0.0", "::", "*")
_SCRIPT_SIZE = 65536
_EVERYONE = ("", "0.0.0.0/0", "/./", "/^/", "/.*/")
_RESTRICTIONS = tuple(f"smtpd_{stage}_restrictions" for stage in ("client", "sender", "relay", "recipient"))
_LOGINS_ONLY = re.compile(r"(permit_mynetworks )?permit_sasl_authenticated (permit_mynetworks )?reject$")
_USUAL_RETURN = 10025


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
    hides_envelope: str = ""
    """The service, if this is a pipe that adds no Return-Path."""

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
    hides = "" if re.search(r"\bflags=\S*R", transport.arguments.partition("argv=")[0]) else transport.name
    return Step(_role(scanner, text), service, "content_filter", text, scanner, remote, spamd, hides_envelope=hides)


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


class Source(Enum):
    OUTSIDE = auto()
    USERS = auto()  # submission
    LOCAL = auto()  # the sendmail command


@dataclass(frozen=True)
class Stage:
    """One pass through a service. `milters` are as listed in `setting`, whether or not they get to work."""

    service: str
    cleanup: str
    setting: str
    milters: tuple[Step, ...]
    header_checks: Step | None
    filter: Step | None
    no_milters: bool
    clients: str = ""  # the pattern in smtpd_milter_maps, if the list is for some clients only

    @property
    def is_pickup(self) -> bool:
        return self.setting == "non_smtpd_milters"

    @property
    def is_proxied(self) -> bool:
        return self.filter is not None and self.filter.setting == "smtpd_proxy_filter"

    @property
    def steps(self) -> list[Step]:
        """Those that see the headers, in order."""
        milters = () if self.no_milters else self.milters
        steps = (self.filter,) if self.is_proxied else (self.header_checks, *milters, self.filter)
        return [step for step in steps if step]

    def lists(self, role: Role) -> bool:
        return any(milter.role is role for milter in self.milters)


@dataclass(frozen=True)
class Route:
    source: Source
    stages: tuple[Stage, ...]

    @property
    def steps(self) -> list[Step]:
        return [step for stage in self.stages for step in stage.steps]

    @property
    def is_whole(self) -> bool:
        """False if the mail was last seen going into a filter."""
        return self.stages[-1].filter is None

    @property
    def scanner(self) -> Step | None:
        """Whose score serve reads, or would read at the route's end. None: a gateway's, or nobody's."""
        steps = self.steps
        ahead = steps[: max((at for at, step in enumerate(steps) if step.role is Role.SERVE), default=len(steps))]
        known = [step for step in ahead if step.role is Role.SCANNER]
        possible = [step for step in ahead if step.role is Role.UNKNOWN]
        return next(reversed(known or [step for step in possible if step.is_filter] or possible), None)

    def having(self, *roles: Role) -> list[Step]:
        return [step for step in self.steps if step.role in roles]


class Layout:
    """`rspamd_sockets` is asked only if a milter is not known by its name. `unread` is by service and setting."""

    def __init__(self, postfix: Postfix, config: Config, rspamd_sockets: Callable[[], Sequence[Endpoint]]) -> None:
        self.postfix, self._config, self._rspamd_sockets = postfix, config, rspamd_sockets
        self.unread: dict[tuple[str, str], OSError] = {}
        self._servers, self._pickups = (
            [name for name, service in postfix.services.items() if service.program == program]
            for program in ("smtpd", "pickup")
        )
        routes = [self._follow(stage) for name in self._servers + self._pickups for stage in self._entries(name)]
        returns = {stage.service for route in routes for stage in route.stages[1:]}
        self.routes = [route for route in routes if route.stages[0].service not in returns]

    def address(self, service: str) -> tuple[str, int]:
        name, _, kind = service.rpartition("/")
        return ("", 25) if kind == "pass" else host_and_port(name)  # postscreen passes port 25 on

    def transport(self, step: Step) -> str:
        return step.text.partition(":")[0] + "/unix"

    def _source(self, service: str) -> Source:
        if service in self._pickups:
            return Source.LOCAL
        for_users = (
            self.address(service)[1] in (465, 587)
            or self.postfix.setting("milter_macro_daemon_name", service) == "ORIGINATING"
            or any(
                _LOGINS_ONLY.match(" ".join(self.postfix.items(name, service)))
                for name in _RESTRICTIONS
                if self.postfix.overrides(name, service)
            )
        )
        return Source.USERS if for_users and self.address(service)[1] != 25 else Source.OUTSIDE

    def _entries(self, service: str) -> Iterator[Stage]:
        """A stage for each list of milters that a client can get."""
        lists: dict[str, list[str]] = {}
        try:
            for table in self._milter_maps(service):
                for pattern, milters in self.postfix.entries(table):
                    lists.setdefault(milters, []).append(pattern)
        except OSError as error:
            self.unread[service, "smtpd_milter_maps"] = error
        general = False
        for milters, patterns in lists.items():
            general |= (everyone := any(pattern in _EVERYONE for pattern in patterns))
            clients = patterns[0] + (" and others" if patterns[1:] else "")
            yield replace(self._stage(service, milters), clients="" if everyone else clients)
        if not general:
            yield self._stage(service)

    def _milter_maps(self, service: str) -> list[str]:
        return [] if service in self._pickups else self.postfix.items("smtpd_milter_maps", service)

    def _follow(self, entry: Stage) -> Route:
        stages = [entry]
        while (step := stages[-1].filter) and (service := self._way_back(step, [stage.service for stage in stages])):
            mapped = None
            try:
                if not step.remote:
                    mapped = self.postfix.look_up(["127.0.0.1"], self._milter_maps(service)).get("127.0.0.1")
            except OSError as error:
                self.unread[service, "smtpd_milter_maps"] = error
            stages.append(self._stage(service, mapped))
        return Route(self._source(entry.service), tuple(stages))

    def is_pipe(self, step: Step) -> bool:
        transport = self.postfix.services.get(self.transport(step))
        return step.setting == "content_filter" and transport is not None and transport.program == "pipe"

    def _way_back(self, step: Step, passed: list[str]) -> str | None:
        if self.is_pipe(step):
            return next((name for name in self._pickups if name not in passed), None)
        next_port = host_and_port(step.text)[1]

        def signs(service: str) -> tuple[bool, ...]:
            """That a service takes this filter's mail back, the surest first."""
            host, port = self.address(service)
            onward = self._filter(service)
            unfiltered, adjacent = onward is None, next_port > 0 and port == next_port + 1
            if port != _USUAL_RETURN and (
                port == 25 or self._source(service) is Source.USERS or (onward and onward.text == step.text)
            ):
                return ()
            cleared = unfiltered and any(
                self.postfix.overrides(name, service) for name in ("content_filter", "smtpd_proxy_filter")
            )
            return (
                adjacent and unfiltered,
                port == _USUAL_RETURN,
                unfiltered and bool(self.postfix.setting("smtpd_authorized_xforward_hosts", service)),
                cleared and is_loopback(host),
                cleared,
                (unfiltered or adjacent) and is_loopback(host),
            )

        candidates = [name for name in self._servers if name not in passed and any(signs(name))]
        return max(candidates, key=lambda name: (signs(name), self._stage(name).lists(Role.SERVE)), default=None)

    def _stage(self, service: str, mapped: str | None = None) -> Stage:
        postfix = self.postfix
        cleanup = postfix.setting("cleanup_service_name", service) + "/unix"
        options = postfix.items("receive_override_options", service)
        # For pickup it is cleanup that calls the milters, with its own overrides and chroot.
        setting, caller = ("non_smtpd_milters", cleanup) if service in self._pickups else ("smtpd_milters", service)
        listed = postfix.items(setting, caller)
        if mapped is not None:
            setting, listed = "smtpd_milter_maps", [] if mapped.upper() == "DISABLE" else split_list(mapped)
        chrooted = caller in postfix.services and postfix.services[caller].chrooted
        queue = postfix.setting("queue_directory")
        milters = tuple(self._identify(milter_step(service, setting, text, queue, chrooted)) for text in listed)
        checks = None if "no_header_body_checks" in options else self.deletion("header_checks", service, cleanup)
        return Stage(service, cleanup, setting, milters, checks, self._filter(service), "no_milters" in options)

    def _identify(self, milter: Step) -> Step:
        for role, endpoint in (
            (Role.SERVE, self._config.milter.socket),
            (Role.GUARD, self._config.milter.guard_socket),
        ):
            if milter.is_at(endpoint):
                return replace(milter, role=role, scanner=None)
        if milter.role is Role.UNKNOWN and not milter.remote and any(map(milter.is_at, self._rspamd_sockets())):
            return replace(milter, role=Role.SCANNER, scanner=Scanner.RSPAMD)
        return milter

    def deletion(self, setting: str, service: str, cleanup: str) -> Step | None:
        """The tables in `setting` that delete score headers, if any do."""
        tables, headers = self.postfix.items(setting, cleanup), self._config.policy.score.headers
        try:
            if not (names := self.postfix.deleted(headers, tables)):
                return None
            text = ", ".join(table for table in tables if self.postfix.deleted(names, [table]))
        except OSError as error:
            self.unread[service, setting] = error
            return None
        return Step(Role.HEADER_CHECKS, service, setting, text, deletes=tuple(names))

    def _filter(self, service: str) -> Step | None:
        if service in self._servers and (proxy := self.postfix.setting("smtpd_proxy_filter", service)):
            return relay_step(service, "smtpd_proxy_filter", proxy, proxy)
        if not (text := self.postfix.setting("content_filter", service)):
            return None
        step = relay_step(service, "content_filter", text, text.partition(":")[2])
        return pipe_step(service, text, self.postfix.services[self.transport(step)]) if self.is_pipe(step) else step
