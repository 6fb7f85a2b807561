"""What a report is about. Nothing here touches a store.

One address can carry many people's mail, as a contact form or a code host does. So a report covers the
narrowest thing that tells its message from the mail that the recipient has kept from that address. Those things are
the message's facets, and from the narrowest they are: its author, by name or Reply-To; the address's tag; the
address, where a newsletter has several; its list; and that it was addressed to someone else.

If nothing tells it apart, or the recipient has kept nothing, the report covers the whole sender. Several spam
reports in a row cover what they have in common, or else the whole sender too. Two ham reports are enough for that.
Anyone can send mail that fails DMARC, so a ham report on that covers the server that it came from.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

from awl.key import fold_address, mailbox, network_base
from awl.models.identities import is_pooled
from awl.models.reports.row import Report
from awl.reading.facts import Facts
from awl.reading.sender import list_id, parse_sender
from awl.records import digest, fade
from awl.verdict import Authentication, Sender

WHOLE = ""
"""In place of a facet: all of the sender's mail."""
REPLY_TO, NAME, TAG, ADDRESS, LIST, ELSEWHERE, SERVER = "rntales"
"""A facet is one of these, and a digest of its value."""
_RUNGS = {REPLY_TO: 0, NAME: 0, TAG: 1, ADDRESS: 2, LIST: 3, ELSEWHERE: 4, SERVER: 5, WHOLE: 6}
_WORDS = {
    REPLY_TO: "with the same Reply-To",
    NAME: "with the same name",
    TAG: "with the same tag",
    ADDRESS: "from the same address",
    LIST: "on the same list",
    ELSEWHERE: "addressed to someone else",
    SERVER: "from the same server",
    WHOLE: "of any kind",
}
IN_A_ROW = 4
"""Three pests in a row are common at a contact form."""
A_MESSAGE = 0.5
"""A weight above this is one message at least, though it may have faded."""
_A_FEW = 1.5  # one earlier message with a facet may just be unread spam
_LONGEST = 200


def rung(facet: str) -> int:
    return _RUNGS[facet[:1]]


def split(facets: str) -> list[str]:
    return facets.split(",") if facets else []


def facets_of(facts: Facts, sender: Sender) -> list[str]:
    headers, address = facts.headers, sender.slot.address
    untagged, facets = mailbox(address, "+"), []
    reply_to = headers.first("reply-to")[:_LONGEST]
    other = mailbox(fold_address(parse_sender(reply_to) or address), "+") if reply_to else untagged
    facets.append(REPLY_TO if other == untagged else REPLY_TO + digest(other)[:6])
    if sender.name or is_pooled(sender):
        facets.append(NAME + sender.name)
    if address != untagged:
        facets.append(TAG + digest(address)[:6])
    if is_pooled(sender):
        facets.append(ADDRESS + digest(untagged)[:6])
    if name := list_id(headers):
        facets.append(LIST + digest(name)[:12])
    addressed = f"{headers.first('to')} {headers.first('cc')}".lower()
    if facts.recipients and not any(recipient.lower() in addressed for recipient in facts.recipients):
        facets.append(ELSEWHERE)
    if sender.authentication is Authentication.FAIL:
        facets.append(SERVER + digest(network_base(sender.hop, 24, 64))[:6])
    return facets


class Scope(NamedTuple):
    telling: list[str]
    """The message's facets that some of the kept mail lacks."""
    covers: list[str]
    """The narrowest of those that the least kept mail has."""

    @property
    def words(self) -> str:
        return "mail " + " or ".join(_WORDS[facet[:1]] for facet in self.covers)


def scopes(rows: Sequence[Report], half_life: float) -> dict[Report, Scope]:
    """Of one person's standing reports on one sender. What they have reported as spam was not kept after all."""
    # A message is in a report's count if it arrived before the report. Within one second, the counts tell.
    events = [(int(row.time), float(row.kept.partition(",")[0] or 0), True, row) for row in rows]
    junked = (row for row in rows if row.spam and row.was_kept)
    events += [(int(row.arrived), (row.kept_before or 0.0) + A_MESSAGE, False, row) for row in junked]
    unwanted: dict[tuple[str, str], tuple[float, float]] = defaultdict(lambda: (0.0, 0.0))
    found = {}
    for now, _, is_report, row in sorted(events, key=lambda event: event[:3]):
        facets = [WHOLE, *split(row.facets)]
        weights = (unwanted[row.recipient, facet] for facet in facets)
        less = [weight * fade(now - then, half_life) for weight, then in weights]
        if is_report:
            given = map(float, split(row.kept))
            found[row] = _scope(row, {f: max(n - m, 0.0) for f, n, m in zip(facets, given, less, strict=False)})
        else:
            unwanted |= {(row.recipient, facet): (weight + 1, now) for facet, weight in zip(facets, less, strict=True)}
    return found


def _scope(row: Report, kept: Mapping[str, float]) -> Scope:
    if not row.spam and (server := [facet for facet in split(row.facets) if facet.startswith(SERVER)]):
        return Scope(server, server)
    telling = [facet for facet in kept if kept[WHOLE] - kept[facet] > A_MESSAGE]
    rank = {facet: (round(kept[facet]) * (kept[facet] > _A_FEW), rung(facet)) for facet in telling}
    if telling:
        return Scope(telling, [facet for facet in telling if rank[facet] == min(rank.values())])
    # One report does not junk all the authors of a list, nor open the door to every shop behind an address.
    facets = split(row.facets)
    kinds = {facet[:1] for facet in facets}
    is_shared = ADDRESS in kinds or (not row.spam and {TAG, NAME} <= kinds)
    return Scope([], [facet for facet in facets if facet.startswith((NAME, ADDRESS))] if is_shared else [WHOLE])


def deciding(rows: Sequence[Report], scope_of: Mapping[Report, Scope], half_life: float) -> dict[str, Report]:
    """The report that decides each facet, and `WHOLE`. `rows` are in the order in which they were made."""
    found: dict[str, Report] = {}
    alike: list[Report] = []
    for row in rows:
        alike = [*alike, row] if alike and alike[0].spam == row.spam else [row]
        for facet in split(row.facets):
            if facet in found and found[facet].spam != row.spam:
                del found[facet]
        found |= dict.fromkeys(scope_of[row].covers, row)
    for streak in _streaks(alike, half_life):
        common = set.intersection(*(set(scope_of[row].telling or scope_of[row].covers) for row in streak)) or {WHOLE}
        for facet in (facet for facet in common if rung(facet) == min(map(rung, common))):
            rivals = [*streak, *([found[facet]] if facet in found else [])]
            found[facet] = max(rivals, key=lambda row: (row.time, row.serial))
    return found


def _streaks(rows: Sequence[Report], half_life: float) -> Iterator[Sequence[Report]]:
    """Of reports of one kind, those that widen: any two of ham, or spam that came with no kept mail between."""
    if rows and not rows[0].spam:
        yield from pairwise(rows)
        return
    dated = sorted((row for row in rows if row.kept_before is not None), key=lambda row: (row.arrived, row.kept_before))
    for start in range(len(dated) - IN_A_ROW + 1):
        first, *_, last = streak = dated[start : start + IN_A_ROW]
        before = (first.kept_before or 0.0) * fade(last.arrived - first.arrived, half_life)
        reported = sum(fade(last.arrived - row.arrived, half_life) for row in streak[:-1] if row.was_kept)
        if (last.kept_before or 0.0) - before - reported < A_MESSAGE:
            yield streak
