"""What strangers have in common with the site's spam: the counts of traits, and the evidence in them.

For each trait, and for the whole site, there is a weight of good mail and one of spam:

- A delivered message is good mail. One that the scanner flagged, and that stayed flagged, is spam.
- A message that we lifted is neither, so that the model does not teach itself. Nor is a stranger's message that
  only just passed, since much of that is spam which nobody reports.
- A report outweighs many messages, since it is about just the mail that the scanner gets wrong.

A trait's evidence is the logarithm of how much more common it is in spam than in good mail. One that much of the
good mail has too counts for less, so that a flood which copies the look of good mail gains little. The points are
a part of the sum over a message's traits, and their limit grows as the site sees good mail and spam.

One user's taste must not decide other people's mail. So a user's spam reports count in full for their own mail,
but for others only as far as several users have reported a trait. What only one user says adds 2 points at most.

Messages are counted in memory, and saved together, so that none waits for another's commit. Reports are written
at once, with a `lesson` record of what they added.
"""

import math
import threading
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from awl.history import DAY
from awl.policy import Policy
from awl.reading.traits import TRAIT_ID, VOUCHED
from awl.records import LESSON, WHOLE_SITE, Identity, Record, RecordKey, Sum, digest, faded, trait_key
from awl.stores.base import Store, Update, chunks
from awl.verdict import Trait, TraitEvidence

_SAVED_TOGETHER = 200
_NOTE_SIZE, _LESSON_PARTS = 45, 8
_MOST_POINTS, _MOST_FOR_ONE_USER = 7.0, 2.0
_LITTLE = 1.0  # points, which even a new site may give
_ENOUGH_REPORTS = 3
_MOST_NAMED = 3
_ADMIN = "admin"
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


class Lesson(NamedTuple):
    """A report as the traits learn it."""

    spam: bool
    traits: Sequence[str]
    was_good: bool
    """The message was counted as good mail when it was delivered."""


def dispute_of(sender: Identity) -> str:
    """The id of a trait that only spam reports on this sender's flagged mail have."""
    return "S" + digest(*sender)[:7]


