"""Reads the layout once, and runs every check of Postfix, the scanners and Dovecot."""

import os
from collections.abc import Iterator
from itertools import chain

from awl_milter.check import Finding, by_service, fail, note
from awl_milter.check.dovecot import check_dovecot, check_filing, check_hand_over
from awl_milter.check.own import check_guard
from awl_milter.check.postfix import check_route, check_services
from awl_milter.check.scanners import Scanners
from awl_milter.settings.declared import Config
from awl_milter.site.postfix import Postfix
from awl_milter.site.programs import find
from awl_milter.site.routes import Layout, Role


def check_servers(
    config: Config,
    postfix_folder: str | None,
    rspamd_folder: str | None,
    spamassassin_folder: str | None,
    dovecot_folder: str | None = None,
    amavis_folder: str | None = None,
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
    scanners = Scanners(config, postfix, rspamd_folder, spamassassin_folder, amavis_folder)
    layout = Layout(postfix, config, scanners.rspamd_sockets)
    routes = (finding for route in layout.routes for finding in check_route(route, layout, config))
    yield from by_service(chain(routes, check_services(layout, config), check_hand_over(postfix)))
    yield from dict.fromkeys(finding for route in layout.routes for finding in scanners.check(route))
    if any(route.having(Role.GUARD) for route in layout.routes):
        yield check_guard(config)
    if dovecot_folder or (postfix.is_default and find("doveconf") and os.path.exists("/etc/dovecot/dovecot.conf")):
        yield from check_dovecot(dovecot_folder or "/etc/dovecot", postfix, config)
    elif postfix.is_default:
        yield from check_filing(None, postfix, config)
