"""What strangers have in common with the site's spam: the counts of traits, and the evidence in them.

For each trait, and for the whole site, there is a weight of good mail and one of spam:

- A delivered message is good mail. One that the scanner flagged, and that stayed flagged, is spam.
- A message that we lifted is neither, so that the model does not teach itself. Nor is a stranger's message that
  only just passed, since much of that is spam which nobody reports.
- A report outweighs many messages, since it is about just the mail that the scanner gets wrong.

A trait's evidence is the logarithm of how much more common it is in spam than in good mail. One that much of the
good mail has too counts for less, so that a flood which copies the look of good mail gains little. The points are
a part of the sum over a message's traits, and their limit grows as the site sees good mail and spam.

One user's taste must not decide other people's mail. So what only one user says of a trait adds 2 points at most for
others, and reporting.py limits how much one user teaches.

Messages are counted in memory, and saved together, so that none waits for another's commit. What reports teach is
in their tallies.
"""

import math
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from awl.history import DAY
from awl.policy import Policy
from awl.reading.traits import VOUCHED
from awl.records import REPORTS, WHOLE_SITE, Record, RecordKey, faded, record_key, trait_key
from awl.stores.base import chunks
from awl.verdict import Trait, TraitEvidence

_SAVED_TOGETHER = 200
_MOST_POINTS, _MOST_FOR_ONE_USER = 7.0, 2.0
_LITTLE = 1.0  # points, which even a new site may give
_ENOUGH_REPORTS = 3
_MOST_NAMED = 3
_Records = Mapping[RecordKey, Record]


@dataclass(frozen=True)
class Tuning:
    """`./run bench tuning` checks these against their neighbours."""

    flagged: float = 2.0
    """The weight of a message that the scanner flagged."""
    report: float = 48.0
    smoothing: float = 4.0
    """Each trait starts with this much weight, in the proportions of the whole site."""
    gain: float = 0.25
    """Points for each unit of evidence."""
    discount: float = 1.0
    """A trait that all good mail has would count for 1 / (1 + discount)."""
    enough_good_mail: float = 150.0


class _Weights(NamedTuple):
    good: float
    spam: float
    """For this recipient."""
    lone: float
    """The part of `spam` that rests on the word of one other user."""


class Evidence(NamedTuple):
    points: float
    has_clean_domain: bool
    """Its domain vouches for the message, and has no spam against it."""
    strongest: tuple[TraitEvidence, ...] = ()


class _Keys(NamedTuple):
    """Where the counts of one trait are."""

    mail: RecordKey
    reported: RecordKey
    good: RecordKey
    old_reports: RecordKey
    """Users' reports in release 1.2."""


