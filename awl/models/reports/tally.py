"""Turns rows into the tallies that a message reads. Nothing here touches a store.

A tally is a record whose weight is the sum of some reports, each fading from its own time. Its total counts them,
and does not fade, so the tally goes exactly when its last report does. These are their names:

on:SENDER                  All reports on the sender. A message looks no further unless this is there.
spam:SENDER:WHO:FACET      Those that say spam of its mail with that facet, or of all of it.
ham:SENDER:WHO:FACET       Those that say ham.
dispute:SENDER:WHO:FACET   Spam reports on its flagged mail.
excuse:SENDER:RUN:         Ham reports on its flagged mail, made during that run.
junked:LIST:WHO            A person's spam reports on a list's posts; and `wanted:`, their ham reports.
taught:WHO:TRAIT           A person's spam reports that teach everyone; and `private:`, those that teach only them.
spam-with:TRAIT            All spam reports that teach everyone. Here the total counts the reporters.
good-with:TRAIT            What reports add to the good mail with the trait, or take from it.
taught-ham:WHO, ham        The same as `taught:` and `spam-with:` for ham reports, whatever their traits.

WHO is a recipient, a user who reported mail to another address, the admin in one list, or a crowd, in which each
user counts once.
"""

import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from awl.models.identities import UNPROVEN
from awl.models.reports import scope
from awl.models.reports.row import ADMIN, Kind, Report, Teaches, person
from awl.reading.traits import TRAIT_ID
from awl.records import WHOLE_SITE, Identity, Record, digest, fade, is_future

CROWD, UNSEEN, REPLACED = "crowd", "unseen", "replaced"
"""The second is of those whose message was never judged, and the third of earlier releases' reports that gave way."""
ALL_HAM = "ham"
_ADMINS_VOICES = 3  # the admin's word is as good as agreement
_HAM_WEIGHT = 4.0  # in good messages


class Tally(NamedTuple):
    weight: float
    number: float
    time: float

    @classmethod
    def of(cls, record: Record) -> "Tally":
        return cls(record.weight, record.total, record.time)

    def at(self, now: float, half_life: float) -> float:
        return self.weight * fade(now - self.time, half_life)

    def plus(self, other: "Tally", half_life: float) -> "Tally":
        """One from the future counts as made now, or it would fade the other."""
        now = max(self.time, other.time)
        if is_future(now) and self.number and not is_future(min(self.time, other.time)):
            now = time.time()
        return Tally(self.at(now, half_life) + other.at(now, half_life), self.number + other.number, now)


NONE = Tally(0.0, 0, 0.0)


class Share(NamedTuple):
    """What a report adds to one tally."""

    name: str
    time: float
    weight: float = 1.0
    pool: str = ""
    """It also adds to this tally, which counts the tallies that feed it, each as so many `voices`."""
    voices: int = 1


def sender_id(sender: Identity) -> str:
    return digest(*sender)[:16]


def admin_of(list_name: str) -> str:
    return f"admin={person(list_name)}"


def on_behalf(user: str) -> str:
    return f"for={user}"


def about(kind: str, sender: str, who: str, facet: str = scope.WHOLE) -> str:
    return f"{kind}:{sender}:{who}:{facet}"


def shares_of(rows: Iterable[Report], half_life: float) -> Counter[Share]:
    """Of all one reporter's rows on one sender."""
    standing = sorted((row for row in rows if row.stands), key=lambda row: (row.time, row.serial))
    shares = Counter(share for row in standing for share in (*_on_its_list(row), *_on_its_traits(row)))
    for is_doubtful in (False, True):
        if alike := [row for row in standing if row.is_doubtful == is_doubtful]:
            sender = sender_id(alike[0].sender.marked(UNPROVEN) if is_doubtful else alike[0].sender)
            shares[Share(f"on:{sender}", alike[-1].time)] += 1
            scope_of = scope.scopes(alike, half_life)
            is_admins = alike[0].by == ADMIN
            shares.update(_admins(scope_of, sender) if is_admins else _a_users(alike, scope_of, sender, half_life))
            excusing = (row for row in alike if row.kind is Kind.HAM and row.was_flagged and row.was_seen)
            shares.update(Share(about("excuse", sender, str(row.run)), row.time) for row in excusing)
    return shares


