"""Stands in for the people who report wrong verdicts during a trial."""

import heapq
import time

from awl.judge import Scorer
from awl.reading.facts import Facts
from awl.stores.base import Store
from awl_milter.saved.mail import known_arrival


class Reporters:
    """They look at every `every`th message, `hours` after it arrived. Make them before any mail is read."""

    def __init__(self, scorer: Scorer, every: int, hours: float = 0.0) -> None:
        self._scorer, self._every, self._delay = scorer, every, hours * 3600
        self._started = time.time()
        self._now = 0.0
        self._waiting: list[tuple[float, int, Facts, bool]] = []
        self.made = 0
        self.late = 0
        """How many were not yet due when the mail ended."""

    def before(self, facts: Facts, store: Store) -> None:
        """Make the reports that are due when this message arrives. One without a date takes the last one's."""
        if self._delay:
            self._now = known_arrival(facts, self._started) or self._now
            self.made += self._hand_in(self._now, store)

    def misfiled(self, number: int, facts: Facts, spam: bool, store: Store) -> None:
        if number % self._every or facts.sender is None:
            return
        if self._delay:
            heapq.heappush(self._waiting, ((self._now or facts.time) + self._delay, number, facts, spam))
        else:
            self._scorer.report(facts, spam, store)
            self.made += 1

    def finish(self, store: Store) -> None:
        """A store that is kept gets the rest too, as far as they are due today."""
        self.late = len(self._waiting)
        self._hand_in(time.time(), store)

    def _hand_in(self, now: float, store: Store) -> int:
        count = 0
        while self._waiting and self._waiting[0][0] <= now:
            due, _, facts, spam = heapq.heappop(self._waiting)
            self._scorer.report(facts._replace(time=due), spam, store)
            count += 1
        return count
