"""Reads what has been reported of a message's sender, for either model."""

from collections.abc import Mapping
from itertools import product

from awl.history import DAY
from awl.models import legacy
from awl.models.reports.log import Log
from awl.models.reports.opinions import Opinions, Question, opinions_in
from awl.models.reports.tally import CROWD, REPLACED, about
from awl.policy import Policy
from awl.reading.facts import Facts
from awl.records import Record, RecordKey, faded
from awl.stores.base import Store, Update

_NONE = Opinions()


def hear(
    store: Store,
    policy: Policy,
    facts: Facts,
    question: Question,
    old: legacy.OldOpinions,
    before: Mapping[RecordKey, Record],
) -> Opinions:
    """`before` is what the message's transaction read. It takes one more read if the sender has been reported."""
    if not question.senders:
        return opinions_in(question, {}) if any(one.has_junked_list for one in question.recipients) else _NONE
    keys = list(map(Log(store, policy).key, question.names()))
    found = store.update(Update(reads=[*keys, *old.stance_keys(before, facts.recipients)])).records
    weights = old.as_tallies({**before, **found}, facts.recipients, facts.time)
    ours = {key.name: faded(found[key], facts.time, policy.half_life_days * DAY).weight for key in found.keys() & keys}
    for sender, kind in product(question.senders, ("spam", "ham")):  # a user who has reported again counts once
        crowd = about(kind, sender, CROWD)
        weights[crowd] = max(weights[crowd] - ours.get(about(kind, sender, REPLACED), 0.0), 0.0)
    for name, weight in ours.items():
        weights[name] += weight
    return opinions_in(question, weights, facts.is_bounce)
