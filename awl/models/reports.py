"""Users' reports. docs/reports.rst is the manual, and records.py lists the records.

A report decides the reporter's own mail from that sender, and that of the address at which the message arrived.
For everyone else each user counts once, however many messages they report. When three agree, it is as if each
recipient had reported. Fewer are worth a point each. The reputation model also weighs them against the sender's
readers: those who agree must be a third of them, and the points shrink with their share.

Entries are never touched, so a report can be taken back without a trace.
"""

from collections.abc import Iterator, Mapping, Sequence
from math import copysign
from typing import NamedTuple

from awl.history import DAY
from awl.key import fold_address, mailbox, spellings
from awl.policy import Policy
from awl.reading.facts import Facts
from awl.records import VOTE, Identity, Record, RecordKey, digest, escape, fade, faded, fit, record_key
from awl.stores.base import Store
from awl.verdict import Authentication, Reports, Verdict

_AGREED = 2.0  # more than this many users, so three at least
_READERS_A_REPORTER = 3.0
_SPAM_LIFT, _SPAM_MARGIN = 20.0, 1.0  # by how much at most, and to how far over the threshold
_HAM_RELIEF, _HAM_MARGIN = 5.0, 3.0  # how far below the scanner's score at most, and below the threshold
_OWN_RELIEF = {Authentication.PASS: 10.0, Authentication.NONE: _HAM_RELIEF, Authentication.FAIL: 0.0}
_MOST_RECIPIENTS = 10
FLAGGED, UNSEEN = "flagged", "unseen"
"""These mark the identities for spam reports on flagged messages, and for reports on mail that we never judged."""


class Vote(NamedTuple):
    """A user's report on one message."""

    by: str
    spam: bool
    time: float
    place: str
    key: RecordKey
    stands: bool
    """The opposite report has not withdrawn it."""

    @property
    def message(self) -> str:
        return self.key.name.split(":")[2].partition("+")[0]


class Opinions(NamedTuple):
    """What users say of a sender, as it has faded."""

    own: float
    """The recipients' own reports: up to 1 for spam, down to -1 for ham, and 0 unless all are of one mind."""
    spam: float
    ham: float
    disputed: bool = False
    """A recipient has reported one of its flagged messages as spam."""
    unseen: float = 0.0
    """Of `spam` less `ham`, those who may have made their message up. They count only toward agreement."""


def reporter(name: str, policy: Policy) -> str:
    """One name for a user, with or without a tag and in any spelling. It may be a login without a domain."""
    name = mailbox(fold_address(name), policy.recipient_delimiter + "+")
    return fit(escape(spellings(name)[-1] if "@" in name and not name.isascii() else name), 70)


def names_of(recipient: str, policy: Policy) -> list[str]:
    """Those by which a recipient may have reported: their address, and their login."""
    name = reporter(recipient, policy)
    return [name, name.rpartition("@")[0]] if "@" in name else [name]


def crowd_key(sender: Identity, policy: Policy) -> RecordKey:
    """It is there if anyone has reported the sender. Users agree across their lists, so it is in the site's."""
    return record_key(policy.username, sender.owner, f"crowd:{sender.id}")


