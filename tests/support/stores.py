"""Writing to a store as mail does, and comparing what stores hold."""

import pytest

from awl.history import DAY, SITE, EntrySlot, History
from awl.records import Record, record_key
from awl.stores.base import Update


def observe(store, slot, score):
    """Add a message's score, and give the history from before it."""
    return History.of(store.update(Update(slot=slot, score=score)).entries)


def random_update(chance):
    slot = EntrySlot(
        user=SITE,
        address=chance.choice(["a@example.com", "o'%s\\;\udce9@example.com", "%(total)s@example.com"]),
        base=chance.choice(["198.51", "203.0", "none", "local"]),
        signer=chance.choice(["", "", "example.com"]),
    )
    when = 1e9 + chance.choice([0, 1, 30, 4000, 9000]) * DAY
    keys = [record_key(SITE, owner, name) for owner in (slot.address, "net=198") for name in ("x", "y'%")]
    adds = [Record(key, 1.0, chance.choice([0, -2.5, 1e-300, 7.1]), when, "n'") for key in chance.sample(keys, 2)]
    receipt = Record(record_key(SITE, slot.address, f"seen:{chance.randrange(25)}"), 1.0, 2.0, when)
    return Update(
        chance.choice([10 * DAY, float("inf")]),
        chance.choice([adds, []]),
        chance.sample(keys, chance.randrange(3)),
        chance.choice([receipt, None]),
        slot=chance.choice([slot, slot, slot, None]),
        score=chance.choice([1.5, -0.25, 0.0, None]),
    )


def content(entries, records):
    """The figures of records apart, since they may differ in the last bit."""
    records = sorted(records)
    exact = sorted(entry[:3] for entry in entries), [(record.key, record.time, record.note) for record in records]
    return exact, [figure for record in records for figure in (record.weight, record.total)]


def nearly(entries, records):
    exact, figures = content(entries, records)
    return exact, pytest.approx(figures, rel=1e-12, abs=1e-100)
