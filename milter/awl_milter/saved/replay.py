"""Judges saved mail in order, as the milter would have, and stands in for the people who report mistakes."""

import heapq
import os
import random
import time
from collections.abc import Iterable, Iterator

from awl.judge import Scorer
from awl.models.warming import WarmStart
from awl.policy import Policy
from awl.reading.facts import Facts
from awl.stores.base import Store, chunks
from awl.verdict import Verdict
from awl_milter.errors import ConfigError
from awl_milter.saved.evaluation import Evaluation, labelled, read_labels
from awl_milter.saved.learned import LearnedMail
from awl_milter.saved.mail import SavedMail, known_arrival
from awl_milter.saved.mailboxes import Stored, read_stored
from awl_milter.terminal import with_progress


class Reporters:
    """They look at every `every`th message, `hours` after it arrived. Make them before any mail is read.

    With `users`, each message goes to one of so many, who reports it. Otherwise the reports are the admin's.
    With `junk_every`, good mail in Junk is counted apart, and one in so many is reported.
    With `in_mailboxes`, each message has its user already, and one without a score is learned as in a warm start.
    """

    def __init__(
        self,
        scorer: Scorer,
        every: int,
        hours: float = 0.0,
        users: int | None = None,
        junk_every: int | None = None,
        in_mailboxes: bool = False,
    ) -> None:
        self._scorer, self._every, self._delay = scorer, every, hours * 3600
        self._users, self._junk_every, self._junked = users, junk_every, 0
        self._chance = random.Random(1)
        self._started = time.time()
        self._now = 0.0
        self._warming = WarmStart(scorer.policy, self._started) if in_mailboxes else None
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

    def unscored(self, facts: Facts, spam: bool, store: Store) -> None:
        if self._warming:
            self._warming.learn(facts, facts.recipients[0], spam, store)
            self._warming.save_counts(store)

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
        if self._users is None and self._warming is None:
            self._scorer.report_by_admin(facts, spam, store)
        else:
            self._scorer.report_by_user(facts, spam, store, facts.recipients[0])


_BATCH = 500  # messages a commit: few enough that a running milter hardly waits
_Case = tuple[str, Facts, bool | None]


def from_paths(saved: SavedMail, paths: tuple[str, ...], labels: str | None) -> Iterable[_Case]:
    if labels is None:
        return ((source, facts, None) for source, facts in saved.read(paths))
    known = read_labels(labels)
    if all(os.path.isfile(path) or os.path.isdir(path) for path in paths):
        # Unlike a pipe these can be read twice, so a miscount is found before anything is learned.
        count = saved.count(paths)
        if count != len(known):
            raise ConfigError(f"{labels} has {len(known)} labels, but there are {count} messages")
    return ((*message, label) for message, label in labelled(saved.read(paths), known, labels))


def from_folders(saved: SavedMail, ham: tuple[str, ...], spam: tuple[str, ...]) -> Iterable[_Case]:
    cases = [(*message, False) for message in saved.read(ham, apart=spam)]
    cases += [(*message, True) for message in saved.read(spam, apart=ham)]
    return sorted(cases, key=lambda case: case[1].time)


def from_mailboxes(mail: Iterable[Stored], policy: Policy, since: float) -> Iterable[_Case]:
    """Without the verdicts that the milter gave them then."""
    read = read_stored(mail, policy, since)
    cases = [(stored.source, facts._replace(judged=None), stored.in_junk) for stored, facts in read]
    return sorted(cases, key=lambda case: case[1].time)


def judged(
    cases: Iterable[_Case],
    scorer: Scorer,
    store: Store,
    evaluation: Evaluation | None,
    reporters: Reporters | None,
    learned: LearnedMail,
) -> Iterator[list[tuple[str, Verdict]]]:
    """The verdicts, a committed batch at a time."""
    for batch in chunks(enumerate(with_progress(cases, "messages"), 1), _BATCH):
        for _, (_, facts, label) in batch:
            if label is not None:
                learned.look(facts, store)
        results = []
        with store.batch():
            for number, (source, read, label) in batch:
                facts = reporters.before(read, store) if reporters else read
                verdict = scorer.decide(facts, store)
                results.append((source, verdict))
                if evaluation is None or label is None:
                    continue
                is_wrong = evaluation.count(source, verdict, label)
                if reporters and verdict.score is None:
                    reporters.unscored(facts, label, store)
                if reporters and is_wrong:
                    reporters.misfiled(number, facts._replace(judged=verdict), label, store)
            scorer.save_counts(store)
        yield results
    if evaluation and reporters:
        reporters.finish(store)
        evaluation.reports, evaluation.late_reports = reporters.made, reporters.late
