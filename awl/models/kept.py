"""What each recipient has been given of a sender's mail. Nothing here touches a store.

A message counts as kept once it is delivered outside Junk. The message's own transaction goes by the scanner's
verdict, and the rare change of verdict is put right afterwards. Reports leave these records alone.
"""

from collections.abc import Mapping, Sequence

from awl.history import DAY
from awl.models.reports import opinions
from awl.models.reports.opinions import Recipient
from awl.models.reports.row import names_of, person
from awl.models.reports.scope import LIST, WHOLE
from awl.policy import Policy
from awl.records import REPORTS, Identity, Record, RecordKey, faded, record_key

_Records = Mapping[RecordKey, Record]
_BY_THIS_RELEASE = 1.0  # the total of a reader's mark; release 1.2 wrote 0, and counted no kept mail


def kept_key(policy: Policy, sender: Identity, recipient: str, facet: str) -> RecordKey:
    return record_key(policy.username, sender.owner, f"kept:{sender.id}:{recipient}:{facet}")


class Keeping:
    """One recipient's records for one message."""

    def __init__(self, policy: Policy, senders: Sequence[Identity], facets: Sequence[str], recipient: str) -> None:
        """`senders` are the sender's identity, and then those that it had before."""
        self._half_life = policy.half_life_days * DAY
        self.names = names_of(recipient, policy)
        self.people = [person(name) for name in self.names]
        me, site = self.people[0], policy.username
        self._kept = [{facet: kept_key(policy, one, me, facet) for facet in (WHOLE, *facets)} for one in senders]
        self._marks = [record_key(site, one.owner, f"reader:{one.id}:{me}") for one in senders]
        self.mark, self.all_kept = self._marks[0], self._kept[0][WHOLE]
        self._list: list[RecordKey] = []
        for facet in facets:
            if facet.startswith(LIST):
                self._list = [record_key(site, f"!list={facet}:{me}", "kept")]
                self._list += [record_key(site, REPORTS, f"{kind}:{facet}:{me}") for kind in ("junked", "wanted")]

    def reads(self) -> list[RecordKey]:
        return [*(key for keys in self._kept for key in keys.values()), *self._marks, *self._list]

    def adds(self, messages: int, now: float, rescued: bool = False) -> list[Record]:
        return [Record(key, messages, float(rescued), now) for key in (*self._kept[0].values(), *self._list[:1])]

    def found_in(self, records: _Records, now: float) -> Recipient:
        kept, rescued = dict.fromkeys(self._kept[0], 0.0), 0.0
        for keys in self._kept:
            for facet, key in keys.items():
                if key in records:
                    found = faded(records[key], now, self._half_life)
                    kept[facet] += found.weight
                    rescued += found.total if facet == WHOLE else 0.0
        if any(mark in records and records[mark].total != _BY_THIS_RELEASE for mark in self._marks):
            kept = {facet: weight + opinions.KEEPING + 1 for facet, weight in kept.items()}
        has_junked_list = False
        if self._list and (reports := records.get(self._list[1])):
            posts, junked, wanted = (faded(records.get(key), now, self._half_life).weight for key in self._list)
            has_junked_list = opinions.has_junked_list(reports.total, junked, posts + wanted)
        return Recipient(self.people, kept, rescued, has_junked_list)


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
