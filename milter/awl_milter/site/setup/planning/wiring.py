"""Decides which milters each Postfix service should list: guard where mail enters, and serve after the scanner."""

from dataclasses import dataclass, replace

from awl_milter.site.layout import Layout, Route, Source, Stage
from awl_milter.site.setup.changes import UnknownLayoutError
from awl_milter.site.steps import Role, Scanner, Step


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
        raise UnknownLayoutError("no scanner sees the mail that comes from outside")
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
