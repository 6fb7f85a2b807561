"""Takes a sender or a reporter out of the store, with what their reports have taught."""

from collections.abc import Collection

from awl.key import mailbox
from awl.models import legacy, reports
from awl.models.identities import owners_of
from awl.models.learning import lesson_name
from awl.models.traits import TraitCounts
from awl.policy import Policy
from awl.records import VOTE, Record, record_key
from awl.stores.base import Store


def clear_other_names(store: Store, policy: Policy, users: Collection[str], address: str) -> int:
    """Its tagged name, its newsletters, and what reports on it have taught. Returns how many records went."""
    traits, gone = TraitCounts(policy), 0
    for user in users:
        owners = owners_of(store, user, address) if store.can_walk else [address, mailbox(address, "+")]
        for owner in owners:
            for record in list(store.records(record_key(user, owner, "")[:2])) if store.can_walk else ():
                if record.key.name.startswith(VOTE):
                    vote = reports.as_vote(record)
                    traits.take_back(store, lesson_name(owner, vote.message), vote.by)
                elif record.key.name.startswith("report:admin:"):
                    traits.take_back(store, lesson_name(owner, record.key.name.rpartition(":")[2]), None)
            gone += store.replace(user, owner, []) if owner != mailbox(address, "+") else 0
    return gone


def forget_reporter(store: Store, policy: Policy, by: str) -> int:
    """Takes back those under the user's address and under their login, and returns how many stood.

    This walks the whole store.
    """
    names, traits = reports.names_of(by, policy), TraitCounts(policy)
    theirs, others = [], []
    for record in store.records():
        if record.key.name.startswith(VOTE) and (vote := reports.as_vote(record)).by in names:
            theirs.append(vote)
        elif legacy.is_told_by(record, names) or _is_stance_of(record, names):
            others.append(record)
    for vote in theirs:
        traits.take_back(store, lesson_name(vote.key.owner, vote.message), vote.by)
        reports.cast(store, policy, vote.key, None, vote.time)
    store.discard(others, if_unchanged=False)
    return sum(vote.stands for vote in theirs)


def _is_stance_of(record: Record, names: Collection[str]) -> bool:
    """A stance can outlast the votes that `expire` has removed."""
    return record.key.name.startswith("stance:") and record.key.name.split(":", 2)[2] in names