def read_opinions(
    store: Store, policy: Policy, facts: Facts, crowds: Mapping[Identity, Record], only_spam: Sequence[Identity] = ()
) -> Opinions:
    """On a sender who has been reported as these identities. Of those in `only_spam`, ham reports do not count."""
    now, half_life = facts.time, policy.half_life_days * DAY
    recipients = facts.recipients if len(facts.recipients) <= _MOST_RECIPIENTS else ()
    keys = [
        {
            _stance_key(crowd.key, name): sender
            for sender, crowd in crowds.items()
            for name in (*names_of(recipient, policy), f"to={_alias(recipient, policy)}")
        }
        for recipient in recipients
    ]
    stances = store.find_records([key for own in keys for key in own]) if keys else {}
    views, disputed = [], False
    for own in keys:
        found = [
            stances[key] for key in own if key in stances and (stances[key].total > 0 or own[key] not in only_spam)
        ]
        disputes = [stance for stance in found if own[stance.key].place.startswith(FLAGGED)]
        latest = max((stance for stance in found if stance not in disputes), key=lambda one: one.time, default=None)
        disputed = disputed or any(now - stance.time < half_life for stance in disputes)
        if latest is None or (latest.total < 0 and any(stance.time > latest.time for stance in disputes)):
            views.append(0.0)
        else:
            views.append(copysign(fade(now - latest.time, half_life), latest.total))

    spam = ham = unseen = 0.0
    for sender, crowd in crowds.items():
        users, net = faded(crowd, now, half_life)
        more_spam, more_ham = (users + net) / 2, 0.0 if sender in only_spam else (users - net) / 2
        if not sender.place.startswith(FLAGGED):
            spam, ham = spam + more_spam, ham + more_ham
        if sender.place.startswith(UNSEEN):
            unseen = more_spam - more_ham
    are_of_one_mind = bool(views) and (min(views) > 0 or max(views) < 0)  # a message has one header
    return Opinions(min(views, key=abs) if are_of_one_mind else 0.0, spam, ham, disputed, unseen)


def weigh_by_number(verdict: Verdict, opinions: Opinions) -> Verdict:
    """The verdict with the reports' share, under `model = awl`."""
    if strength := opinions.own or _agreement(opinions):
        return _with_share(verdict, opinions, _decided(verdict, strength, _HAM_RELIEF))
    return _with_share(verdict, opinions, _points(verdict, opinions, _HAM_RELIEF))


def weigh_against_readers(verdict: Verdict, opinions: Opinions, readers: float, only_own_ham: bool) -> Verdict:
    """The same under the reputation model. A ham report counts for as much as the mail proves its sender.

    With `only_own_ham`, other users' ham reports lower nothing.
    """
    strength, relief = opinions.own, _OWN_RELIEF[verdict.authentication]
    if not strength:
        strength, relief = _agreement(opinions), 0.0 if only_own_ham else min(relief, _HAM_RELIEF)
        if strength > 0 and opinions.spam * _READERS_A_REPORTER < readers:
            strength = 0.0
    if not (strength or opinions.spam or opinions.ham):
        return verdict
    if strength:
        return _with_share(verdict, opinions, _decided(verdict, strength, relief))
    share = min((opinions.spam + opinions.ham) / max(readers, 1.0), 1.0)
    points = share * _points(verdict, opinions, relief)
    if points > 0:  # the same reports have taught the traits
        points = max(points - max(verdict.shared_delta, 0.0), 0.0)
    return _with_share(verdict, opinions, points)


def _points(verdict: Verdict, opinions: Opinions, relief: float) -> float:
    """Of users who do not decide."""
    points = min(max(opinions.spam - opinions.ham - opinions.unseen, -_AGREED), _AGREED)
    return max(points, min(-relief - (verdict.delta or 0.0), 0.0))


def _agreement(opinions: Opinions) -> float:
    """Users agree when they are three or more, and over twice as many as those who say otherwise."""
    fewer, more = sorted((opinions.spam, opinions.ham))
    agree = more > _AGREED + 1e-6 and more > 2 * fewer
    return copysign(min(more / 3, 1.0), opinions.spam - opinions.ham) if agree else 0.0


def _decided(verdict: Verdict, strength: float, relief: float) -> float:
    """A ham report does not add to what history took off, nor undo the admin's block."""
    score, adjusted, required = verdict.score or 0.0, verdict.adjusted or 0.0, verdict.required
    if strength > 0:
        return max(min(_SPAM_LIFT * strength, required + _SPAM_MARGIN - adjusted), 0.0)
    goal = max(score + relief * strength, required - _HAM_MARGIN, adjusted + (relief + _HAM_RELIEF) * strength)
    return min(goal - adjusted, 0.0)


