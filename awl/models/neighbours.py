"""Under the reputation model, a user's report also counts for the connecting network and its source.

Its receipt names all that it was added to, so that it can be taken back without the message.
"""

from awl.history import Record, record_key
from awl.models import identities, reports
from awl.models.reputation import ReputationModel
from awl.network import IPAddress, parse_ip
from awl.policy import Policy
from awl.reading.facts import digest
from awl.stores.base import Store
from awl.verdict import Sender


def tell(store: Store, policy: Policy, sender: Sender, message: str, by: str, spam: bool | None, now: float) -> None:
    if sender.hop is not None and sender.traits is not None:
        name = f"told:{digest(reports.reporter(by, policy))}:{sender.traits.source}:{message}"
        key = record_key(policy.username, sender.slot.address, name)
        _count(store, policy, Record(key, 0.0, 0.0, now), sender.hop, spam)


def take_back(store: Store, policy: Policy, reporters: set[str]) -> None:
    """All that these users have told. This walks the whole store."""
    starts = tuple(f"told:{digest(name)}:" for name in reporters)
    for receipt in [record for record in store.records() if record.key.name.startswith(starts)]:
        if (hop := parse_ip(receipt.note)) is not None:
            _count(store, policy, receipt, hop, None)


def _count(store: Store, policy: Policy, receipt: Record, hop: IPAddress, spam: bool | None) -> None:
    found = identities.connecting(policy.username, hop, receipt.key.name.split(":")[2])
    keys = [identities.users_key(identity, policy) for identity in found]
    ReputationModel(policy).count(store, receipt.key, keys, spam, receipt.time, str(hop))