class TraitCounts:
    def __init__(self, policy: Policy, tuning: Tuning | None = None) -> None:
        self._site, self._half_life = policy.username, policy.half_life_days * DAY
        self._tuning = tuning or Tuning()
        self._lock = threading.Lock()
        self._good: Counter[str] = Counter()
        self._flagged: Counter[str] = Counter()
        self._latest = self._saved_at = 0.0
        self._shared_keys = lru_cache(8192)(lambda trait: (self._key("mail", trait), self._key("users", trait)))

    def count(self, store: Store, traits: Iterable[str], good: bool, now: float) -> None:
        """One message, in memory. Only where mail of many days is replayed does this write."""
        if abs(now - self._saved_at) > DAY / 2:
            self.save(store)
            self._saved_at = now
        with self._lock:
            self._latest = now
            (self._good if good else self._flagged).update((WHOLE_SITE, *traits))

    def save(self, store: Store) -> None:
        """What the store does not take stays in memory."""
        with self._lock:
            good, flagged, now = self._good.copy(), self._flagged.copy(), self._latest
        for traits in chunks(sorted(good.keys() | flagged.keys()), _SAVED_TOGETHER):
            adds = [Record(self._key("mail", t), good[t], flagged[t] * self._tuning.flagged, now) for t in traits]
            store.update(Update(self._half_life, adds))
            with self._lock:
                for saved, counts in ((good, self._good), (flagged, self._flagged)):
                    for trait in saved.keys() & traits:
                        counts[trait] -= saved[trait]
                        if not counts[trait]:
                            del counts[trait]
        self._saved_at = now

    def keys(self, traits: Sequence[Trait], names: Sequence[str]) -> list[RecordKey]:
        """What to read for `evidence`. `names` are those by which the one recipient may have reported."""
        keys = [key for trait in (WHOLE_SITE, *(trait.id for trait in traits)) for key in self._shared_keys(trait)]
        return keys + [self._key("user", _user(name), WHOLE_SITE) for name in names]

    def evidence(
        self, store: Store, records: _Records, traits: Sequence[Trait], names: Sequence[str], now: float
    ) -> Evidence:
        tuning, half_life = self._tuning, self._half_life
        own_reports: defaultdict[str, float] = defaultdict(float)
        for user in (user for user in map(_user, names) if self._key("user", user, WHOLE_SITE) in records):
            keys = [self._key("user", user, trait.id) for trait in traits if self._shared_keys(trait.id)[1] in records]
            for key, record in store.update(Update(reads=keys)).records.items():
                own_reports[key.name.rpartition(":")[2]] += faded(record, now, half_life).weight

        def weights(trait: str) -> _Weights:
            mail_key, users_key = self._shared_keys(trait)
            mail, lone = faded(records.get(mail_key), now, half_life), 0.0
            spam = mail.total + self._flagged.get(trait, 0) * tuning.flagged
            if users_key in records:
                reporters, reports = faded(records[users_key], now, half_life)
                if trait != WHOLE_SITE:  # two users count for 4 reports at most, and three for 9
                    reports = max(min(reports, reporters**2), own_reports[trait])
                    lone = reports * tuning.report if reporters <= 1 and not own_reports[trait] else 0.0
                spam += reports * tuning.report
            return _Weights(max(mail.weight + self._good.get(trait, 0), 0.0), max(spam, 0.0), lone)

        return _weigh_traits({trait: weights(trait.id) for trait in traits}, weights(WHOLE_SITE), tuning)

    def dispute_keys(self, sender: Identity) -> list[RecordKey]:
        return [self._key(kind, dispute_of(sender)) for kind in ("mail", "users")]

    def is_disputed(self, sender: Identity, records: Mapping[RecordKey, Record], now: float) -> bool:
        """Until the reports are as old as the half-life."""
        admins, users = (faded(records.get(key), now, self._half_life) for key in self.dispute_keys(sender))
        return admins.total / self._tuning.report + users.total > 0.5

    def teach(self, store: Store, message: str, by: str | None, lesson: Lesson, now: float) -> None:
        """Doing it twice changes nothing. Take a contrary lesson back first."""
        weight = self._tuning.report
        good = -float(lesson.was_good) if lesson.spam else weight
        self._change(store, self._lesson_keys(message, by), lesson.traits, Sum(good, weight * lesson.spam), now)

    def take_back(self, store: Store, message: str, by: str | None, traits: Sequence[str] = ()) -> None:
        """`traits` are the message's, for a store that keeps no notes."""
        keys = self._lesson_keys(message, by)
        if found := store.find_records(keys):
            noted = TRAIT_ID.findall("".join(found[key].note for key in keys if key in found))
            self._change(store, keys, noted or traits, None, 0.0)

    def _change(self, store: Store, parts: list[RecordKey], traits: Sequence[str], new: Sum | None, now: float) -> None:
        """Add a lesson, or with None take it back, in one transaction."""
        user, ids = parts[0].name.split(":")[1], [WHOLE_SITE, *dict.fromkeys(traits)]
        keys = {t: (self._key("mail", t), self._key("users", t), self._key("user", user, t)) for t in ids}

        def change(found: Mapping[RecordKey, Record]) -> dict[RecordKey, Record | None]:
            old = found.get(parts[0])
            changed: dict[RecordKey, Record | None]
            if new is not None and old is None:
                text = "".join(ids[1:])
                notes = [text[start : start + _NOTE_SIZE] for start in range(0, len(text) or 1, _NOTE_SIZE)]
                changed = {key: new.at(key, now, note) for key, note in zip(parts, notes, strict=False)}
                added, sign, when = new, 1, now
            elif new is None and old is not None:
                changed = {key: None for key in parts if key in found}
                added, sign, when = Sum(old.weight, old.total), -1, old.time
            else:
                return {}
            is_users_spam = user != _ADMIN and added.total > 0
            for mail, users, own in keys.values():
                more = Sum(added.weight, 0.0 if is_users_spam else added.total) * sign
                if sign > 0 or mail in found or more.weight > 0:
                    changed[mail] = self._plus(found.get(mail), more.at(mail, when))
                if is_users_spam and (sign > 0 or own in found):
                    changed |= self._with_report(found.get(users), found.get(own), users, Record(own, sign, 0.0, when))
            return changed

        store.change([*parts, *(key for three in keys.values() for key in three)], change)

    def _with_report(
        self, users: Record | None, old: Record | None, users_key: RecordKey, report: Record
    ) -> dict[RecordKey, Record | None]:
        """A trait's users count each reporter once, as of their latest report."""
        new = self._plus(old, report)
        users = self._plus(users, Record(users_key, 0.0, report.weight, report.time))
        for own, sign in ((old, -1.0), (new, 1.0)):
            users = self._plus(users, Record(users_key, sign, 0.0, own.time)) if own else users
        return {report.key: new, users_key: users if users and users.total > 0 else None}

    def _plus(self, record: Record | None, more: Record) -> Record | None:
        """None if nothing is left."""
        total = record.plus(more, self._half_life) if record else more
        return total if abs(total.weight) + abs(total.total) > 1e-6 else None

    def _lesson_keys(self, message: str, by: str | None) -> list[RecordKey]:
        user = _ADMIN if by is None else _user(by)
        return [self._key(f"{LESSON}{user}", message, str(part)) for part in range(_LESSON_PARTS)]

    def _key(self, *parts: str) -> RecordKey:
        return trait_key(self._site, *parts)


def _user(name: str) -> str:
    return digest(name)[:12]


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
