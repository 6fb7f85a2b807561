"""SpamAssassin's entries: how many messages an address has sent from one network, and the sum of their scores."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

from awl.key import LOCAL, NO_NETWORK, join_key

SITE = "GLOBAL"
"""The list that a DBM file holds under SpamAssassin's plain keys."""
MANUAL_SCORE = 100.0
DAY = 86400.0
LONGEST_ADDRESS = 255
"""In bytes. SQL and LMDB keys hold a longer one as `fit` shortens it."""


class EntrySlot(NamedTuple):
    """Where an entry is: in whose list, and for which address, network and signer."""

    user: str
    address: str
    base: str
    signer: str = ""

    @property
    def key(self) -> str:
        return join_key(self.address, self.base)

    @property
    def place(self) -> str:
        """What the address's history goes by: its signer, else its network."""
        return f"signer={self.signer}" if self.signer else f"ip={self.base}"

    @property
    def fallback(self) -> EntrySlot | None:
        """The `ip=none` entry that this one takes over when it has no history."""
        if self.base == LOCAL or (self.base == NO_NETWORK and not self.signer):
            return None
        return EntrySlot(self.user, self.address, NO_NETWORK)


class Entry(NamedTuple):
    slot: EntrySlot
    messages: int
    total: float
    used: float | None = None
    """When it was last used, in seconds since the epoch; None if the store does not know."""
    damage: str | None = None

    @classmethod
    def checked(cls, slot: EntrySlot, count: object, total: object, used: float | None = None) -> Entry:
        """An entry from a store's raw values, marked as damaged if they make no sense."""
        if count is None or total is None:
            return cls(slot, 0, 0.0, used, f"it has no {'count' if count is None else 'total'}")
        try:
            messages, points = float(count), float(total)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            messages = points = math.nan
        if not math.isfinite(messages + points):
            return cls(slot, 0, 0.0, used, "its count or total is not a number")
        if messages < 1:
            return cls(slot, 0, 0.0, used, f"its count is {messages:g}")
        return cls(slot, int(messages), points + 0.0, used)  # Perl reads -0 as 0


class History(NamedTuple):
    messages: int = 0
    total: float = 0.0

    @classmethod
    def of(cls, entries: Iterable[Entry]) -> History:
        messages, total = 0, 0.0
        for entry in entries:
            messages, total = messages + entry.messages, total + entry.total
        return cls(messages, total)

    @property
    def mean(self) -> float | None:
        return self.total / self.messages if self.messages else None