def names_in(shares: Iterable[Share]) -> set[str]:
    return {name for share in shares for name in (share.name, share.pool) if name}


def changed(
    tallies: Mapping[str, Tally], less: Counter[Share], more: Counter[Share], half_life: float
) -> dict[str, Tally]:
    """The tallies that these shares touch. Those whose number is 0 are gone."""
    after = {name: tallies.get(name, NONE) for name in names_in([*less, *more])}
    for shares, sign in ((more, 1), (less, -1)):
        for share in shares.elements():
            old = after[share.name]
            if old.number + sign < 0:  # it has expired by itself
                continue
            after[share.name] = new = old.plus(Tally(sign * share.weight, sign, share.time), half_life)
            if share.pool:
                voices = share.voices * (bool(new.number) - bool(old.number))
                after[share.pool] = after[share.pool].plus(Tally(sign * share.weight, voices, share.time), half_life)
    return after


def _admins(scope_of: Mapping[Report, scope.Scope], sender: str) -> Iterator[Share]:
    """Each of the admin's reports counts."""
    for row, (_, covers) in scope_of.items():
        kind = "dispute" if row.is_dispute else row.kind.value
        yield from (Share(about(kind, sender, admin_of(row.list), facet), row.time) for facet in covers)


def _a_users(
    rows: Sequence[Report], scope_of: Mapping[Report, scope.Scope], sender: str, half_life: float
) -> Iterator[Share]:
    """Of a user's reports on the same thing only the latest counts: for each recipient, for them, and in the crowd."""
    user, audiences = person(rows[0].by), defaultdict(list)
    for row in rows:
        audiences[row.recipient or user].append(row)
        if row.recipient not in (user, ""):
            audiences[on_behalf(user)].append(row)
        if row.kind is not Kind.FILED and (row.was_seen or not row.is_dispute):
            audiences[CROWD].append(row)
    for who, heard in audiences.items():
        disputes = {facet: row for row in heard if row.is_dispute for facet in scope_of[row].covers}
        yield from (Share(about("dispute", sender, who, facet), row.time) for facet, row in disputes.items())
        deciding = scope.deciding([row for row in heard if not row.is_dispute], scope_of, half_life)
        if who == CROWD and scope.WHOLE in deciding:  # it is added to the crowd of each facet
            deciding = {scope.WHOLE: deciding[scope.WHOLE]}
        for facet, row in deciding.items():
            named = UNSEEN if who == CROWD and not row.was_seen else who
            yield Share(about("spam" if row.spam else "ham", sender, named, facet), row.time)
    for latest in [row for row in audiences[CROWD] if row.old_stance and not row.is_dispute][-1:]:
        yield Share(about("spam" if latest.old_stance > 0 else "ham", sender, REPLACED), abs(latest.old_stance))


def _on_its_list(row: Report) -> Iterator[Share]:
    """They fade from the message's arrival, as the kept mail does that they are compared with."""
    for facet in scope.split(row.facets):
        if facet.startswith(scope.LIST) and row.by != ADMIN and row.recipient and row.was_kept == row.spam:
            yield Share(f"{'junked' if row.spam else 'wanted'}:{facet}:{row.recipient}", row.arrived)


def _on_its_traits(row: Report) -> Iterator[Share]:
    who, voices = ("admin", _ADMINS_VOICES) if row.by == ADMIN else (person(row.by), 1)
    if row.teaches is Teaches.EVERYONE and not row.spam:
        yield Share(f"taught-ham:{who}", row.time, pool=ALL_HAM)
    for trait in (WHOLE_SITE, *TRAIT_ID.findall(row.traits)) if row.traits else ():
        if row.teaches is Teaches.REPORTER:
            yield Share(f"private:{who}:{trait}", row.time)
        elif not row.spam:
            yield Share(f"good-with:{trait}", row.time, _HAM_WEIGHT)
        else:
            yield Share(f"taught:{who}:{trait}", row.time, 1.0, f"spam-with:{trait}", voices)
            if row.was_good:
                yield Share(f"good-with:{trait}", row.arrived, -1.0)
