"""What each recipient has been given of a sender's mail. Nothing here touches a store.

A message counts as kept once it is delivered outside Junk. The message's own transaction goes by the scanner's
verdict, and the rare change of verdict is put right afterwards. Reports leave these records alone.
"""

from collections.abc import Mapping, Sequence

from awl.history import DAY
from awl.models.reports import opinions
from awl.models.reports.opinions import Recipient
from awl.models.reports.scope import LIST, NAME, WHOLE
from awl.policy import Policy
from awl.records import REPORTS, Identity, Record, RecordKey, faded, record_key

_Records = Mapping[RecordKey, Record]
_RENEWED_AFTER = 30 * DAY
_BY_THIS_RELEASE = 1.0  # the total of a reader's mark; release 1.2 wrote 0, and counted no kept mail
_KEPT_UNDER_1_2 = {WHOLE: 4.0, NAME: 2.0}
"""What such a reader is taken to have kept. So a report covers a Reply-To before the name, which may be a form's."""


class Keeping:
    """One recipient's records for one message."""

    def __init__(self, policy: Policy, senders: Sequence[Identity], facets: Sequence[str], people: list[str]) -> None:
        """`senders` are the sender's identity, and then those that it had before. The first person is the address."""
        self._half_life, self.people = policy.half_life_days * DAY, people
        me, site = people[0], policy.username
        self._kept = [
            {facet: record_key(site, one.owner, f"kept:{one.id}:{me}:{facet}") for facet in (WHOLE, *facets)}
            for one in senders
        ]
        self._marks = [record_key(site, one.owner, f"reader:{one.id}:{me}") for one in senders]
        self.mark, self.all_kept = self._marks[0], self._kept[0][WHOLE]
        self._list: list[RecordKey] = []
        for facet in facets:
            if facet.startswith(LIST):
                self._list = [record_key(site, f"!list={facet}:{me}", "kept")]
                self._list += [record_key(site, REPORTS, f"{kind}:{facet}:{me}") for kind in ("junked", "wanted")]
        self.reads = [*(key for keys in self._kept for key in keys.values()), *self._marks, *self._list]

    def adds(self, messages: int, now: float, rescued: bool = False) -> list[Record]:
        return [Record(key, messages, float(rescued), now) for key in (*self._kept[0].values(), *self._list[:1])]

    def kept_in(self, records: _Records, now: float = 0.0) -> dict[str, float]:
        """In all, and for each facet. Without `now`, each is as it was at the latest such message."""
        kept = dict.fromkeys(self._kept[0], 0.0)
        for keys in self._kept:
            for facet, key in keys.items():
                if key in records:
                    kept[facet] += faded(records[key], now, self._half_life).weight
        if any(mark in records and records[mark].total != _BY_THIS_RELEASE for mark in self._marks):
            kept = {facet: weight + _KEPT_UNDER_1_2.get(facet[:1], 0.0) for facet, weight in kept.items()}
        return kept

    def latest_in(self, records: _Records) -> float:
        """When they were last given any of the sender's mail."""
        return max((records[keys[WHOLE]].time for keys in self._kept if keys[WHOLE] in records), default=0.0)

    def found_in(self, records: _Records, now: float) -> Recipient:
        rescued = sum(records[keys[WHOLE]].total for keys in self._kept if keys[WHOLE] in records)
        has_junked_list = False
        if self._list and (reports := records.get(self._list[1])):
            posts, junked, wanted = (faded(records.get(key), now, self._half_life).weight for key in self._list)
            has_junked_list = opinions.has_junked_list(reports.total, junked, posts + wanted)
        return Recipient(self.people, self.kept_in(records), rescued, has_junked_list)


def is_due(mark: Record | None, now: float) -> bool:
    """A record that only says that something is still so, as a reader's mark does, is written once a month."""
    return mark is None or now - mark.time > _RENEWED_AFTER


def with_readers(
    count_key: RecordKey, marks: Sequence[RecordKey], now: float, half_life: float, found: _Records
) -> _Records:
    """Each of a sender's readers counts once, as of a recent delivery."""
    count, renewed = found.get(count_key, Record(count_key, 0.0, 0.0, now)), {}
    for key in marks:
        renewed[key] = Record(key, 1.0, found[key].total if key in found else _BY_THIS_RELEASE, now)
        if key in found:
            count = count.without(found[key]._replace(total=0.0), half_life)
        count = count.plus(Record(key, 1.0, 0.0, now), half_life)
    return {count_key: count, **renewed}
