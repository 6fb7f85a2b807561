"""What a report is about. Nothing here touches a store.

One address can carry many people's mail, as a contact form or a code host does. So a spam report covers the
narrowest thing that tells its message from the mail that the recipient has kept from that address. Those things are
the message's facets, and from the narrowest they are: its author, by name or Reply-To; the address's tag; the
address, where a newsletter has several; its list; and that it was addressed to someone else.

If nothing tells it apart, or the recipient has kept nothing, the report covers the whole sender. Several reports in
a row cover what they have in common, or else the whole sender too. A ham report always covers the whole sender.
"""

from collections.abc import Iterator, Mapping, Sequence

from awl.key import fold_address, mailbox
from awl.models.identities import is_pooled
from awl.models.reports.row import Report
from awl.reading.facts import Facts
from awl.reading.sender import list_id, parse_sender
from awl.records import digest, fade
from awl.verdict import Sender

WHOLE = ""
"""In place of a facet: all of the sender's mail."""
REPLY_TO, NAME, TAG, ADDRESS, LIST, ELSEWHERE = "rntale"
"""A facet is one of these, and a digest of its value."""
_RUNGS = {REPLY_TO: 0, NAME: 0, TAG: 1, ADDRESS: 2, LIST: 3, ELSEWHERE: 4, WHOLE: 5}
_WORDS = {
    REPLY_TO: "with the same Reply-To",
    NAME: "with the same name",
    TAG: "with the same tag",
    ADDRESS: "from the same address",
    LIST: "on the same list",
    ELSEWHERE: "addressed to someone else",
    WHOLE: "of any kind",
}
IN_A_ROW = 4
"""Three pests in a row are common at a contact form."""
A_MESSAGE = 0.5
"""A weight above this is one message at least, though it may have faded."""
_LONGEST = 200


def rung(facet: str) -> int:
    return _RUNGS[facet[:1]]


def split(facets: str) -> list[str]:
    return facets.split(",") if facets else []


def facets_of(facts: Facts, sender: Sender) -> list[str]:
    headers, address = facts.headers, sender.slot.address
    untagged, facets = mailbox(address, "+"), []
    reply_to = headers.first("reply-to")[:_LONGEST]
    if reply_to and (other := mailbox(fold_address(parse_sender(reply_to) or address), "+")) != untagged:
        facets.append(REPLY_TO + digest(other)[:6])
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
    return facets


def telling(facets: Sequence[str], kept: Mapping[str, float]) -> tuple[list[str], list[str]]:
    """The facets that some of the kept mail lacks, and those of them that a report covers.

    It covers the narrowest of those that the least kept mail has.
    """
    found = [facet for facet in facets if kept[WHOLE] - kept[facet] > A_MESSAGE]
    rank = {facet: (round(kept[facet]), rung(facet)) for facet in found}
    return found, [facet for facet in found if rank[facet] == min(rank.values())]


def covered(rows: Sequence[Report], half_life: float) -> dict[str, Report]:
    """The report that decides each facet, and `WHOLE`, of one person's on one sender. They come in the order made."""
    deciding: dict[str, Report] = {}
    since_ham: list[Report] = []
    for row in rows:
        if row.spam:
            since_ham.append(row)
            deciding.update(dict.fromkeys(covered_alone(row), row))
        else:
            since_ham = []
            deciding = {facet: old for facet, old in deciding.items() if facet not in split(row.facets)}
            deciding[WHOLE] = row
    for streak in _streaks(since_ham, half_life):
        common = set.intersection(*(set(split(row.telling)) for row in streak))
        widened = [facet for facet in common if rung(facet) == min(map(rung, common))] or [WHOLE]
        for facet in widened:
            rivals = [*streak, *([deciding[facet]] if facet in deciding else [])]
            deciding[facet] = max(rivals, key=lambda row: (row.time, row.serial))
    return deciding


def covered_alone(row: Report) -> list[str]:
    """A list whose authors write from their own addresses is not junked whole by one report."""
    facets = split(row.facets)
    if row.covers or not any(facet.startswith(ADDRESS) for facet in facets):
        return split(row.covers) or [WHOLE]
    return [facet for facet in facets if facet.startswith((NAME, ADDRESS))]


def scope_words(row: Report) -> str:
    """What a spam report covers by itself."""
    return "mail " + " or ".join(_WORDS[facet[:1]] for facet in covered_alone(row))


def _streaks(rows: Sequence[Report], half_life: float) -> Iterator[Sequence[Report]]:
    """Reported messages that came in a row, with no kept one between them."""
    dated = sorted((row for row in rows if row.kept_before is not None), key=lambda row: (row.arrived, row.kept_before))
    for start in range(len(dated) - IN_A_ROW + 1):
        first, *_, last = streak = dated[start : start + IN_A_ROW]
        before = (first.kept_before or 0.0) * fade(last.arrived - first.arrived, half_life)
        reported = sum(fade(last.arrived - row.arrived, half_life) for row in streak[:-1] if row.was_kept)
        if (last.kept_before or 0.0) - before - reported < A_MESSAGE:
            yield streak
