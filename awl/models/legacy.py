"""All that exists only to read what releases 1.0 and 1.1 stored under the reputation model.

Their histories of senders, and their users' reports, are named as today's, with a place that is a network or a
signer: `identities.earlier_identities` finds them. Beyond those they wrote:

net=WIDE, signer=DOMAIN  Owners of shared records, with `reported:` before the name for the admin's reports and
and the like             `users:` for users'. Only those of a /24 still count; the rest wait for `expire`.
via:BASE                 An address's mail by way of one network. It is not read.
report:counted:MESSAGE   The admin's report in 1.1, which it added to the `reported:` records.
report:reputation:MSG    The same in 1.0, which it added to the messages' own records, as ten scores.
told:USER:SOURCE:MESSAGE A user's report as it was added to the `users:` records.
"""

from collections.abc import Iterable, Mapping
from functools import partial

from awl.history import DAY
from awl.key import network_base
from awl.models.weighing import REPORT_DISTANCE, REPORT_WEIGHT
from awl.policy import Policy
from awl.records import Identity, Record, RecordKey, Sum, digest, faded, record_key
from awl.stores.base import Store
from awl.verdict import Sender

_POINTS_A_POINT, _MOST_POINTS = 0.3, 2.9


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


def take_back_admins_report(
    store: Store, policy: Policy, sender: Sender, message: str, unless: bool | None
) -> bool | None:
    """Returns whether there was a spam report, a ham report or none. One of the kind `unless` stays."""
    user, address = sender.slot[:2]
    of_1_1, of_1_0 = (record_key(user, address, f"report:{kind}:{message}") for kind in ("counted", "reputation"))
    found, subnet = store.find_records([of_1_1, of_1_0]), subnet_keys(sender)
    if receipt := found.get(of_1_0):
        was_spam = receipt.total > receipt.weight * policy.score.required
        keys = [(origin_only(sender) or Identity(address, sender.place)).key(user, "address"), *subnet[:1]]
    elif receipt := found.get(of_1_1):
        was_spam = receipt.total > 0
        keys = [Identity(address, sender.place).key(user, "reported:address"), *subnet[1:]]
    else:
        return None
    if was_spam != unless and store.discard([receipt]):
        for key in keys:
            store.change([key], partial(_without, receipt, policy.half_life_days * DAY))
    return was_spam


def _without(receipt: Record, half_life: float, found: Mapping[RecordKey, Record]) -> dict[RecordKey, Record]:
    return {key: old.without(receipt, half_life)._replace(note=old.note) for key, old in found.items()}


def is_told_by(record: Record, reporters: Iterable[str]) -> bool:
    return record.key.name.startswith(tuple(f"told:{digest(name)}:" for name in reporters))
