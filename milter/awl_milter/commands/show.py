import os
import sys
from contextlib import closing

import click

from awl.history import DAY, EntrySlot
from awl.key import NO_NETWORK
from awl.reading.domains import domain_of, same_owner
from awl.verdict import Authentication, Sender
from awl_milter.admin import showing
from awl_milter.admin.lists import list_names, open_for_command, open_in_memory
from awl_milter.admin.showing import in_domain, look_up, orders_on, try_score
from awl_milter.commands.common import (
    address_argument,
    config_option,
    domain_argument,
    network_argument,
    signer_argument,
    user_option,
)
from awl_milter.daemon.client import ask_to_write_counts
from awl_milter.errors import CommandError, ConfigError
from awl_milter.headers.withholding import why_withheld
from awl_milter.saved.mail import SavedMail
from awl_milter.settings.declared import Config
from awl_milter.stats.journal import KEPT_DAYS
from awl_milter.terminal import say, warn
from awl_milter.text import columns_of, plural


@click.command()
@config_option
@user_option
@click.option("--score", type=float, metavar="POINTS", help="The score to try (default: the threshold).")
@click.option("--ip", metavar="ADDRESS", help="Try a message from this origin, and not from each known one.")
@click.option("--signer", metavar="DOMAIN", help="Try a message with this signer.")
@click.option("--to", metavar="ADDRESS", help="Try a message to this recipient, whose own reports then count.")
@click.option("--id", "identifier", metavar="ID", help="Explain the changed verdict with this queue id or Message-ID.")
@click.argument(
    "what", metavar="[ADDRESS|@DOMAIN|FILE]", required=False, type=click.Path(readable=False, allow_dash=True)
)
def show(
    config: Config,
    user: str | None,
    score: float | None,
    ip: str | None,
    signer: str | None,
    to: str | None,
    identifier: str | None,
    what: str | None,
) -> None:
    """Show a sender, a domain's senders, or a message's verdict.

    For ADDRESS it lists what the store holds, then what that would do to a score. For @DOMAIN it
    lists each sender; that walks the whole store. For a delivered message in FILE, or - for standard
    input, it says why it got its verdict then, and what would happen now. It teaches the store nothing.
    """
    tries = score is not None or ip or signer
    if identifier is not None:
        if tries or user or to or what:
            raise click.UsageError("--id names one message, and takes nothing else.")
        _show_change(config, identifier)
    elif what is None:
        raise click.UsageError("Give an ADDRESS, an @DOMAIN, a FILE or --id.")
    elif what == "-" or (os.path.exists(what) and ("@" not in what or "/" in what or what.lower().endswith(".eml"))):
        if tries or user:
            raise click.UsageError("A message has its own score, origin, signer and list; only --to goes with FILE.")
        _show_messages(config, what, to)
    elif "@" not in what:
        raise ConfigError(f"{what!r} is not a mail address, an @domain, or a file that exists")
    elif what.startswith("@"):
        if tries or to:
            raise click.UsageError("A score is tried for one sender; only --user goes with @DOMAIN.")
        _show_domain(config, list_names(config, user), what)
    else:
        _show_sender(config, user, score, ip, signer_argument(signer), to, address_argument(what))


def _show_change(config: Config, identifier: str) -> None:
    ask_to_write_counts(config.milter.socket)
    wanted = identifier.strip("<> ")
    with closing(open_for_command(config.store)) as store:
        changes = showing.kept_changes(store, config)
        found = [one for one in changes if wanted and wanted in (one.queue_id, one.message_id.strip("<>"))]
    if not found:
        raise CommandError(
            f"no changed verdict of the last {KEPT_DAYS} days has the id {identifier!r}; "
            "a message that kept the scanner's verdict is only in the log"
        )
    for number, change in enumerate(found):
        for line in (*[""] * bool(number), showing.change_line(change), *showing.change_lines(change)):
            say(line)


def _show_messages(config: Config, path: str, to: str | None) -> None:
    with closing(SavedMail(config)) as saved, closing(open_in_memory(config.store)) as store:
        for number, (source, facts) in enumerate(saved.read([path])):
            if number:
                say("")
            for line in (source, *showing.message_lines(store, config, facts, to)):
                say(line)
    if saved.failures:
        raise click.exceptions.Exit(1)


def _show_domain(config: Config, users: list[str], text: str) -> None:
    domain = domain_argument(text).removeprefix("@")
    with closing(open_for_command(config.store)) as store:
        members = in_domain(store, config.policy, users, domain)
        for line in map(showing.order_line, orders_on(store, users, f"@{domain}")):
            say(line)
    for line in showing.member_lines(members, columns_of(sys.stdout)) if members else ():
        say(line)
    say(f"@{domain} has {plural(len({member.address for member in members}), 'sender')} in the list {users[0]}.")


def _show_sender(
    config: Config, user: str | None, score: float | None, ip: str | None, signer: str, to: str | None, address: str
) -> None:
    policy, users = config.policy, list_names(config, user)
    if score is not None and not abs(score) <= policy.score.limit:
        raise click.UsageError(f"A score beyond {policy.score.limit:g} either way is an override, and is left alone.")
    if signer and not policy.uses_signers:
        raise click.UsageError("--signer needs distinguish_signed or model = reputation; the milter ignores signers.")
    origin, base = network_argument(ip, policy)[:2] if ip else (None, NO_NETWORK)
    if policy.score.is_auto:
        ask_to_write_counts(config.milter.socket)
    with closing(open_for_command(config.store)) as store:
        thresholds = showing.site_thresholds(store, policy)
        score = thresholds.required if score is None else score
        entries, reports, senders, blocked = look_up(store, policy, users, address)
        for line in (*map(showing.entry_line, entries), *showing.report_lines(reports, policy.half_life_days * DAY)):
            say(line)
        for line in map(showing.order_line, orders_on(store, users, address)):
            say(line)
        if blocked:
            say(f"{address} is blocked for every recipient.")
        if ip or signer:
            owners = dict.fromkeys(sender.slot[:2] for sender in senders) or [(users[0], address)]
            keyed = signer if policy.distinguish_signed else ""
            is_proven = policy.model == "reputation" and same_owner(signer, domain_of(address))
            proof = Authentication.PASS if is_proven else Authentication.NONE
            slots = (EntrySlot(*owner, base, keyed) for owner in owners)
            senders = [Sender(slot, origin, signer, origin, authentication=proof) for slot in slots]
        if not senders:
            say(f"{address} has no entries in the list {users[0]}.")
        for sender in senders:
            for line in showing.trial_lines(
                sender, score, try_score(store, policy, sender, score, to or user, thresholds)
            ):
                say(line)
        if senders and thresholds.is_assumed:
            warn(f"the milter has counted no mail yet, so this takes the threshold to be {thresholds.required:g}")
        if reason := why_withheld(filter(None, [to or user]), config):
            say(f"Mail keeps the scanner's score and verdict, since {showing.WITHHELD[reason]}.")
