"""Users' reports, the same under both models. docs/reports.rst is the manual.

A report decides the reporter's own mail from that sender. For everyone else each user counts once,
however many messages they report, and is worth one point, until three agree: then it is as if each
recipient had reported. Entries are never touched, so a report can be taken back without a trace.

For each sender, in the site's list, there are three kinds of record:

vote     One user's report on one message. Its total is 1 for spam and -1 for ham; its weight is 0 once
         the opposite report has withdrawn it.
stance   One user's votes. Its total counts those of the latest kind, with that sign; its weight the others.
crowd    The users' stances as they fade, each 1 or -1: the sum of their sizes, and their sum.
"""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from math import copysign
from typing import NamedTuple

from awl.history import DAY, Record, RecordKey, escape, fade, fit, record_key
from awl.key import fold_address, spellings
from awl.policy import Policy
from awl.reading.facts import Facts, digest, mailbox
from awl.stores.base import Store
from awl.verdict import Reports, Sender, Verdict

_AGREED = 2.0  # more than this many users, so three at least
_SPAM_LIFT, _SPAM_MARGIN = 20.0, 1.0  # by how much at most, and to how far over the threshold
_HAM_RELIEF, _HAM_MARGIN = 5.0, 3.0  # how far below the scanner's score at most, and below the threshold
_MOST_RECIPIENTS = 10


class Vote(NamedTuple):
    """A user's report that stands."""

    by: str
    spam: bool
    time: float
    place: str
    key: RecordKey


def reporter(name: str, policy: Policy) -> str:
    """One name for a user, with or without a tag and in any spelling. It may be a login without a domain."""
    return _reporter(name, policy.recipient_delimiter)


def _reporter(name: str, delimiters: str) -> str:
    name = mailbox(fold_address(name), delimiters + "+")
    return fit(escape(spellings(name)[-1] if "@" in name and not name.isascii() else name), 70)


def keys(facts: Facts, policy: Policy) -> list[RecordKey]:
    """The records that bear on a message: the crowd, and then two stances for each recipient."""
    if (sender := facts.sender) is None:
        return []
    recipients = tuple(facts.recipients) if len(facts.recipients) <= _MOST_RECIPIENTS else ()
    names = _names if sum(map(len, recipients)) < 300 else _names.__wrapped__
    return [
        record_key(policy.username, sender.slot.address, name)
        for name in names(sender.place, recipients, policy.recipient_delimiter)
    ]


@lru_cache(2048)
def _names(place: str, recipients: tuple[str, ...], delimiters: str) -> tuple[str, ...]:
    place = digest(place)[:12]
    names = [f"crowd:{place}"]
    for recipient in recipients:
        name = _reporter(recipient, delimiters)
        names += (f"stance:{place}:{name}", f"stance:{place}:{name.rpartition('@')[0] or name}")
    return tuple(names)


def apply(verdict: Verdict, found: list[Record | None], now: float, policy: Policy) -> Verdict:
    """The verdict with the reports' share. `found` is what the store holds under `keys`.

    The model may have left a share for reports on the sender's neighbours, which is limited here with the rest.
    """
    if not (any(found) or verdict.reports) or verdict.score is None or verdict.adjusted is None:
        return verdict
    half_life = policy.half_life_days * DAY
    crowd, spam, ham = found[0], 0.0, 0.0
    if crowd is not None:
        kept = fade(now - crowd.time, half_life) / 2
        spam, ham = (max(crowd.weight + sign * crowd.total, 0.0) * kept for sign in (1, -1))
    # A message has one header, so its recipients must all be of one mind.
    stances = [full or login for full, login in zip(found[1::2], found[2::2], strict=True)]
    views = [copysign(fade(now - stance.time, half_life), stance.total) if stance else 0.0 for stance in stances]
    own = bool(views) and (min(views) > 0 or max(views) < 0)

    score, adjusted, required, neighbours = verdict.score, verdict.adjusted, verdict.required, 0.0
    if own or (max(spam, ham) > _AGREED + 1e-6 and abs(spam - ham) > min(spam, ham)):
        strength = min(views, key=abs) if own else copysign(min(max(spam, ham) / 3, 1.0), spam - ham)
        if strength > 0:
            delta = max(min(_SPAM_LIFT * strength, required + _SPAM_MARGIN - adjusted), 0.0)
        else:  # it does not add to what history took off, nor undo an admin's block
            goal = max(score + _HAM_RELIEF * strength, required - _HAM_MARGIN, adjusted + 2 * _HAM_RELIEF * strength)
            delta = min(goal - adjusted, 0.0)
    else:
        neighbours = verdict.reports.network if verdict.reports else 0.0
        delta = min(max(spam - ham + neighbours, -_AGREED), _AGREED)
        delta = max(delta, min(score - _HAM_RELIEF - adjusted, 0.0))
    return verdict._replace(delta=(verdict.delta or 0.0) + delta, reports=Reports(delta, own, spam, ham, neighbours))


