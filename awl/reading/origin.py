"""Chooses the relay that stands for where the sender is on the network.

The Received headers are believed from the top for as long as the site's own machines wrote them. Only
there can a login, or a scanner's wrapper, be told from a sender who poses as one.
"""

import re
from collections.abc import Iterator, Sequence
from itertools import dropwhile
from typing import NamedTuple

from awl.key import LOCAL, NO_NETWORK, network_base
from awl.message import Message
from awl.network import IPAddress, IPNetwork, is_public, parse_ip
from awl.policy import Policy
from awl.reading.received import is_wrappers_line, parse_received, parse_relay_or_fetch

_WORD = re.compile(r"[\w.:-]+", re.ASCII)
_CLAIM = re.compile(r"\b(?:helo|ehlo)\b[^;]*", re.ASCII | re.IGNORECASE)


class Origin(NamedTuple):
    address: IPAddress | None
    base: str
    own: bool = False
    """It is the site's own mail."""
    logged_in: bool = False
    wrapped: bool = False
    """The site's scanner has put the message inside a report, so its origin is out of sight."""
    hop: IPAddress | None = None
    """The outside machine that connected to the site, which no header can change."""
    line: str | None = None
    """The Received header that names it; None if it is the client."""
    earliest: IPAddress | None = None
    """The first public address in the headers, which anyone can forge. Only the reputation model looks for it."""


_LOGGED_IN = Origin(None, LOCAL, own=True, logged_in=True)
_NO_OUTSIDE_HOP = Origin(None, LOCAL, own=True)
_WRAPPED = Origin(None, NO_NETWORK, wrapped=True)


def find_origin(message: Message, policy: Policy) -> Origin:
    entry = _entry(message, policy)
    if policy.model == "reputation" and entry.hop is not None:
        entry = entry._replace(earliest=next(filter(is_public, _oldest_first(message, policy)), None))
    if policy.origin == "trusted" or entry.wrapped or (entry.logged_in and not _is_saved_at_login(message)):
        return entry
    if (address := entry.earliest or next(filter(is_public, _oldest_first(message, policy)), None)) is not None:
        return entry if address is entry.address else Origin(address, _base(address, policy), *entry[2:])
    return entry._replace(base=NO_NETWORK) if entry.own else entry


def _is_saved_at_login(message: Message) -> bool:
    """A file whose top relay is the login could be from anywhere, so it keeps SpamAssassin's key."""
    relays = filter(None, map(parse_received, message.headers.all("received")))
    return message.client is None and next(relay for relay in relays if not relay.is_delivery).authenticated


def _base(address: IPAddress, policy: Policy) -> str:
    return network_base(address, policy.ipv4_mask_len, policy.ipv6_mask_len)


def _entry(message: Message, policy: Policy) -> Origin:
    """Where the message came into the site."""
    client, end = message.client, _NO_OUTSIDE_HOP
    if client is not None:
        if client.authenticated:
            if not _is_listed(client.address, policy):
                return _LOGGED_IN
            end = _LOGGED_IN  # a relay logs in too, so it depends on where that got the message
        elif client.address is None:
            return _WRAPPED if is_wrappers_line(message.headers.first("received")) else end
        elif outside := _outside(client.address, policy):
            return outside
    delivering, fetched = client is None, False
    for value in message.headers.all("received"):
        relay = parse_relay_or_fetch(value)
        if relay is None:
            if is_wrappers_line(value):
                return _WRAPPED
        elif relay.is_fetch:  # from here on the headers, and any login, are another site's
            end, fetched = Origin(None, NO_NETWORK), True
        elif not (delivering and relay.is_delivery):
            delivering = False
            if relay.authenticated and not fetched:
                # Under earliest a site need list nothing, so any private address may be a relay.
                if not _is_listed(relay.address, policy) and (policy.origin == "trusted" or is_public(relay.address)):
                    return _LOGGED_IN
                end = _LOGGED_IN
            elif outside := _outside(relay.address, policy, value):
                return outside
    return end


def _is_listed(address: IPAddress | None, policy: Policy) -> bool:
    return address is not None and _is_in(address, policy.trusted_networks)


def _is_in(address: IPAddress, networks: Sequence[IPNetwork]) -> bool:
    return bool(networks) and any(address in network for network in networks)


def _outside(address: IPAddress, policy: Policy, line: str | None = None) -> Origin | None:
    """None for a machine of the site's own. One that hides its clients says nothing of where they are."""
    hides = _is_in(address, policy.untrusted_networks)
    if not is_public(address):
        return Origin(None, _base(address, policy)) if hides else None
    if hides or not _is_listed(address, policy):
        return Origin(address, _base(address, policy), hop=address, line=line)
    return None


def _oldest_first(message: Message, policy: Policy) -> Iterator[IPAddress]:
    for name in filter(message.headers.names().__contains__, reversed(policy.origin_names)):
        for value in reversed(message.headers.all(name)):
            yield from filter(None, map(parse_ip, reversed(_WORD.findall(_CLAIM.sub("", value)))))
    lines = message.headers.all("received")
    if message.client is None:  # a saved copy starts with its delivery, which no milter saw
        lines = list(dropwhile(_is_delivery, lines))
    for value in reversed(lines):
        if relay := parse_received(value):
            yield relay.address
    if message.client is not None and message.client.address is not None:
        yield message.client.address


def _is_delivery(value: str) -> bool:
    relay = parse_received(value) if "lmtp" in value.lower() else None
    return relay is not None and relay.is_delivery
