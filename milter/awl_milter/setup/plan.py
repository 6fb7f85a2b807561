"""Reads a site, and makes the whole plan for it."""

import os
from contextlib import suppress
from functools import cache

from awl_milter.errors import CommandError
from awl_milter.settings.declared import Config
from awl_milter.settings.sockets import Endpoint
from awl_milter.setup.changes import Advice, Choices, FileChange, Plan, UnknownLayoutError, bare, snippet
from awl_milter.setup.dovecot import DovecotPlanner, without_our_files
from awl_milter.setup.folders import ConfigFolders
from awl_milter.setup.ini import OwnSettings, plan_ini
from awl_milter.setup.postfix import (
    MilterLists,
    failures,
    lacks_a_scanner,
    our_milters,
    rehearse,
    scanners_on,
    wishes_for,
)
from awl_milter.setup.postfix_text import add_pipe_flag, get_setting, set_setting
from awl_milter.setup.scanners import plan_scanner
from awl_milter.site.dovecot import HAND_OVER_TABLE, ways_to_dovecot
from awl_milter.site.postfix import Postfix, split_list
from awl_milter.site.programs import find
from awl_milter.site.routes import Layout, Role, Scanner, Source, Step
from awl_milter.site.scanners import Rspamd, read_rspamd

_RSPAMD_THRESHOLD = 6


def make_plan(config: Config, config_folders: ConfigFolders, choices: Choices, earlier: list[FileChange]) -> Plan:
    """`earlier` is what the journal holds."""
    postconf = find("postconf")
    if postconf is None or config_folders.postfix is None:
        return Plan(advice=[_without_postfix(config)], understood=False)
    try:
        plan = _Planner(config, config_folders, postconf, config_folders.postfix, earlier).plan(choices)
    except UnknownLayoutError as error:
        return Plan(advice=_by_hand(config, str(error)), understood=False)
    for change in plan.changes.values():
        real, folder = os.path.realpath(change.path), os.path.realpath(change.folder)
        if config_folders.only_named and real.startswith("/etc/") and not folder.startswith("/etc/"):
            raise CommandError(f"{change.path} leads to {real}, which is this machine's own. Nothing was changed")
    return plan


class _Planner:
    def __init__(
        self, config: Config, config_folders: ConfigFolders, postconf: str, folder: str, earlier: list[FileChange]
    ) -> None:
        self._config, self._config_folders, self._postconf, self._folder = config, config_folders, postconf, folder
        self._plan = Plan(earlier)
        self._rspamd = cache(self._read_rspamd)

    def plan(self, choices: Choices) -> Plan:
        plan, config = self._plan, self._config
        plan.watches = (choices.mode or config.actions.mode) == "watch"
        layout = self._read_layout(self._folder)
        scanners = self._plan_postfix(layout, choices.scanner)
        plan.layout += ["Postfix", *dict.fromkeys(step.scanner.value for step in scanners if step.scanner)]
        for step in scanners:
            plan_scanner(plan, step, self._config_folders, config, self._rspamd)
        master = os.path.join(self._folder, "master.cf")
        for pipe in sorted({step.hides_envelope for step in scanners if step.scanner is Scanner.SPAMC} - {""}):
            reason = "flags=R gives SpamAssassin the envelope sender. Without it, mail that relies on SPF fails DMARC."
            plan.put("postfix", self._folder, master, add_pipe_flag(plan.text(master) or "", pipe, "R"), reason)
        ini_file = OwnSettings(plan, self._config_folders.ini)
        plan_ini(plan, ini_file, config, layout.postfix, any(step.is_filter for step in scanners), choices)
        if (
            self._config_folders.rspamd
            and [step.scanner for step in scanners][-1:] == [Scanner.RSPAMD]
            and not ini_file.settled
        ):
            threshold = None if scanners[-1].remote else self._rspamd().threshold
            if threshold not in (None, _RSPAMD_THRESHOLD):
                reason = "required: your rspamd marks spam from this score, which its headers do not say."
                ini_file.choose("score", "required", f"{threshold:g}", reason)
        self._plan_dovecot(layout.postfix, ini_file)
        return plan

    def _read_rspamd(self) -> Rspamd:
        try:
            return read_rspamd(self._config_folders.rspamd)
        except OSError as error:
            raise _unreadable("rspamd", error) from None

    def _rspamd_sockets(self) -> list[Endpoint]:
        with suppress(CommandError):
            return self._rspamd().sockets if self._config_folders.rspamd else []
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
        unused = named is Scanner.RSPAMD and self._config_folders.rspamd and lacks_a_scanner(layout)
        rspamd = next((socket for socket in self._rspamd().sockets if not socket.path), None) if unused else None
        if rspamd and self._plan.watches:
            self._plan.leave("Only the milter watches. rspamd is new in the mail path, and acts on its own verdicts.")
        wishes = wishes_for(layout, named, rspamd is not None)
        MilterLists(self._plan, self._folder, layout, self._config, rspamd).write(wishes)
        rehearse(self._plan, self._folder, self._config, self._read_layout)
        return [Step(Role.SCANNER, "", "smtpd_milters", "", Scanner.RSPAMD)] if rspamd else scanners

    def _take_back_hand_over(self) -> bool:
        """That of version 1.1. One that the admin installed from the manual is not in the journal, and stays."""
        plan, setting = self._plan, "mailbox_transport_maps"
        main, table = (os.path.join(self._folder, name) for name in ("main.cf", HAND_OVER_TABLE))
        tables = split_list(get_setting(plan.text(main) or "", setting))
        if not plan.history(table) or plan.history(table)[-1].after is None:
            return False
        reason = (
            "Postfix writes system users' mailboxes itself again. The hand-over to Dovecot's LMTP bounced UTF-8 mail. "
            "Without it no Sieve script runs on their mail, so spam is no longer filed into Junk."
        )
        if (others := [item for item in tables if HAND_OVER_TABLE not in item]) != tables:
            plan.put("postfix", self._folder, main, set_setting(plan.text(main) or "", setting, others or None), reason)
        plan.put("postfix", self._folder, table, None, "It chose the accounts for the hand-over.")
        return not others

    def _plan_dovecot(self, postfix: Postfix, ini_file: OwnSettings) -> None:
        plan, folder, ways = self._plan, self._config_folders.dovecot, ways_to_dovecot(postfix)
        if self._take_back_hand_over():
            ways.pop("mailbox_transport_maps", None)
        if folder is None:
            why = "there is no --dovecot-config" if self._config_folders.only_named else "it is not installed here"
        elif find("sievec") is None:
            why = "it has no Sieve (apt install dovecot-sieve)"
        else:
            try:
                with without_our_files(folder) as dovecot:
                    if dovecot.version in ("2.3", "2.4"):
                        plan.layout.append(f"Dovecot {dovecot.version}")
                        DovecotPlanner(plan, folder, dovecot, ways).plan(self._config, ini_file, postfix)
                        return
            except OSError as error:
                raise _unreadable("Dovecot", error) from None
            why = f"this is version {dovecot.version}"
        text = f"Dovecot is left alone, since {why}. Nothing files spam yet, and moves are not learned. Sieve needs:"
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
