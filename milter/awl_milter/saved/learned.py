"""Finds the messages of a trial that the store had learned before it began.

Such a message is judged by a history that holds its own score, later mail, and the report that
corrected it, so its verdict says nothing of how new mail would fare. A receipt or a report proves
it. Receipts expire, and `model = awl` keeps them only with `count_once`, so where they are silent
a history that is no older than the message, or of unknown age, is taken to hold it.
"""

import math
import time
from typing import NamedTuple

from awl.history import Entry, EntrySlot, History
from awl.models.orders import is_bare_order
from awl.models.reports.log import Log
from awl.policy import Policy
from awl.reading.facts import Facts, fingerprint
from awl.records import SEEN, Record, digest, record_key
from awl.stores.base import Store
from awl.stores.errors import StoreError
from awl.stores.overlay import OverlayStore
from awl_milter.saved.mail import known_arrival
from awl_milter.text import plural

_DELIVERY = 60.0  # seconds from the milter to the Received header that the mailbox's server adds
_AWL_RECEIPT = f"{SEEN}awl:"
_AWL_RECORDS = (_AWL_RECEIPT, "report:awl:", "vote:")


class _Traces(NamedTuple):
    """What an address's records tell."""

    names: frozenset[str]
    """The parts of their names, among which are the digests of messages."""
    awl_receipts: int
    oldest_receipt: float
    """Of the reputation model's. From then on, every message has one."""
    latest: float
    """When that model last learned anything."""


class LearnedMail:
    """It reads each history once, when it first meets the sender. Make it before any mail is read."""

    def __init__(self, policy: Policy) -> None:
        self._reported: set[str] | None = None
        self._policy, self._reputation = policy, policy.model == "reputation"
        self._started = time.time()
        self._traces: dict[tuple[str, str], _Traces] = {}
        self._entries: dict[tuple[str, str, str], list[Entry]] = {}
        self._certain = self._likely = 0

    def look(self, facts: Facts, store: Store) -> None:
        """Call this before the message is judged."""
        past = store.base if isinstance(store, OverlayStore) else store
        if past is None or facts.sender is None or facts.skipped:
            return
        slot = facts.sender.slot
        traces, entries = self._traces_of(slot, past), self._entries_at(slot, past)
        message = fingerprint(facts.headers)
        if self._reported is None:
            self._reported = {row.message for row in Log(past, self._policy).rows()}
        is_reported = message and message[:16] in self._reported
        if is_reported or (message and not traces.names.isdisjoint((message, digest(message, slot.place)))):
            self._certain += 1
            return
        arrived = known_arrival(facts, self._started) or 0.0
        history = History.of(entries)
        accounted_for = is_bare_order(history) or (message and traces.awl_receipts >= history.messages)
        in_entry = not accounted_for and any(e.used is None or e.used >= arrived - _DELIVERY for e in entries)
        in_records = traces.latest >= arrived - _DELIVERY and not (message and traces.oldest_receipt <= arrived)
        self._likely += in_entry or in_records

    def warning(self) -> list[str]:
        """Its lines; none after an honest run."""
        if not (held := self._certain + self._likely):
            return []
        holds = "probably already holds" if self._likely else "already holds"
        return [
            f"warning: the store {holds} {plural(held, 'labelled message')},",
            "so these counts are too good. Use --empty for an honest trial.",
        ]

    def _entries_at(self, slot: EntrySlot, store: Store) -> list[Entry]:
        slot = slot if store.holds_signers else slot._replace(signer="")
        key = (slot.user, slot.address, slot.place)
        if key not in self._entries:
            self._entries[key] = store.find(slot)
        return self._entries[key]

    def _traces_of(self, slot: EntrySlot, store: Store) -> _Traces:
        owner = record_key(slot.user, slot.address, "")[:2]
        if owner not in self._traces:
            records = self._records(owner, store)
            learned = [record for record in records if not record.key.name.startswith(_AWL_RECORDS)]
            self._traces[owner] = _Traces(
                frozenset(part for record in records for part in record.key.name.split(":")),
                sum(record.key.name.startswith(_AWL_RECEIPT) for record in records),
                min((record.time for record in learned if record.key.name.startswith(SEEN)), default=math.inf),
                max((record.time for record in learned if record.key.name.startswith("address")), default=-math.inf),
            )
        return self._traces[owner]

    def _records(self, owner: tuple[str, str], store: Store) -> list[Record]:
        """Those that bear on this model's verdicts."""
        try:
            records = list(store.records(owner))
        except StoreError:  # a PersistentAddrList cannot be listed; a store that has failed will fail the run
            return []
        return [record for record in records if self._reputation or record.key.name.startswith(_AWL_RECORDS)]
