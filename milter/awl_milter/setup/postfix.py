"""Lists guard where mail enters and serve after the scanner, and has `check` judge a copy of the result."""

import os
import re
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace

from awl_milter.check import Finding
from awl_milter.check.postfix import check_route, check_services
from awl_milter.settings.declared import Config
from awl_milter.settings.sockets import Endpoint
from awl_milter.setup import files
from awl_milter.setup.changes import Plan, UnknownLayoutError, snippet
from awl_milter.setup.postfix_text import get_setting, options, set_option, set_setting
from awl_milter.site.postfix import split_list
from awl_milter.site.routes import Layout, Role, Route, Scanner, Source, Stage, Step

_GUARD = "guard comes first where mail enters: it deletes the score headers that senders write themselves."
_SERVE = "serve comes after the scanner, whose score it adjusts. Mail passes while guard or serve is down."
_RSPAMD = (
    "As --scanner asks, rspamd now scores mail. By its stock settings it refuses what scores 15 or more. "
    "Mail passes while it is down."
)
_KEPT = "Mail that does not pass the scanner here keeps the milters that it had: guard would delete its verdict."
_SHARED = re.compile(r"\$[({]?smtpd_milters\b[)}]?")


@dataclass
class Wish:
    """What a service should have beside its own milters. With none of them, it must not inherit ours."""

    stage: Stage
    is_entry: bool
    guard: bool = False
    rspamd: bool = False
    serve: bool = False


def scanners_on(route: Route, named: Scanner | None) -> list[Step]:
    """`named` is what the admin says a milter or filter is that is not known by its name."""
    if known := route.having(Role.SCANNER):
        return [replace(step, scanner=named) if named and step.scanner is Scanner.OTHER else step for step in known]
    return [replace(route.scanner, role=Role.SCANNER, scanner=named)] if named and route.scanner else []


def lacks_a_scanner(layout: Layout) -> bool:
    """Nothing that might scan, and no sign of a gateway that does."""
    return not any(
        route.having(Role.SCANNER, Role.UNKNOWN, Role.SERVE) or route.stages[0].clients for route in layout.routes
    )


def wishes_for(layout: Layout, named: Scanner | None, add_rspamd: bool) -> dict[str, Wish]:
    """By service. Raises UnknownLayoutError."""
    wishes: dict[str, Wish] = {}
    for route in layout.routes:
        if route.source is Source.OUTSIDE:
            scanners = scanners_on(route, named)
            gets_rspamd = add_rspamd and not layout.postfix.overrides("smtpd_milters", route.stages[0].service)
            if scanners or gets_rspamd:
                _must_be_plain(route, scanners)
                entry = _wish(wishes, route, 0)
                entry.guard, entry.rspamd = True, gets_rspamd
                _wish(wishes, route, _after(route, scanners[-1]) if scanners else 0).serve = True
    if not wishes:
        unknown = [step.text for route in layout.routes for step in route.having(Role.UNKNOWN)]
        if unknown:
            raise UnknownLayoutError(f"it cannot tell whether {unknown[0]} is the scanner; if it is, add --scanner")
        raise UnknownLayoutError("no scanner sees the mail that comes from outside; --scanner rspamd puts that one in")
    for route in layout.routes:
        for at in range(0 if route.source is Source.OUTSIDE else 1, len(route.stages)):
            _wish(wishes, route, at)
    return wishes


def _wish(wishes: dict[str, Wish], route: Route, at: int) -> Wish:
    return wishes.setdefault(route.stages[at].service, Wish(route.stages[at], at == 0))


def _after(route: Route, scanner: Step) -> int:
    return [stage.service for stage in route.stages].index(scanner.service) + scanner.is_filter


def _must_be_plain(route: Route, scanners: list[Step]) -> None:
    for stage in route.stages:
        if stage.is_proxied:
            raise UnknownLayoutError(f"{stage.service} has smtpd_proxy_filter, which hides the headers from milters")
        if stage.setting == "smtpd_milter_maps":
            raise UnknownLayoutError(f"on {stage.service}, smtpd_milter_maps chooses the milters")
    if last := route.stages[-1].filter:
        raise UnknownLayoutError(f"it cannot tell where mail comes back from {last.text}")
    if scanners and scanners[-1].scanner is Scanner.OTHER:
        raise UnknownLayoutError(f"it does not know the scanner {scanners[-1].text}; if it can, --scanner names it")


def our_milters(config: Config, queue: str = "") -> tuple[str, str]:
    """Guard and serve, as items of a list. A socket in the queue's folder is named from there, for the chroot."""

    def address(endpoint: Endpoint) -> str:
        inside = queue and endpoint.path.startswith(queue + "/")
        return f"unix:{os.path.relpath(endpoint.path, queue)}" if inside else endpoint.for_postfix

    sockets = {"inet:127.0.0.1:8894": config.milter.guard_socket, "inet:127.0.0.1:8895": config.milter.socket}
    text = snippet("postfix/main.cf", {usual: address(endpoint) for usual, endpoint in sockets.items()})
    guard, _, serve = split_list(get_setting(text, "smtpd_milters"))
    return guard, serve