class TraitCounts:
    """`names` are always the people who may have reported for a message's one recipient."""

    def __init__(self, policy: Policy, tuning: Tuning | None = None) -> None:
        self._site, self._half_life = policy.username, policy.half_life_days * DAY
        self._tuning = tuning or Tuning()
        self._lock, self._saving = threading.Lock(), threading.Lock()
        self._good: Counter[str] = Counter()
        self._flagged: Counter[str] = Counter()
        self._latest = self._due_at = 0.0
        self._keys = lru_cache(8192)(self._keys_of)

    def is_due(self, now: float) -> bool:
        """The counts share one time, so where mail of many days is replayed they must be saved on the way."""
        if is_due := abs(now - self._due_at) > DAY / 2:
            self._due_at = now
        return is_due and bool(self._good or self._flagged)

    def count(self, traits: Iterable[str], good: bool, now: float) -> None:
        with self._lock:
            self._latest = now
            (self._good if good else self._flagged).update((WHOLE_SITE, *traits))

    def save(self, add: Callable[[list[Record]], object]) -> None:
        """What `add` does not take stays in memory."""
        with self._saving:
            with self._lock:
                good, flagged, now = self._good.copy(), self._flagged.copy(), self._latest
            for traits in chunks(sorted(good.keys() | flagged.keys()), _SAVED_TOGETHER):
                add([Record(self._keys(t).mail, good[t], flagged[t] * self._tuning.flagged, now) for t in traits])
                with self._lock:
                    self._good -= Counter({trait: good[trait] for trait in traits})
                    self._flagged -= Counter({trait: flagged[trait] for trait in traits})

    def site_keys(self, names: Sequence[str]) -> list[RecordKey]:
        """Every message reads these. They tell which kinds of counts there are to read for a stranger."""
        return [*self._keys(WHOLE_SITE), *self._own_keys(names, WHOLE_SITE)]

    def keys(self, traits: Sequence[Trait], names: Sequence[str], found: _Records) -> list[RecordKey]:
        """What to read for `evidence`."""
        kinds = [key for key in self.site_keys(names) if key in found]
        starts = [(key.user, key.owner, key.name.removesuffix(WHOLE_SITE)) for key in kinds]
        return kinds + [RecordKey(user, owner, start + trait.id) for user, owner, start in starts for trait in traits]

    def evidence(self, records: _Records, traits: Sequence[Trait], names: Sequence[str], now: float) -> Evidence:
        tuning, half_life = self._tuning, self._half_life
        names = [name for name in names if any(key in records for key in self._own_keys([name], WHOLE_SITE))]

        def weights(trait: str) -> _Weights:
            keys = self._keys(trait)
            mail, reported, good, (old_reporters, old_reports) = (faded(records.get(k), now, half_life) for k in keys)
            own = [faded(records.get(key), now, half_life).weight for key in self._own_keys(names, trait)]
            reports = reported.weight + old_reports
            reporters = old_reporters + (records[keys.reported].total if keys.reported in records else 0)
            is_lone = trait != WHOLE_SITE and reporters <= 1 and not any(own)
            private = sum(own[::3])
            spam = mail.total + self._flagged.get(trait, 0) * tuning.flagged + (reports + private) * tuning.report
            good_mail = mail.weight + good.weight + self._good.get(trait, 0)
            return _Weights(max(good_mail, 0.0), max(spam, 0.0), reports * tuning.report if is_lone else 0.0)

        return _weigh_traits({trait: weights(trait.id) for trait in traits}, weights(WHOLE_SITE), tuning)

    def _keys_of(self, trait: str) -> _Keys:
        reported, good = (record_key(self._site, REPORTS, f"{kind}:{trait}") for kind in ("spam-with", "good-with"))
        return _Keys(trait_key(self._site, "mail", trait), reported, good, trait_key(self._site, "users", trait))

    def _own_keys(self, names: Sequence[str], trait: str) -> list[RecordKey]:
        """For each name: the reports that teach only them, those that teach everyone, and those of release 1.2."""
        keys = []
        for name in names:
            keys += [record_key(self._site, REPORTS, f"{kind}:{name}:{trait}") for kind in ("private", "taught")]
            keys.append(trait_key(self._site, "user", name, trait))
        return keys


def _weigh_traits(weights: Mapping[Trait, _Weights], site: _Weights, tuning: Tuning) -> Evidence:
    has_clean_domain = any(trait.id[0] in VOUCHED and of.spam - of.lone < 0.5 for trait, of in weights.items())
    if site.good < 1 or site.spam < 0.5:
        return Evidence(0.0, has_clean_domain)
    prior = tuning.smoothing / (site.good + site.spam)
    experience = min(site.good / tuning.enough_good_mail, site.spam / (_ENOUGH_REPORTS * tuning.report), 1)

    def points_for(good: float, spam: float) -> float:
        evidence = math.log((spam / site.spam + prior) / (good / site.good + prior))
        return tuning.gain * (evidence / (1 + tuning.discount * good / site.good) if evidence > 0 else evidence)

    each = {trait: points_for(of.good, of.spam) for trait, of in weights.items()}
    agreed = sum(points_for(of.good, of.spam - of.lone) if of.lone else each[trait] for trait, of in weights.items())
    points = min(sum(each.values()), max(agreed, 0.0) + _MOST_FOR_ONE_USER, max(_MOST_POINTS * experience, _LITTLE))
    strongest = [
        TraitEvidence(trait.words, min(weights[trait].spam / site.spam, 1), min(weights[trait].good / site.good, 1))
        for trait in sorted(each, key=each.__getitem__, reverse=points > 0)[: _MOST_NAMED if points > 0 else 1]
        if each[trait] * points > 0
    ]
    return Evidence(points, has_clean_domain, tuple(strongest))
