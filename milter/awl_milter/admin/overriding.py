"""Replaces senders' history by an admin's order."""

from collections.abc import Iterable, Iterator
from contextlib import closing

from awl.history import MANUAL_SCORE, EntrySlot
from awl.key import fold_address, mailbox, spellings
from awl.models import erasing, orders
from awl.policy import Policy
from awl.reading.sender import parse_addresses
from awl.stores.base import Store
from awl.verdict import StreamKind
from awl_milter.admin.lists import open_for_command
from awl_milter.daemon.client import ask_to_write_counts
from awl_milter.errors import CommandError
from awl_milter.saved.mail import SavedMail
from awl_milter.settings.declared import Config
from awl_milter.stats.ledger import Ledger
from awl_milter.terminal import warn

_ADDRESS_HEADERS = ("from", "sender", "reply-to", "to", "cc", "errors-to", "mail-followup-to")
_Ties = set[tuple[str, str]]
"""The bases and signers for which an order holds."""


def add_senders(
    config: Config, files: list[str], places: dict[str, _Ties], given: _Ties, as_received: bool, all_addresses: bool
) -> int:
    """Put the messages' addresses in `places`. Returns how many could not be used."""
    with closing(SavedMail(config)) as saved:
        for mail, facts, sender in saved.as_judged(files):
            if sender.stream.kind is StreamKind.AUTHOR:
                warn(f"{mail.source}: its From is a mailing list's, so this covers all its authors; learn acts on one")
            places.setdefault(sender.slot.address, set()).update([sender.slot[2:]] if as_received else given)
            for value in (value for name in _ADDRESS_HEADERS if all_addresses for value in facts.headers.all(name)):
                for address in parse_addresses(value):
                    places.setdefault(fold_address(address), set(given))
        return saved.failures


def override(
    config: Config, score: float | None, places: dict[str, _Ties], lists: list[str], all_users: bool
) -> Iterator[tuple[str, int]]:
    """Each address, once it is done, and how many entries it lost."""
    if score is None:
        ask_to_write_counts(config.milter.socket)  # they may name the sender
    with closing(open_for_command(config.store, create=score is not None)) as store:
        if not store.holds_signers and any(signer for found in places.values() for _, signer in found):
            raise CommandError(f"{store.name}: the table has no signedby column, so it cannot hold a signer")
        users = set(lists)
        if all_users:
            users |= {entry.slot.user for entry in store.entries(dated=False)}
            users |= {record.key.user for record in store.records()}
        if score is None and store.can_walk:
            Ledger(store, config.policy.username).forget([name for address in places for name in spellings(address)])
        for address, found in places.items():
            slots = [EntrySlot("", "", *place) for place in sorted(found)]
            yield address, sum(_override(store, config.policy, users, a, score, slots) for a in spellings(address))


def _override(
    store: Store, policy: Policy, users: set[str], address: str, score: float | None, slots: list[EntrySlot]
) -> int:
    """An order on an address with a tag is for that tag alone. To forget it is to forget the address."""
    gone = 0
    for name in dict.fromkeys([address, address if score or policy.model == "awl" else mailbox(address, "+")]):
        gone += erasing.clear_other_names(store, policy, users, name)
        gone += orders.give(store, policy, users, name, score, slots)
    return gone


def forget_reports(config: Config, by: str) -> int:
    with closing(open_for_command(config.store)) as store:
        return erasing.forget_reporter(store, config.policy, by)


def limits(policy: Policy, score: float, site_list_alone: bool, addresses: Iterable[str]) -> Iterator[str]:
    """What keeps the order from having its usual effect."""
    most = policy.max_adjustment
    if not policy.factor:
        yield "With factor = 0 no score moves, so this has no effect."
    elif most is not None and most < (MANUAL_SCORE + policy.score.limit) * policy.factor:
        yield f"max_adjustment limits this: it moves a score by {most:g} points at most."
    if policy.factor and policy.model == "awl":
        yield "Under model = awl this is one score in the sender's entry, which wears off as more messages join it."
    for address in addresses if policy.model == "reputation" else ():
        if address != (untagged := mailbox(address, "+")):
            yield f"{address} is that one tag. To cover every tag, give {untagged}."
    if score < 0 and policy.per_recipient and site_list_alone:
        yield "With per_recipient this reaches only mail to several recipients; see --user and --all-users."