def cast(store: Store, policy: Policy, sender: Sender, message: str, by: str, spam: bool | None, now: float) -> str:
    """Report a message, or with None take the report back. Doing the same twice changes nothing."""
    place = sender.place
    name = f"vote:{digest(place)[:12]}:{message}:{reporter(by, policy)}"
    return _change(store, policy, record_key(policy.username, sender.slot.address, name), spam, now, fit(place, 45))


def take_back(store: Store, policy: Policy, vote: Vote) -> None:
    _change(store, policy, vote.key, None, vote.time)


def votes(store: Store, of: tuple[str, str] | None = None) -> Iterator[Vote]:
    """Those on one list's address, or all."""
    for record in store.records(of and record_key(*of, "")[:2]):
        if record.key.name.startswith("vote:") and record.weight:
            yield Vote(record.key.name.split(":", 3)[3], record.total > 0, record.time, record.note, record.key)


def _change(store: Store, policy: Policy, key: RecordKey, spam: bool | None, now: float, note: str = "") -> str:
    _, place, _, by = key.name.split(":", 3)
    stance_key, crowd_key = key._replace(name=f"stance:{place}:{by}"), key._replace(name=f"crowd:{place}")
    sign, outcome = 1.0 if spam else -1.0, ""

    def change(found: Mapping[RecordKey, Record]) -> dict[RecordKey, Record | None]:
        nonlocal outcome
        vote, old = found.get(key), found.get(stance_key)
        new_vote = None if spam is None else Record(key, 1.0, sign, now, note)
        if vote and vote.weight and not (new_vote and vote.total == sign):
            # What withdrew it is remembered, since a report may be handed in twice.
            outcome, new = "withdrawn", _with(old, stance_key, vote.total, -1, now)
            new_vote = new_vote and new_vote._replace(weight=0.0)
        elif new_vote is None:
            outcome = "absent"
            return {key: None}
        elif vote and vote.total == sign:
            outcome = "repeated" if vote.weight else "absent"
            return {}
        else:
            outcome, new = "new", _with(old, stance_key, sign, 1, now)
        crowd = found.get(crowd_key, Record(crowd_key, 0.0, 0.0, old.time if old else now))
        half_life = policy.half_life_days * DAY
        if old:
            crowd = crowd.without(Record(crowd_key, 1.0, copysign(1, old.total), old.time), half_life)
        if new:
            crowd = crowd.plus(Record(crowd_key, 1.0, copysign(1, new.total), new.time), half_life)
        return {key: new_vote, stance_key: new, crowd_key: crowd if crowd.weight > 1e-6 else None}

    store.change([key, stance_key, crowd_key], change)
    return outcome


def _with(stance: Record | None, key: RecordKey, sign: float, more: int, now: float) -> Record | None:
    """The stance with one vote more, which is then the latest, or one less."""
    side = copysign(1, stance.total) if stance else sign
    counts = {side: abs(stance.total) if stance else 0.0, -side: stance.weight if stance else 0.0}
    counts[sign] = max(counts[sign] + more, 0)
    side = sign if more > 0 else side if counts[side] else -side
    when = now if more > 0 or stance is None else stance.time
    return Record(key, counts[-side], side * counts[side], when) if counts[side] else None
