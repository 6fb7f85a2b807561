"""How much good mail and spam has had each trait. evidence.py says what follows from that.

- A delivered message is good mail. One that the scanner flagged, and that stayed flagged, is spam.
- A message that we lifted is neither, so that the model does not teach itself. Nor is a stranger's message that
  only just passed, since much of that is spam which nobody reports.
- What reports teach is in their tallies.

Messages are counted in memory, and saved together, so that none waits for another's commit.

A save fades what it adds to, for good, so one save under a wrong clock would wipe out the site's counts. There are
therefore two sets, which are read as their sum. After a jump in time, either way, saves go to the other set.
"""

import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from awl.history import DAY
from awl.models.evidence import Counts
from awl.policy import Policy
from awl.records import REPORTS, TRAITS, WHOLE_SITE, Record, RecordKey, fade, is_future, record_key
from awl.stores.base import Store, Update, chunks

_SAVED_TOGETHER = 200
_JUMP = 14 * DAY
_STORED_FOR_FLAGGED = 2.0  # what a flagged message adds to the total of `mail:`
_Records = Mapping[RecordKey, Record]


class _Kind(NamedTuple):
    """One kind of count. Its record for a trait has this owner, and a name that starts so."""

    owner: str
    start: str


_MAIL, _OLD_REPORTS = _Kind(TRAITS, "mail:"), _Kind(TRAITS, "users:")
_SETS = _MAIL, _Kind(TRAITS, "mail2:")
_REPORTED, _GOOD = _Kind(REPORTS, "spam-with:"), _Kind(REPORTS, "good-with:")
_PRIVATE = "private:"


class TraitCounts:
    """`people` are always those who may have reported for a message's one recipient."""

    def __init__(self, policy: Policy) -> None:
        self._half_life, site = policy.half_life_days * DAY, record_key(policy.username, "", "").user
        self._site = site
        self._lock, self._saving = threading.Lock(), threading.Lock()
        self._good: Counter[str] = Counter()
        self._flagged: Counter[str] = Counter()
        self._latest = self._due_at = self._chosen_at = 0.0
        self._set = _MAIL
        self.totals = [RecordKey(site, kind.owner, kind.start + WHOLE_SITE) for kind in _SETS]
        self._key: Callable[[_Kind, str], RecordKey] = lru_cache(16384)(
            lambda kind, trait: RecordKey(site, kind.owner, kind.start + trait)
        )

    def is_due(self, now: float) -> bool:
        """The counts share one time, so where mail of many days is replayed they must be saved on the way."""
        if is_due := abs(now - self._due_at) > DAY / 2:
            self._due_at = now
        return is_due and bool(self._good or self._flagged)

    def count(self, traits: Iterable[str], good: bool, now: float) -> None:
        with self._lock:
            self._latest = now
            (self._good if good else self._flagged).update((WHOLE_SITE, *traits))

    def save(self, store: Store) -> None:
        """What the store does not take stays in memory."""
        with self._saving:
            with self._lock:
                good, flagged, now = self._good.copy(), self._flagged.copy(), self._latest
            if (good or flagged) and abs(time.time() - self._chosen_at) > DAY / 2:
                self._choose_set(store.update(Update(reads=self.totals)).records, now)
            for traits in chunks(sorted(good.keys() | flagged.keys()), _SAVED_TOGETHER):
                store.update(Update(self._half_life, [self.record(t, good[t], flagged[t], now) for t in traits]))
                with self._lock:
                    self._good -= Counter({trait: good[trait] for trait in traits})
                    self._flagged -= Counter({trait: flagged[trait] for trait in traits})

    def _choose_set(self, found: _Records, now: float) -> None:
        """The one in recent use, else the one with least to lose. Old mail that is replayed is no jump."""
        self._chosen_at = present = time.time()
        totals = [found.get(key) or Record(key, 0.0, 0.0, now) for key in self.totals]
        for kind, total in zip(_SETS, totals, strict=True):
            if total.key in found and total.time > min(now, present) - _JUMP and not is_future(total.time):
                self._set = kind
                return
        first, second = (total.weight + total.total for total in totals)
        self._set = _SETS[second < first]

    def record(self, trait: str, good: float, flagged: float, now: float) -> Record:
        return Record(RecordKey(self._site, TRAITS, self._set.start + trait), good, flagged * _STORED_FOR_FLAGGED, now)

    def read(
        self, find: Callable[[list[RecordKey]], _Records], traits: Sequence[str], people: Sequence[str]
    ) -> _Records:
        """The site's records tell which kinds of count there are. Those of traits are read only for these."""
        found = find([self._key(kind, WHOLE_SITE) for kind in _kinds(tuple(people))])
        kinds = self._kinds_in(found, people)
        return {**found, **find([self._key(kind, trait) for kind in kinds for trait in traits])} if kinds else found

    def counts(self, records: _Records, traits: Sequence[str], people: Sequence[str], now: float) -> list[Counts]:
        """The site's, and then each trait's."""
        kinds, half_life, found = self._kinds_in(records, people), self._half_life, []
        for trait in (WHOLE_SITE, *traits):
            good: float = self._good.get(trait, 0)
            flagged: float = self._flagged.get(trait, 0)
            shared = private = reporters = 0.0
            is_own = False
            for kind in kinds:
                if (record := records.get(self._key(kind, trait))) is None:
                    continue
                left = fade(now - record.time, half_life)
                weight, total = record.weight * left, record.total * left
                if kind in _SETS:
                    good, flagged = good + weight, flagged + total / _STORED_FOR_FLAGGED
                elif kind is _GOOD:
                    good += weight
                elif kind is _REPORTED:
                    shared, reporters = shared + weight, reporters + record.total
                elif kind is _OLD_REPORTS:
                    shared, reporters = shared + total, reporters + weight
                else:
                    is_own, private = True, private + weight * kind.start.startswith(_PRIVATE)
            lone = shared if reporters <= 1 and not is_own else 0.0
            found.append(Counts(max(good, 0.0), max(flagged, 0.0), max(shared + private, 0.0), lone))
        return found

    def _kinds_in(self, records: _Records, people: Sequence[str]) -> list[_Kind]:
        return [kind for kind in _kinds(tuple(people)) if self._key(kind, WHOLE_SITE) in records]


@lru_cache(1024)
def _kinds(people: tuple[str, ...]) -> list[_Kind]:
    """A person's own reports are those that teach only them, those that teach everyone, and those of release 1.2."""
    own = ((REPORTS, _PRIVATE), (REPORTS, "taught:"), (TRAITS, "user:"))
    return [
        *_SETS,
        _GOOD,
        _REPORTED,
        _OLD_REPORTS,
        *(_Kind(owner, f"{start}{who}:") for who in people for owner, start in own),
    ]
