"""Replaces senders' history by an admin's order."""

from collections.abc import Iterable, Iterator
from contextlib import closing, suppress

from awl.history import MANUAL_SCORE, EntrySlot
from awl.key import fold_address, mailbox, spellings
from awl.models import erasing, orders
from awl.models.order_index import Order, all_orders, update_index
from awl.policy import Policy
from awl.reading.sender import parse_addresses
from awl.stores.base import Store
from awl.stores.errors import StoreError
from awl.verdict import StreamKind
from awl_milter.admin.lists import open_for_command, open_for_teaching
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
) -> Iterator[tuple[str, int, list[Order]]]:
    """Each address, how many entries it lost, and the narrower orders that go before this one."""
    policy, is_for_some = config.policy, all(user.startswith(orders.FOR) for user in lists)
    if score is None:
        ask_to_write_counts(config.milter.socket)  # they may name the sender
    with closing(open_for_command(config.store) if score is None else open_for_teaching(config)) as store:
        if not store.holds_signers and any(signer for found in places.values() for _, signer in found):
            raise CommandError(f"{store.name}: the table has no signedby column, so it cannot hold a signer")
        users = set(lists)
        if all_users:
            users |= {entry.slot.user for entry in store.entries(dated=False)}
            users |= {key.user for key, *_ in store.records() if score is None or not key.user.startswith(orders.FOR)}
        if score is None and store.can_walk and not is_for_some:
            Ledger(store, policy.username).forget([name for address in places for name in spellings(address)])
        gone, given = dict.fromkeys(places, 0), []
        for address, found in places.items():
            for name in _spellings(address):
                gone[address] += _override(store, policy, users, name, score, sorted(found))
                given += [EntrySlot(user, name, *place) for user in users for place in found if score]
        others: list[Order] = []
        with suppress(StoreError):  # SpamAssassin's login can store no record, and the orders stand all the same
            update_index(store, policy, map(orders.order_key, given))
            others = list(all_orders(store, policy)) if store.can_walk else []
    to = lists[0].removeprefix(orders.FOR) if lists[0] != policy.username else ""
    for address, count in gone.items():
        yield address, count, [order for order in others if _outlasts(order, address, to, score)]


def _spellings(name: str) -> list[str]:
    """Of an address, `@DOMAIN` or `@.DOMAIN`."""
    return [one.replace("@", "@.") for one in spellings("@" + name[2:])] if name.startswith("@.") else spellings(name)


def _override(
    store: Store, policy: Policy, users: set[str], address: str, score: float | None, places: list[tuple[str, str]]
) -> int:
    """An order on an address with a tag is for that tag alone. To forget it is to forget the address.

    Reports that agree with an order stay.
    """
    gone, slots = 0, [EntrySlot("", "", *place) for place in places]
    for name in dict.fromkeys([address, address if score or policy.model == "awl" else mailbox(address, "+")]):
        gone += erasing.clear_other_names(store, policy, users, name, score < 0 if score else None)
        gone += orders.give(store, policy, users, name, score, slots)
    return gone


def _outlasts(order: Order, address: str, to: str, score: float | None) -> bool:
    """Whether it decides some of the mail that an order on this address, or its removal, was meant for."""
    if score is None:
        return order.sender == address
    if order.is_block == (score > 0) or not (to in ("", order.to) or _covers(to, order.to)):
        return False
    return _covers(address, order.sender) or (order.to != to and _covers(order.sender, address))


def _covers(wide: str, narrow: str) -> bool:
    """Each is an address, `@DOMAIN` or `@.DOMAIN`."""
    if wide.startswith("@"):
        return narrow.endswith(wide[1:] if wide.startswith("@.") else wide)
    return wide in (narrow, mailbox(narrow, "+"))


def forget_reports(config: Config, by: str) -> int:
    with closing(open_for_command(config.store)) as store:
        return erasing.forget_reporter(store, config.policy, by)


def limits(config: Config, score: float, site_list_alone: bool, addresses: Iterable[str]) -> Iterator[str]:
    """What keeps the order from having its usual effect."""
    policy, most = config.policy, config.policy.max_adjustment
    if config.actions.mode == "watch":
        yield f"The milter only watches, so this moves no mail until you {config.end_of_watch}"
    if config.actions.exempt:
        yield f"It does not act for the exempt recipients: {', '.join(config.actions.exempt)}."
    if not policy.factor:
        yield "With factor = 0 no score moves, so this has no effect."
    elif most is not None and most < (MANUAL_SCORE + policy.score.limit) * policy.factor:
        yield f"max_adjustment limits this: it moves a score by {most:g} points at most."
    if policy.factor and policy.model == "awl":
        yield "Under model = awl this is one score in the sender's entry, which wears off as more messages join it."
    if score < 0 and policy.model == "awl" and policy.per_recipient and site_list_alone:
        yield "With per_recipient this reaches only mail to several recipients; see --user and --all-users."
    for address in addresses if policy.model == "reputation" else ():
        if address.startswith("@."):
            yield f"{address} is the subdomains alone, and not @{address[2:]} itself."
        elif address.startswith("@"):
            yield f"{address} is that domain alone. To cover its subdomains, give @.{address[1:]} too."
        elif address != (untagged := mailbox(address, "+")):
            yield f"{address} is that one tag. To cover every tag, give {untagged}."