class MilterLists:
    def __init__(self, plan: Plan, folder: str, layout: Layout, config: Config, rspamd: Endpoint | None) -> None:
        self._plan, self._folder, self._postfix = plan, folder, layout.postfix
        self._main, self._master = (os.path.join(folder, name) for name in ("main.cf", "master.cf"))
        self._guard, self._serve = our_milters(config, layout.postfix.setting("queue_directory"))
        address = rspamd.for_postfix.replace("inet:localhost:", "inet:127.0.0.1:") if rspamd else ""
        self._rspamd = f"{{ {address}, default_action=accept, protocol=6 }}"  # it drops an older one
        self._old_main, self._old_master = (files.read(path) or "" for path in (self._main, self._master))

    def write(self, wishes: dict[str, Wish]) -> None:
        old = shared = split_list(get_setting(self._old_main, "smtpd_milters"))
        # main.cf gets the list of the first entrance that uses it, and so submission does too.
        for wish in wishes.values():
            if wish.guard and not wish.stage.no_milters and not self._overridden(wish.stage):
                shared = self._wished(wish)
                if shared != old:
                    self._set("smtpd_milters", shared, self._reasons(wish))
                break
        local = get_setting(self._old_main, "non_smtpd_milters")
        if shared != old and _SHARED.search(local):
            self._set("non_smtpd_milters", split_list(_SHARED.sub(lambda _: ", ".join(old), local)), [_KEPT])
        for wish in wishes.values():
            self._write_service(wish, shared)

    def _write_service(self, wish: Wish, shared: list[str]) -> None:
        stage, wanted, reasons = wish.stage, self._wished(wish), self._reasons(wish)
        if stage.no_milters and not (wish.guard or wish.serve):
            return
        if stage.is_pickup and not self._overridden(stage):
            if wanted != self._written(stage):
                self._set(stage.setting, wanted, reasons)
        elif wanted != (self._written(stage) if self._overridden(stage) else shared):
            self._override(self._caller(stage), stage.setting, [self._short(item) for item in wanted], reasons)
        if stage.no_milters:
            others = set(self._postfix.items("receive_override_options", stage.service)) - {"no_milters"}
            reason = "no_milters goes, or ours would not run. The milters that it kept off are not in the new list."
            self._override(stage.service, "receive_override_options", sorted(others), [reason])
        macros = self._postfix.items("milter_mail_macros")
        if wish.serve and wish.is_entry and not any("auth_authen" in macro for macro in macros):
            self._set("milter_mail_macros", [*macros, "{auth_authen}"], ["serve must see who has logged in."])

    def _caller(self, stage: Stage) -> str:
        return stage.cleanup if stage.is_pickup else stage.service

    def _overridden(self, stage: Stage) -> bool:
        return self._postfix.overrides(stage.setting, self._caller(stage))

    def _written(self, stage: Stage) -> list[str]:
        if self._overridden(stage):
            return split_list(options(self._old_master)[self._caller(stage), stage.setting])
        text = get_setting(self._old_main, stage.setting)
        return split_list(_SHARED.sub(lambda _: get_setting(self._old_main, "smtpd_milters"), text))

    def _wished(self, wish: Wish) -> list[str]:
        milters = () if wish.stage.no_milters else wish.stage.milters
        items = [] if wish.stage.no_milters else self._written(wish.stage)
        if not (wish.guard or wish.serve):
            return items
        roles = [milter.role for milter in milters]
        guards, serves = ([m.text for m in milters if m.role is role] for role in (Role.GUARD, Role.SERVE))
        guard_fits = len(guards) == wish.guard and Role.GUARD not in roles[1:]
        serve_fits = len(serves) == wish.serve and not (serves and Role.SCANNER in roles[roles.index(Role.SERVE) :])
        if (guards and not guard_fits) or (serves and not serve_fits):
            items = [milter.text for milter in milters if milter.role not in (Role.GUARD, Role.SERVE)]
            guard_fits = serve_fits = False
        first = (guards or [self._guard])[:1] if wish.guard and not guard_fits else []
        last = (serves or [self._serve])[:1] if wish.serve and not serve_fits else []
        return [*first, *items, *([self._rspamd] if wish.rspamd else []), *last]

    def _reasons(self, wish: Wish) -> list[str]:
        reasons = ((wish.guard, _GUARD), (wish.rspamd, _RSPAMD), (wish.serve, _SERVE))
        return [reason for applies, reason in reasons if applies] or [_KEPT]

    def _short(self, item: str) -> str:
        """In master.cf a value cannot easily hold spaces, so ours get a name in main.cf."""
        name = {self._guard: "awl_milter_guard", self._serve: "awl_milter_serve"}.get(item)
        if name:
            self._set(name, [item], [f"master.cf uses {name}."])
        return f"${name}" if name else item

    def _set(self, name: str, items: list[str], reasons: list[str]) -> None:
        self._put(self._main, set_setting(self._plan.text(self._main) or "", name, items), reasons)

    def _override(self, service: str, name: str, items: list[str], reasons: list[str]) -> None:
        text = set_option(self._plan.text(self._master) or "", service, name, items)
        self._put(self._master, text, [f"{service}: {reason}" for reason in reasons])

    def _put(self, path: str, text: str, reasons: list[str]) -> None:
        self._plan.put("postfix", self._folder, path, text, *reasons)


def failures(layout: Layout, config: Config) -> list[Finding]:
    findings = [finding for route in layout.routes for finding in check_route(route, layout, config)]
    return [finding for finding in (*findings, *check_services(layout, config)) if finding.failed]


def rehearse(plan: Plan, folder: str, config: Config, read_layout: Callable[[str], Layout]) -> None:
    """Raises UnknownLayoutError if `check` would fail the planned main.cf and master.cf."""
    with tempfile.TemporaryDirectory() as copy:
        for name in os.listdir(folder):
            path, twin = os.path.join(folder, name), os.path.join(copy, name)
            if name in ("main.cf", "master.cf"):
                files.write(twin, plan.text(path))
                os.utime(twin, (0, 0))  # Postfix waits for a fresh file to settle
            else:
                os.symlink(path, twin)
        if found := failures(read_layout(copy), config):
            where = f"{found[0].service}: " if found[0].service else ""
            raise UnknownLayoutError(f"its usual changes would leave this wrong: {where}{found[0].text}")
