"""Keeps the counts behind `stats` and `list`, and saves those of traits. A message only adds to memory.

A thread writes, past the gate, so that its failure fails no message. What cannot be written waits for
the next time. If a write was made but its answer lost, those counts are written twice.
"""

import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Sequence

from awl.history import DAY
from awl.judge import Scorer
from awl.reading.facts import Facts
from awl.stores.base import Store
from awl.stores.errors import StoreError
from awl.verdict import Trait, Verdict
from awl_milter.daemon.logs import Log
from awl_milter.stats.glossary import Glossary
from awl_milter.stats.journal import MOST_A_DAY, Change, Journal
from awl_milter.stats.ledger import Ledger
from awl_milter.stats.tally import Tally, change_of
from awl_milter.text import plural

_WRITE_EVERY, _TOGETHER = 5.0, 100
_TRIM_WORDS_EVERY, _MOST_NEW_WORDS = 300.0, 200


class Counting:
    def __init__(
        self,
        loaded: Callable[[], tuple[Store | None, Scorer]],
        log: Log,
        internal_error: Callable[[str, Exception], None],
    ) -> None:
        """`loaded` gives the store, unless it is down, and the scorer."""
        self._loaded, self._log, self._internal_error = loaded, log, internal_error
        self._new, self._unwritten = Tally(), Tally()
        self._counting, self._written = threading.Lock(), threading.Condition()
        self._fresh: deque[tuple[float, Verdict, str, bool, float]] = deque()
        self._changes: deque[Change] = deque(maxlen=MOST_A_DAY)
        self._spam_traits: deque[Sequence[Trait]] = deque(maxlen=_TOGETHER)
        self._noted: set[Trait] = set()
        self._trim_words_at = 0.0
        self._wanted = threading.Event()
        self._begun = self._ended = 0
        threading.Thread(target=self._watch, name="counts", daemon=True).start()

    def count(self, facts: Facts, verdict: Verdict, queue_id: str, logged_in: bool, status: str, action: str) -> None:
        self._fresh.append((time.time(), verdict, queue_id, logged_in, facts.usual_threshold))
        if verdict.is_change:
            self._changes.append(change_of(facts, verdict, queue_id, status, action))
        if facts.traits and verdict.spam:
            self._spam_traits.append(facts.traits)
        if len(self._fresh) >= _TOGETHER:
            with self._counting:
                self._count_fresh()

    def _count_fresh(self) -> None:
        """Many at once cost far less than each alone, with the processor's cache gone cold."""
        while self._fresh:
            self._new.count(*self._fresh.popleft())

    def write(self, wait: float) -> None:
        """Have all that is counted so far written, waiting so many seconds at most."""
        with self._written:
            begun = self._begun
            self._wanted.set()
            self._written.wait_for(lambda: self._ended > begun, wait)

    def close(self, wait: float) -> None:
        self.write(wait)
        if lost := len(self._fresh) + self._new.messages + self._unwritten.messages:
            self._log.warning(
                f"the store did not take the counts of {plural(lost, 'message')}, so stats will lack them"
            )

    def _watch(self) -> None:
        while True:
            self._wanted.wait(_WRITE_EVERY)
            with self._written:
                self._wanted.clear()
                self._begun += 1
            try:
                self._write()
            except StoreError as error:
                self._log.rarely("counts", f"the counts for stats wait, since the store failed: {error}")
            except Exception as error:
                self._internal_error("counts", error)
            with self._written:
                self._ended += 1
                self._written.notify_all()

    def _write(self) -> None:
        with self._counting:
            self._count_fresh()
            new, self._new = self._new, Tally()
        self._unwritten.absorb(new)
        store, scorer = self._loaded()
        if store is not None:
            scorer.save_counts(store)
        if store is not None and not store.can_walk:
            self._unwritten = Tally()
        elif store is not None and (self._unwritten.messages or self._changes):
            ledger = Ledger(store, scorer.policy.username)
            changed_days = self._unwritten.write(ledger)
            self._unwritten = Tally()
            ledger.trim(time.time(), changed_days)
            self._write_changes(Journal(store, scorer.policy.username))
            self._write_words(Glossary(store, scorer.policy.username))

    def _write_changes(self, journal: Journal) -> None:
        changes = [self._changes.popleft() for _ in range(len(self._changes))]
        try:
            journal.add(changes)
        except StoreError:
            self._changes.extend(changes)
            raise
        journal.trim(time.time(), {int(change.time // DAY) for change in changes})

    def _write_words(self, glossary: Glossary) -> None:
        """Each trait is noted once between two trims."""
        if not self._spam_traits:
            return
        seen = Counter(trait for _ in range(len(self._spam_traits)) for trait in self._spam_traits.popleft())
        if (now := time.time()) >= self._trim_words_at:
            glossary.trim(now)
            self._noted, self._trim_words_at = set(), now + _TRIM_WORDS_EVERY
        new = [trait for trait, _ in seen.most_common() if trait not in self._noted][:_MOST_NEW_WORDS]
        glossary.add(new, now)
        self._noted.update(new)
