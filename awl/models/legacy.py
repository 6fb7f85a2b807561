"""All that exists only to read what earlier releases stored, and to take their reports back.

Nothing is converted, so an earlier release can run beside this one. Their histories of senders are named as today's,
though 1.0 and 1.1 knew only a network or a signer as the place: `identities.earlier_identities` finds them. Under a
sender's owner, with ID as the digest of its place, they also wrote:

vote:ID:MESSAGE:USER     A user's report. The total is 1 for spam, -1 for ham. The weight is 0 once the opposite report
                         has withdrawn it. The note is the place. `MESSAGE+ALIAS` speaks for that alias too.
stance:ID:USER           A user's latest vote, by the sign of the total. For an alias, USER is `to=ALIAS`.
crowd:ID                 The users who have a stance, and those for spam less those for ham.
reported:address:PLACE   The admin's reports, and those of spam less those of ham.
report:admin:ID:MESSAGE  One of them in 1.2; `report:counted:MESSAGE` in 1.1.
report:reputation:MSG    The same in 1.0, which it added to the messages' own records, as ten scores.
excused:PLACE            A flagged message was reported as ham while the sender's run of them lasted.

Release 1.2 marks a place `flagged,` for a dispute, and `unseen,` for a message that it never judged. Under `!traits`:

users:TRAIT              The users who reported spam with the trait, and their reports.
user:DIGEST:TRAIT        One user's such reports.
lesson:DIGEST:MESSAGE:N  What one report added to those and to `mail:TRAIT`. The notes list its traits.

Releases 1.0 and 1.1 also had owners such as `net=WIDE` and `signer=DOMAIN` for shared records, and `via:` and `told:`
records. Only those of a /24 still count; the rest wait for `expire`.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import partial
from math import copysign, inf
from typing import NamedTuple

from awl.history import DAY
from awl.key import network_base
from awl.models.identities import UNPROVEN, identity, reported_as
from awl.models.reports import tally
from awl.models.reports.row import ADMIN, Kind, Report, names_of, person, reporter
from awl.models.weighing import REPORT_DISTANCE, REPORT_WEIGHT
from awl.policy import Policy
from awl.reading.facts import Facts, message_key
from awl.reading.traits import TRAIT_ID
from awl.records import (
    WHOLE_SITE,
    Identity,
    Record,
    RecordKey,
    Sum,
    digest,
    fade,
    faded,
    record_key,
    trait_key,
    unescape,
)
from awl.stores.base import Store
from awl.verdict import Authentication, Sender

_POINTS_A_POINT, _MOST_POINTS = 0.3, 2.9
_VOTE, _ADMINS, _FLAGGED, _UNSEEN = "vote:", "report:admin:", "flagged", "unseen"
_LESSON_PARTS, _LESSON_WEIGHT = 8, 48.0
_NOTHING = 1e-6
_Records = Mapping[RecordKey, Record]
_Edits = dict[RecordKey, Record | None]


def subnet_keys(sender: Sender) -> list[RecordKey]:
    """The messages from the origin's /24, and the admin's reports on them."""
    if sender.origin_ip is None:
        return []
    owner, subnet = f"net={network_base(sender.origin_ip, 8, 24)}", network_base(sender.origin_ip, 24, 56)
    return [record_key(sender.slot.user, owner, f"{kind}subnet:{subnet}") for kind in ("", "reported:")]


def subnet_points(
    keys: list[RecordKey], records: Mapping[RecordKey, Record], threshold: float, now: float, half_life: float
) -> float:
    """A stranger is raised if the subnet's mail, with the reports, was spam on average."""
    if not any(key in records for key in keys):
        return 0.0
    messages, (reports, net) = (faded(records.get(key), now, half_life) for key in keys)
    history = messages + Sum(reports, threshold * reports + REPORT_DISTANCE * net) * REPORT_WEIGHT
    over = (history.total - threshold * history.weight) / (history.weight + 1)
    return min(max(_POINTS_A_POINT * over, 0.0), _MOST_POINTS)


def origin_only(sender: Sender) -> Identity | None:
    """Release 1.0 knew mail that came by way of another network by its origin alone, which can be forged."""
    return Identity(sender.slot.address, f"ip={sender.slot.base}") if sender.via and not sender.signer else None


def is_by_origin_only(history: Record) -> bool:
    """That holds until the sender is seen to connect from that origin themselves."""
    return history.note[:1] not in ("=", "")


