"""Stands in for the people who report wrong verdicts during a trial."""

import heapq
import random
import time

from awl.judge import Scorer
from awl.reading.facts import Facts
from awl.stores.base import Store
from awl_milter.saved.mail import known_arrival


class Reporters:
    """They look at every `every`th message, `hours` after it arrived. Make them before any mail is read.

    With `users`, each message goes to one of so many, who reports it. Otherwise the reports are the admin's.
    With `junk_every`, good mail in Junk is counted apart, and one in so many is reported.
    """

    def __init__(
        self, scorer: Scorer, every: int, hours: float = 0.0, users: int | None = None, junk_every: int | None = None
    ) -> None:
        self._scorer, self._every, self._delay = scorer, every, hours * 3600
        self._users, self._junk_every, self._junked = users, junk_every, 0
        self._chance = random.Random(1)
        self._started = time.time()
        self._now = 0.0
        self._waiting: list[tuple[float, int, Facts, bool]] = []
        self.made = 0
        self.late = 0
        """How many were not yet due when the mail ended."""

    def before(self, facts: Facts, store: Store) -> Facts:
        """Make the reports that are due when this message arrives, and give it its user.

        A message without a date takes the last one's.
        """
        if self._delay:
            self._now = known_arrival(facts, self._started) or self._now
            self.made += self._hand_in(self._now, store)
        if self._users is None:
            return facts
        return facts._replace(recipients=[f"user{self._chance.randrange(self._users)}@trial.invalid"])

    def misfiled(self, number: int, facts: Facts, spam: bool, store: Store) -> None:
        """`facts` are those of the delivered copy."""
        self._junked += not spam
        is_passed_over = self._junked % self._junk_every if self._junk_every and not spam else number % self._every
        if is_passed_over or facts.sender is None:
            return
        if self._delay:
            heapq.heappush(self._waiting, ((self._now or facts.time) + self._delay, number, facts, spam))
        else:
            self._report(facts, spam, store)
            self.made += 1

    def finish(self, store: Store) -> None:
        """A store that is kept gets the rest too, as far as they are due today."""
        self.late = len(self._waiting)
        self._hand_in(time.time(), store)

    def _hand_in(self, now: float, store: Store) -> int:
        count = 0
        while self._waiting and self._waiting[0][0] <= now:
            due, _, facts, spam = heapq.heappop(self._waiting)
            self._report(facts._replace(time=due), spam, store)
            count += 1
        return count

    def _report(self, facts: Facts, spam: bool, store: Store) -> None:
        if self._users is None:
            self._scorer.report_by_admin(facts, spam, store)
        else:
            self._scorer.report_by_user(facts, spam, store, facts.recipients[0])
