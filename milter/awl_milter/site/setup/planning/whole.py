"""Reads a site, and makes the whole plan for it."""

import os
from contextlib import suppress
from functools import cache

from awl_milter.errors import CommandError
from awl_milter.settings.declared import Config
from awl_milter.settings.sockets import Endpoint
from awl_milter.site.dovecot import Dovecot
from awl_milter.site.layout import Layout, Source
from awl_milter.site.postfix import Postfix
from awl_milter.site.programs import find
from awl_milter.site.rspamd import Rspamd, read_rspamd
from awl_milter.site.setup.changes import Advice, Plan, UnknownLayoutError
from awl_milter.site.setup.places import Places
from awl_milter.site.setup.planning.filing import plan_filing
from awl_milter.site.setup.planning.learning import plan_learning
from awl_milter.site.setup.planning.milters import MilterLists, failures, our_milters, rehearse
from awl_milter.site.setup.planning.own import OwnSettings, plan_own
from awl_milter.site.setup.planning.postfix_text import set_setting
from awl_milter.site.setup.planning.scanners import plan_scanner
from awl_milter.site.setup.planning.wiring import lacks_a_scanner, scanners_on, wishes_for
from awl_milter.site.setup.snippets import bare, snippet
from awl_milter.site.steps import Role, Scanner, Step

_RSPAMD_THRESHOLD = 6


def make_plan(config: Config, places: Places, named: Scanner | None, changed_before: set[str]) -> Plan:
    """`changed_before` are the files that an earlier setup changed."""
    postconf = find("postconf")
    if postconf is None or places.postfix is None:
        return Plan(advice=[_without_postfix(config)], understood=False)
    try:
        plan = _Planner(config, places, postconf, places.postfix).plan(named, places.ini in changed_before)
    except UnknownLayoutError as error:
        return Plan(advice=_by_hand(config, str(error)), understood=False)
    for change in plan.changes.values():
        real, folder = os.path.realpath(change.path), os.path.realpath(change.folder)
        if places.only_named and real.startswith("/etc/") and not folder.startswith("/etc/"):
            raise CommandError(f"{change.path} leads to {real}, which is this machine's own. Nothing was changed")
    return plan


class _Planner:
    def __init__(self, config: Config, places: Places, postconf: str, folder: str) -> None:
        self._config, self._places, self._postconf, self._folder = config, places, postconf, folder
        self._plan = Plan()
        self._rspamd = cache(self._read_rspamd)

    def plan(self, named: Scanner | None, settled: bool) -> Plan:
        plan, config = self._plan, self._config
        layout = self._read_layout(self._folder)
        scanners = self._plan_postfix(layout, named)
        plan.layout += ["Postfix", *dict.fromkeys(step.scanner.value for step in scanners if step.scanner)]
        for step in scanners:
            plan_scanner(plan, step, self._places, config, self._rspamd)
        own = OwnSettings(plan, self._places.ini, settled)
        plan_own(plan, own, config, layout.postfix, any(step.is_filter for step in scanners))
        if self._places.rspamd and [step.scanner for step in scanners][-1:] == [Scanner.RSPAMD] and not settled:
            threshold = None if scanners[-1].remote else self._rspamd().threshold
            if threshold not in (None, _RSPAMD_THRESHOLD):
                reason = "required: your rspamd marks spam from this score, which its headers do not say."
                own.choose("score", "required", f"{threshold:g}", reason)
        self._plan_dovecot(layout.postfix, own)
        return plan

    def _read_rspamd(self) -> Rspamd:
        try:
            return read_rspamd(self._places.rspamd)
        except OSError as error:
            raise _unreadable("rspamd", error) from None

    def _rspamd_sockets(self) -> list[Endpoint]:
        with suppress(CommandError):
            return self._rspamd().sockets if self._places.rspamd else []
        return []

    def _read_layout(self, folder: str) -> Layout:
        try:
            return Layout(Postfix(self._postconf, folder), self._config, self._rspamd_sockets)
        except OSError as error:
            raise _unreadable("Postfix", error) from None

    def _plan_postfix(self, layout: Layout, named: Scanner | None) -> list[Step]:
        """Gives the scanners that outside mail will pass."""
        outside = [route for route in layout.routes if route.source is Source.OUTSIDE]
        scanners = [step for route in outside for step in scanners_on(route, named)]
        if outside and all(route.having(Role.SERVE) for route in outside) and not failures(layout, self._config):
            return scanners
        unused = self._places.rspamd and lacks_a_scanner(layout)
        rspamd = next((socket for socket in self._rspamd().sockets if not socket.path), None) if unused else None
        wishes = wishes_for(layout, named, rspamd is not None)
        MilterLists(self._plan, self._folder, layout, self._config, rspamd).write(wishes)
        rehearse(self._plan, self._folder, self._config, self._read_layout)
        return [Step(Role.SCANNER, "", "smtpd_milters", "", Scanner.RSPAMD)] if rspamd else scanners

    def _plan_dovecot(self, postfix: Postfix, own: OwnSettings) -> None:
        plan, folder = self._plan, self._places.dovecot
        try:
            dovecot = Dovecot(folder) if folder else None
        except OSError as error:
            raise _unreadable("Dovecot", error) from None
        if dovecot is None:
            why = "there is no --dovecot-config" if self._places.only_named else "it is not installed here"
        elif dovecot.version not in ("2.3", "2.4"):
            why = f"this is version {dovecot.version}"
        elif find("sievec") is None:
            why = "it has no Sieve (apt install dovecot-sieve)"
        else:
            plan.layout.append(f"Dovecot {dovecot.version}")
            plan_filing(plan, dovecot, postfix, self._folder, own)
            plan_learning(plan, dovecot, self._config, own)
            return
        text = f"Dovecot is left alone, since {why}. Moves are not learned, and to file by the verdict Sieve needs:"
        plan.leave(text, bare(snippet("dovecot/junk.sieve")))


def _unreadable(server: str, error: OSError) -> CommandError:
    hint = "; run setup as root" if os.geteuid() else ""
    return CommandError(f"cannot read {server}'s settings: {error}{hint}. Nothing was changed")


def _without_postfix(config: Config) -> Advice:
    sockets = {"inet:8894@127.0.0.1": str(config.milter.guard_socket), "inet:8895@127.0.0.1": str(config.milter.socket)}
    text = "Postfix is not installed here, and setup changes no other mail server. For Sendmail, add:"
    return Advice(text, snippet("sendmail/awl-milter.mc", sockets))


def _by_hand(config: Config, why: str) -> list[Advice]:
    guard, serve = our_milters(config)
    return [
        Advice(f"setup does not understand this layout: {why}."),
        Advice(
            "Where the scanner is a milter, add to main.cf:",
            set_setting("", "smtpd_milters", [guard, "YOUR MILTERS AND THE SCANNER", serve]),
        ),
        Advice(
            "Behind a content filter or a gateway, list the first only where unscanned mail enters, and the last "
            "where scanned mail comes in. The manual's page on scanners has each recipe."
        ),
    ]