class Vote(NamedTuple):
    """A report that an earlier release stored."""

    by: str
    spam: bool
    stands: bool
    record: Record

    @classmethod
    def of(cls, record: Record) -> "Vote":
        by = record.key.name.split(":", 3)[3] if record.key.name.startswith(_VOTE) else ADMIN
        return cls(by, record.total > 0, bool(record.weight), record)

    def as_row(self) -> Report:
        """For a listing."""
        owner, place = unescape(self.record.key.owner), "" if self.by == ADMIN else self.record.note
        kind = Kind.SPAM if self.spam else Kind.HAM
        return Report("", self.by, kind, self.record.time, owner, owner, place, stands=self.stands)


def votes_in(records: Iterable[Record]) -> Iterator[Vote]:
    """The users' reports, and the admin's of release 1.2."""
    return (Vote.of(record) for record in records if record.key.name.startswith((_VOTE, _ADMINS)))


class OldOpinions:
    """Reads the old reports on a sender as if they were tallies."""

    def __init__(self, policy: Policy, user: str, senders: Sequence[Identity]) -> None:
        """`senders` are the identities that it may have been reported as, its own first."""
        self._policy, self._user, self._senders = policy, user, senders
        self._half_life = policy.half_life_days * DAY
        marked = [(one, "") for one in senders] + [(senders[0], mark) for mark in (_FLAGGED, _UNSEEN)]
        self._crowds = {_crowd_key(one.marked(mark) if mark else one, policy): (one, mark) for one, mark in marked}
        self._admins = {one.key(user, "reported:address"): one for one in senders}
        self.first_keys = [*self._crowds, *self._admins]

    def reported_in(self, records: _Records) -> set[Identity]:
        return {self._admins.get(key) or self._crowds[key][0] for key in self.first_keys if key in records}

    def stance_keys(self, records: _Records, recipients: Sequence[str]) -> list[RecordKey]:
        crowds = [key for key in self._crowds if key in records]
        return [_stance_key(crowd, name) for crowd in crowds for name in self._people(recipients)]

    def as_tallies(self, records: _Records, recipients: Sequence[str], now: float) -> defaultdict[str, float]:
        weights: defaultdict[str, float] = defaultdict(float)

        def add(sender: Identity, who: str, record: Record) -> None:
            count, net = faded(record, now, self._half_life)
            for kind, weight in (("spam", (count + net) / 2), ("ham", (count - net) / 2)):
                weights[tally.about(kind, tally.sender_id(sender), who)] += weight if weight > _NOTHING else 0.0

        for key in self._admins.keys() & records.keys():
            add(self._admins[key], tally.admin_of(self._user), records[key])
        for key in self._crowds.keys() & records.keys():
            sender, mark = self._crowds[key]
            if mark != _FLAGGED:
                add(sender, tally.UNSEEN if mark else tally.CROWD, records[key])
            for name, who in self._people(recipients).items():
                if stance := records.get(_stance_key(key, name)):
                    kind = "dispute" if mark == _FLAGGED else "spam" if stance.total > 0 else "ham"
                    weights[tally.about(kind, tally.sender_id(sender), who)] += fade(now - stance.time, self._half_life)
        return weights

    def dispute_keys(self) -> list[RecordKey]:
        return [key for sender in self._senders for key in self._dispute_keys(sender)]

    def is_disputed(self, records: _Records, is_proven: bool, now: float) -> bool:
        """A dispute about unproven mail counts if it is older than the proof. A later one may be about a forger."""
        for sender in self._senders:
            inherited = records.get(sender.key(self._user, "inherited"))
            is_own = sender == self._senders[0] or not is_proven
            until = inf if is_own else inherited.time if inherited else 0.0
            disputes = (records.get(key) for key in self._dispute_keys(sender))
            admins, users = (
                faded(one if one and one.time <= until else None, now, self._half_life) for one in disputes
            )
            if admins.total / _LESSON_WEIGHT + users.total > 0.5:
                return True
        return False

    def _dispute_keys(self, sender: Identity) -> list[RecordKey]:
        return [trait_key(self._policy.username, kind, _dispute_trait(sender)) for kind in ("mail", "users")]

    def _people(self, recipients: Sequence[str]) -> dict[str, str]:
        """The names in stances, and the person that each stands for."""
        people: dict[str, str] = {}
        for names in (names_of(recipient, self._policy) for recipient in recipients):
            people |= {name: person(name) for name in names} | {f"to={digest(names[0])[:6]}": person(names[0])}
        return people