def _with_share(verdict: Verdict, opinions: Opinions, delta: float) -> Verdict:
    users = Reports(delta, bool(opinions.own), opinions.spam, opinions.ham)
    return verdict._replace(delta=(verdict.delta or 0.0) + delta, reports=users)


def vote_key(sender: Identity, message: str, by: str, policy: Policy, arrived_at: str = "") -> RecordKey:
    """`arrived_at` is the message's recipient, where that is proven."""
    name = reporter(by, policy)
    if arrived_at and name not in names_of(arrived_at, policy):
        message += f"+{_alias(arrived_at, policy)}"
    return record_key(policy.username, sender.owner, f"{VOTE}{sender.id}:{message}:{name}")


def as_vote(record: Record) -> Vote:
    by = record.key.name.split(":", 3)[3]
    return Vote(by, record.total > 0, record.time, record.note, record.key, bool(record.weight))


def votes(store: Store, of: tuple[str, str] | None = None) -> Iterator[Vote]:
    """Those on one list's owner, or all."""
    records = store.records(of and record_key(*of, "")[:2])
    return (as_vote(record) for record in records if record.key.name.startswith(VOTE))


def cast(store: Store, policy: Policy, key: RecordKey, spam: bool | None, now: float, place: str = "") -> str:
    """Report a message, or with None take the report back. Doing the same twice changes nothing."""
    _, sender, message, by = key.name.split(":", 3)
    crowd_at, alias = key._replace(name=f"crowd:{sender}"), message.partition("+")[2]
    stance_keys = [_stance_key(crowd_at, name) for name in (by, alias and f"to={alias}") if name]
    sign, outcome, half_life = 1.0 if spam else -1.0, "", policy.half_life_days * DAY

    def change(found: Mapping[RecordKey, Record]) -> dict[RecordKey, Record | None]:
        nonlocal outcome
        vote = found.get(key)
        new_vote = None if spam is None else Record(key, 1.0, sign, now, fit(place, 45))
        if vote and vote.weight and not (new_vote and vote.total == sign):
            # What withdrew it is remembered, since a report may be handed in twice.
            outcome, kind, more = "withdrawn", vote.total, -1
            new_vote = new_vote and new_vote._replace(weight=0.0)
        elif new_vote is None:
            outcome = "absent"
            return {key: None}
        elif vote and vote.total == sign:
            outcome = "repeated" if vote.weight else "absent"
            return {}
        else:
            outcome, kind, more = "new", sign, 1
        stances = {at: _with_vote(found.get(at), at, kind, more, now) for at in stance_keys}
        old, new = found.get(stance_keys[0]), stances[stance_keys[0]]
        crowd = found.get(crowd_at, Record(crowd_at, 0.0, 0.0, old.time if old else now))
        if old:
            crowd = crowd.without(Record(crowd_at, 1.0, copysign(1, old.total), old.time), half_life)
        if new:
            crowd = crowd.plus(Record(crowd_at, 1.0, copysign(1, new.total), new.time), half_life)
        return {key: new_vote, **stances, crowd_at: crowd if crowd.weight > 1e-6 else None}

    store.change([key, *stance_keys, crowd_at], change)
    return outcome


def _with_vote(stance: Record | None, key: RecordKey, sign: float, more: int, now: float) -> Record | None:
    """The stance with one vote more, which is then the latest, or one less."""
    side = copysign(1, stance.total) if stance else sign
    counts = {side: abs(stance.total) if stance else 0.0, -side: stance.weight if stance else 0.0}
    counts[sign] = max(counts[sign] + more, 0)
    side = sign if more > 0 else side if counts[side] else -side
    when = now if more > 0 or stance is None else stance.time
    return Record(key, counts[-side], side * counts[side], when) if counts[side] else None


def _stance_key(crowd: RecordKey, name: str) -> RecordKey:
    return record_key(crowd.user, crowd.owner, f"{crowd.name.replace('crowd', 'stance', 1)}:{name}")


def _alias(recipient: str, policy: Policy) -> str:
    return digest(reporter(recipient, policy))[:6]
