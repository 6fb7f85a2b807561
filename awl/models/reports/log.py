"""The rows of reports in the store, with their tallies. They all have one owner, so one transaction changes both.

One reporter's rows on one sender are a page, since they are tallied together:

page:PAGE           Its weight is how many slots it has, and its total how often it was written. Its note is the
                    most parts that a row of it has.
row:PAGE:SLOT:PART  The notes of a row's parts make its text. They have the row's time.
written             Its total is how often any page was written.
indexed, index:N    Only in a store that cannot be walked: how many pages were ever begun, and in its note each one.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from awl.history import DAY
from awl.models.reports import tally
from awl.models.reports.row import Report
from awl.models.reports.tally import Tally
from awl.policy import Policy
from awl.records import REPORTS, Identity, Record, RecordKey, digest, record_key
from awl.stores.base import Store, Update

WRITTEN = "written"
_BOOKKEEPING = ("page:", "row:", "index", WRITTEN)
_NOTE_SIZE = 45
_Records = Mapping[RecordKey, Record]


class Page(NamedTuple):
    id: str
    head: Record | None
    rows: dict[int, Report]
    """By their slots."""


def page_id(by: str, list_name: str, sender: Identity) -> str:
    return digest(by, list_name, *sender)[:16]


def is_tally(key: RecordKey) -> bool:
    return not key.name.startswith(_BOOKKEEPING)


class Log:
    def __init__(self, store: Store, policy: Policy) -> None:
        self.store, self.half_life = store, policy.half_life_days * DAY
        self._user = record_key(policy.username, "", "").user

    def key(self, name: str) -> RecordKey:
        return RecordKey(self._user, REPORTS, name)

    def head_key(self, page: str) -> RecordKey:
        return self.key(f"page:{page}")

    def read(self, page: str, heads: _Records | None = None) -> Page:
        """`heads` are records among which the page's first has been looked for already."""
        key = self.head_key(page)
        head = (self._read([key]) if heads is None else heads).get(key)
        if head is None:
            return Page(page, None, {})
        slots = {slot: self._part_keys(page, slot, int(head.note)) for slot in range(int(head.weight))}
        parts = self._read([key for keys in slots.values() for key in keys])
        rows = {slot: _row(parts[key] for key in keys if key in parts) for slot, keys in slots.items()}
        return Page(page, head, {slot: row for slot, row in rows.items() if row})

    def write(self, page: Page, remove: Iterable[Report], add: Report | None = None) -> bool:
        """False, with nothing written, if someone else has written the page since it was read."""
        head_key, written_key, gone = self.head_key(page.id), self.key(WRITTEN), set(remove)
        _, _, serial, when, widest = page.head or Record(head_key, 0, 0, 0.0, "0")
        rows = {slot: row for slot, row in page.rows.items() if row not in gone}
        edits: dict[RecordKey, Record | None] = {}
        for slot in page.rows.keys() - rows.keys():
            edits |= dict.fromkeys(self._part_keys(page.id, slot, int(widest)))
        if add is not None:
            slot = next(slot for slot in range(len(rows) + 1) if slot not in rows)
            rows[slot] = add = add._replace(serial=int(serial) + 1)
            text = add.as_text()
            notes = [text[start : start + _NOTE_SIZE] for start in range(0, len(text), _NOTE_SIZE)]
            widest, when = str(max(int(widest), len(notes))), max(when, add.time)
            keys = self._part_keys(page.id, slot, int(widest))
            edits |= dict.fromkeys(keys)
            edits |= {key: Record(key, 1.0, 0.0, add.time, note) for key, note in zip(keys, notes, strict=False)}
        edits[head_key] = Record(head_key, max(rows) + 1, serial + 1, when, widest) if rows else None

        before, after = (tally.shares_of(side.values(), self.half_life) for side in (page.rows, rows))
        less, more = before - after, after - before
        tally_keys = [self.key(name) for name in sorted(tally.names_in([*less, *more]))]
        is_current = False

        def change(found: _Records) -> dict[RecordKey, Record | None]:
            nonlocal is_current
            if not (is_current := found.get(head_key) == page.head):
                return {}
            old = {key.name: Tally.of(found[key]) for key in tally_keys if key in found}
            count = found.get(written_key, Record(written_key, 1.0, 0.0, when))
            new = {written_key: count._replace(total=count.total + 1, time=max(count.time, when))}
            changed = edits | new | self.as_records(tally.changed(old, less, more, self.half_life))
            return {key: record for key, record in changed.items() if record != found.get(key)}

        if page.head is None and not self.store.can_walk:
            self._index(page.id, when)
        self.store.change([*edits, written_key, *tally_keys], change)
        return is_current

    def as_records(self, tallies: Mapping[str, Tally]) -> dict[RecordKey, Record | None]:
        keyed = ((self.key(name), one) for name, one in tallies.items())
        return {key: Record(key, *one) if one.number > 0 else None for key, one in keyed}

    def rows(self) -> Iterator[Report]:
        """All of them, withdrawals too, in no order."""
        if self.store.can_walk:
            return (row for rows in pages_in(self.records()).values() for row in rows)
        count = self._read([self.key("indexed")]).get(self.key("indexed"))
        index = self._read([self.key(f"index:{number}") for number in range(int(count.weight) if count else 0)])
        return (row for page in {entry.note for entry in index.values()} for row in self.read(page).rows.values())

    def records(self) -> Iterator[Record]:
        return self.store.records((self._user, REPORTS))

    def _index(self, page: str, now: float) -> None:
        count = self.key("indexed")
        before = self.store.update(Update(adds=[Record(count, 1.0, 0.0, now)])).records.get(count)
        self.store.merge([Record(self.key(f"index:{int(before.weight) if before else 0}"), 1.0, 0.0, now, page)])

    def _read(self, keys: list[RecordKey]) -> _Records:
        return self.store.update(Update(reads=keys)).records if keys else {}

    def _part_keys(self, page: str, slot: int, parts: int) -> list[RecordKey]:
        return [self.key(f"row:{page}:{slot}:{part:02}") for part in range(parts)]


def pages_in(records: Iterable[Record]) -> dict[str, list[Report]]:
    slots: dict[str, dict[RecordKey, Record]] = defaultdict(dict)
    for record in records:
        if record.key.name.startswith("row:"):
            slots[record.key.name.rpartition(":")[0]][record.key] = record
    pages = defaultdict(list)
    for name, parts in slots.items():
        if row := _row(sorted(parts.values())):
            pages[name.split(":")[1]].append(row)
    return pages


def _row(parts: Iterable[Record]) -> Report | None:
    return Report.from_text("".join(part.note for part in parts))
