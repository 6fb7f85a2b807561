"""Chooses the hop that stands for the sender's place on the network."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

from awl.key import LOCAL, network_base
from awl.message import Message
from awl.network import IPAddress, is_public, parse_ip
from awl.policy import Policy
from awl.received import Hop, parse_received

_WORD = re.compile(r"[\w.:-]+", re.ASCII)


class Origin(NamedTuple):
    address: IPAddress | None
    base: str


_OWN_SITE = Origin(None, LOCAL)


def find_origin(message: Message, policy: Policy) -> Origin:
    if message.client is not None and message.client.authenticated:
        return _OWN_SITE
    if policy.origin == "trusted":
        address = _first_untrusted(message, policy)
        if address is None:
            return _OWN_SITE
    else:
        address = next(filter(is_public, _oldest_first(message, policy)), None)
    return Origin(address, network_base(address, policy.ipv4_mask_len, policy.ipv6_mask_len))


def _oldest_first(message: Message, policy: Policy) -> Iterator[IPAddress]:
    present = message.headers.names()
    for name in reversed(policy.origin_names):
        for value in reversed(message.headers.all(name)) if name in present else ():
            yield from filter(None, map(parse_ip, reversed(_WORD.findall(value))))
    for value in reversed(message.headers.all("received")):
        if hop := parse_received(value):
            yield hop.address
    if message.client is not None and message.client.address is not None:
        yield message.client.address


def _first_untrusted(message: Message, policy: Policy) -> IPAddress | None:
    """Each header read here was written by a hop already found to be the site's own."""
    for hop in _newest_first(message):
        if hop.authenticated:
            return None
        if is_public(hop.address) and not any(hop.address in net for net in policy.trusted_networks):
            return hop.address
    return None


def _newest_first(message: Message) -> Iterator[Hop]:
    if message.client is not None:
        if message.client.address is None:
            return
        yield Hop(message.client.address)
    yield from filter(None, map(parse_received, message.headers.all("received")))
