"""Reads the layout once, and runs every check of Postfix and the scanners on it."""

from collections.abc import Iterator
from itertools import chain

from awl_milter.settings.declared import Config
from awl_milter.site.checks.own import check_guard
from awl_milter.site.checks.routes import check_route
from awl_milter.site.checks.scanners import Scanners
from awl_milter.site.checks.services import check_homes, check_services
from awl_milter.site.findings import Finding, by_service, fail, note
from awl_milter.site.layout import Layout
from awl_milter.site.postfix import Postfix
from awl_milter.site.programs import find
from awl_milter.site.steps import Role


def check_servers(
    config: Config, postfix_folder: str | None, rspamd_folder: str | None, spamassassin_folder: str | None
) -> Iterator[Finding]:
    postconf = find("postconf")
    if postconf is None:
        yield note("postfix: not installed here, so its settings were not checked")
        return
    try:
        postfix = Postfix(postconf, postfix_folder)
    except OSError as error:
        yield (fail if postfix_folder else note)(f"postfix: cannot read its settings: {error}")
        return
    scanners = Scanners(config, postfix.is_default, rspamd_folder, spamassassin_folder)
    layout = Layout(postfix, config, scanners.rspamd_sockets)
    routes = (finding for route in layout.routes for finding in check_route(route, layout, config))
    yield from by_service(chain(routes, check_services(layout, config), check_homes(postfix)))
    yield from dict.fromkeys(finding for route in layout.routes for finding in scanners.check(route))
    if any(route.having(Role.GUARD) for route in layout.routes):
        yield check_guard(config)