class OldReport:
    """Wherever an earlier release may have stored someone's report on a message."""

    def __init__(self, policy: Policy, facts: Facts, sender: Sender, who: Identity, by: str) -> None:
        self._policy, self._sender, self._who = policy, sender, who
        self._traits = [trait.id for trait in facts.traits]
        message, (user, address) = message_key(facts.headers), sender.slot[:2]
        known_as = [*reported_as(sender, who), Identity(address, sender.place)]
        places = dict.fromkeys([*known_as, *map(who.marked, (UNPROVEN, _FLAGGED, _UNSEEN))])
        self._of_1_1, self._of_1_0 = (
            record_key(user, address, f"report:{k}:{message}") for k in ("counted", "reputation")
        )
        self._stance = _stance_key(_crowd_key(who, policy), by)
        if by == ADMIN:
            self._votes = {record_key(user, one.owner, f"{_ADMINS}{one.id}:{message}"): one for one in places}
            self.keys = [*self._votes, self._of_1_1, self._of_1_0]
            return
        seal = facts.judged.seal if facts.judged else None
        aliases = ["", f"+{digest(reporter(seal.recipient, policy))[:6]}"] if seal and seal.recipient else [""]
        self._votes = {
            record_key(policy.username, one.owner, f"{_VOTE}{one.id}:{message}{alias}:{by}"): one
            for one in places
            for alias in aliases
        }
        self.keys = [*self._votes, self._stance]

    def found_in(self, records: _Records) -> Vote | None:
        if receipt := records.get(self._of_1_0):
            return Vote(ADMIN, receipt.total > receipt.weight * self._policy.score.required, True, receipt)
        return next((Vote.of(records[key]) for key in (*self._votes, self._of_1_1) if key in records), None)

    def stance_in(self, records: _Records) -> float:
        """The time of this user's latest report on the sender, negative for ham, or 0."""
        return copysign(stance.time, stance.total) if (stance := records.get(self._stance)) else 0.0

    def take_back(self, store: Store, records: _Records) -> None:
        for key in self._votes.keys() & records.keys():
            take_back(store, self._policy, Vote.of(records[key]), self._votes[key], self._traits)
        sender, subnet = self._sender, subnet_keys(self._sender)
        user, then = sender.slot.user, Identity(sender.slot.address, sender.place)
        if receipt := records.get(self._of_1_1):
            _take_out(store, self._policy, receipt, [then.key(user, "reported:address"), *subnet[1:]])
        if receipt := records.get(self._of_1_0):
            then = origin_only(sender) or then
            holders, inherited = [then.key(user, "address"), *subnet[:1]], then.key(user, "inherited")
            if store.find_records([inherited]):  # the sender's proven mail has taken the history over since
                heir = identity(sender._replace(authentication=Authentication.PASS))
                holders += [inherited, heir.key(user, "address")]
            _take_out(store, self._policy, receipt, holders)


def take_back(
    store: Store, policy: Policy, vote: Vote, sender: Identity | None = None, traits: Sequence[str] = ()
) -> None:
    """The vote goes last, so this can be done again after a kill. `traits` are for a store that keeps no notes."""
    key = vote.record.key
    *_, place_id, message = key.name.split(":", 3)[: 4 if vote.by == ADMIN else 3]
    message, _, alias = message.partition("+")
    _unlearn(store, policy, vote.by, digest(key.owner, message), traits)
    if vote.by == ADMIN:
        _take_out(store, policy, vote.record, [sender.key(key.user, "reported:address")] if sender else [])
        return
    crowd_key, half_life = key._replace(name=f"crowd:{place_id}"), policy.half_life_days * DAY
    listed = store.records(key[:2]) if store.can_walk else ()
    others = [one for one in votes_in(listed) if one.record.key.name.startswith(f"{_VOTE}{place_id}:")]
    standing = [one for one in others if one.stands and one.record.key != key]
    voters = {_stance_key(crowd_key, vote.by): [one for one in standing if one.by == vote.by]}
    if alias:
        voters[_stance_key(crowd_key, f"to={alias}")] = [one for one in standing if f"+{alias}:" in one.record.key.name]

    def change(found: _Records) -> _Edits:
        stances = {at: _stance(at, votes) for at, votes in voters.items()}
        own = next(iter(voters))
        crowd = found.get(crowd_key, Record(crowd_key, 0.0, 0.0, 0.0))
        for stance, sign in ((stances[own], 1.0), (found.get(own), -1.0)):
            if stance:
                crowd = crowd.plus(Record(crowd_key, sign, sign * copysign(1, stance.total), stance.time), half_life)
        is_left = crowd.weight > _NOTHING and (bool(standing) or not store.can_walk)
        return {key: None, **stances, crowd_key: crowd if is_left else None}

    store.change([key, *voters, crowd_key], change)


