"""The words for the traits that spam has had, which the model knows only by their ids.

!stats@traits  `ID:WORDS`, percent-encoded. The weight grows each time that they are noted, and the lightest go.

Words that could hold an address are never kept, so there is nothing here for `forget` to erase.
"""

from collections.abc import Iterable
from urllib.parse import quote, unquote

from awl.history import DAY
from awl.key import to_bytes
from awl.records import Record, faded, record_key
from awl.stores.base import Store, Update
from awl.verdict import Trait

MOST_WORDS = 2000
REPORTED = 32.0
"""The weight of a report, which outlasts many flagged messages."""
_OWNER, _HALF_LIFE, _LONGEST = "!stats@traits", 30 * DAY, 120


class Glossary:
    def __init__(self, store: Store, user: str) -> None:
        self._store, self._user = store, user

    def add(self, traits: Iterable[Trait], now: float, weight: float = 1.0) -> None:
        names = {f"{one.id}:{quote(to_bytes(one.words))}"[:_LONGEST] for one in traits if "@" not in one.words}
        if adds := [Record(record_key(self._user, _OWNER, name), weight, 0.0, now) for name in sorted(names)]:
            self._store.update(Update(_HALF_LIFE, adds))

    def trim(self, now: float) -> None:
        if surplus := self._lightest_first(now)[:-MOST_WORDS]:
            self._store.discard(surplus)

    def words(self, now: float) -> dict[str, str]:
        """By id. Where several traits share one, the commonest names it."""
        names = (record.key.name.partition(":") for record in self._lightest_first(now)[-MOST_WORDS:])
        return {trait: unquote(words) for trait, _, words in names}

    def _lightest_first(self, now: float) -> list[Record]:
        records = self._store.records(record_key(self._user, _OWNER, "")[:2])
        return sorted(records, key=lambda record: faded(record, now, _HALF_LIFE).weight)