def forget_reporter(store: Store, policy: Policy, names: Collection[str]) -> int:
    """Returns how many reports stood. Their sums can outlast the votes, if an earlier release's `expire` has run."""
    votes = [vote for vote in votes_in(store.records()) if vote.by in names]
    for vote in votes:
        take_back(store, policy, vote)
    told = tuple(f"told:{digest(name)}:" for name in names)
    taught = tuple(f"user:{person(name)}:" for name in names)
    for record in store.records():
        kind, _, rest = record.key.name.partition(":")
        place_id, _, user = rest.partition(":")
        if kind == "stance" and user in names:
            take_back(
                store, policy, Vote.of(record._replace(key=record.key._replace(name=f"{_VOTE}{place_id}::{user}")))
            )
        elif record.key.name.startswith(taught):
            users = record.key._replace(name=f"users:{user}")
            store.change(
                [record.key, users], partial(_without_user, record, users, record, policy.half_life_days * DAY)
            )
        elif record.key.name.startswith(told):
            store.discard([record], if_unchanged=False)
    return sum(vote.stands for vote in votes)


def _stance(key: RecordKey, votes: Sequence[Vote]) -> Record | None:
    """Release 1.2 wants the count of the latest kind as the total, and that of the others as the weight."""
    if not votes:
        return None
    latest = max(votes, key=lambda vote: vote.record.time)
    alike = sum(vote.spam == latest.spam for vote in votes)
    return Record(key, len(votes) - alike, alike if latest.spam else -alike, latest.record.time)


def _unlearn(store: Store, policy: Policy, by: str, lesson: str, traits: Sequence[str]) -> None:
    """Take what a report of release 1.2 taught out of the counts of traits."""
    key, half_life = partial(trait_key, policy.username), policy.half_life_days * DAY
    user = "admin" if by == ADMIN else person(by)
    parts = [key(f"lesson:{user}", lesson, str(part)) for part in range(_LESSON_PARTS)]
    if not (stored := store.find_records(parts)):
        return
    noted = TRAIT_ID.findall("".join(stored[part].note for part in parts if part in stored)) or traits
    counts = [(key("mail", t), key("users", t), key("user", user, t)) for t in (WHOLE_SITE, *dict.fromkeys(noted))]

    def change(found: _Records) -> _Edits:
        if (taught := found.get(parts[0])) is None:
            return {}
        edits: _Edits = dict.fromkeys(parts)
        is_users_spam = by != ADMIN and taught.total > 0
        for mail, users, own in counts:
            if mail in found or taught.weight < 0:
                less = Record(mail, -taught.weight, 0.0 if is_users_spam else -taught.total, taught.time)
                edits[mail] = _unless_empty(found[mail].plus(less, half_life) if mail in found else less)
            if is_users_spam and own in found:
                edits |= _without_user(found[own], users, Record(own, 1.0, 0.0, taught.time), half_life, found)
        return edits

    store.change([*parts, *(one for three in counts for one in three)], change)


def _without_user(own: Record, users: RecordKey, reports: Record, half_life: float, found: _Records) -> _Edits:
    """A trait's `user:` and `users:` records, less some of that user's reports."""
    rest = _unless_empty(own.without(reports, half_life))
    everyone = found.get(users, Record(users, 0.0, 0.0, own.time))
    everyone = everyone.plus(Record(users, 0.0, -reports.weight, reports.time), half_life)
    if rest is None:
        everyone = everyone.plus(Record(users, -1.0, 0.0, own.time), half_life)
    return {own.key: rest, users: everyone if everyone.total > _NOTHING else None}


def _take_out(store: Store, policy: Policy, report: Record, holders: Sequence[RecordKey]) -> None:
    """Remove the admin's report, and take it out of the sums that hold it."""

    def change(found: _Records) -> _Edits:
        rests = {
            key: old.without(report, policy.half_life_days * DAY)._replace(note=old.note) for key, old in found.items()
        }
        return {key: _unless_empty(rest) for key, rest in rests.items()}

    if store.discard([report]):
        for key in holders:
            store.change([key], change)


def _unless_empty(record: Record) -> Record | None:
    return record if abs(record.weight) + abs(record.total) > _NOTHING else None


def _crowd_key(sender: Identity, policy: Policy) -> RecordKey:
    return record_key(policy.username, sender.owner, f"crowd:{sender.id}")


def _stance_key(crowd: RecordKey, name: str) -> RecordKey:
    return record_key(crowd.user, crowd.owner, f"{crowd.name.replace('crowd', 'stance', 1)}:{name}")


def _dispute_trait(sender: Identity) -> str:
    return "S" + digest(*sender)[:7]
