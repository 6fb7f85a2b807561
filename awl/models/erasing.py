"""Takes senders, a reporter, or old reports out of the store, with what the reports have taught."""

from collections.abc import Collection

from awl.key import mailbox
from awl.models import legacy
from awl.models.identities import owners_of
from awl.models.reports import recount
from awl.models.reports.log import Log
from awl.models.reports.row import ADMIN, Report, names_of
from awl.policy import Policy
from awl.records import record_key
from awl.stores.base import Store


def clear_other_names(
    store: Store, policy: Policy, users: Collection[str], address: str, spam: bool | None = None
) -> int:
    """The reports on an address, its tagged names and its newsletters. Returns how many records and reports went.

    With `spam`, only the reports of that kind go. Users' reports are in the site's list.
    For an address with a tag, only that tag is meant.
    """
    if address.startswith("@"):  # a domain has only orders
        return 0
    untagged, gone = mailbox(address, "+"), 0
    cleared = {address}
    for user in users if policy.model == "reputation" else ():
        owners = owners_of(store, user, address) if store.can_walk and address == untagged else [address]
        for owner in owners:
            for vote in list(legacy.votes_in(store.records(record_key(user, owner, "")[:2]) if store.can_walk else ())):
                legacy.take_back(store, policy, vote)
            gone += store.replace(user, owner, []) if owner != address else 0
        cleared.update(owners)

    def is_about_it(row: Report) -> bool:
        names = {row.address, row.owner, mailbox(row.address, "+") if policy.model == "reputation" else row.address}
        return (
            spam in (None, row.spam)
            and (row.list if row.by == ADMIN else policy.username) in users
            and not cleared.isdisjoint(names)
        )

    return gone + len(recount.remove(Log(store, policy), is_about_it))


def forget_reporter(store: Store, policy: Policy, by: str) -> int:
    """Takes back those under the user's address and under their login, and returns how many stood."""
    names = names_of(by, policy)
    stood = sum(row.stands for row in recount.remove(Log(store, policy), lambda row: row.by in names))
    return stood + (legacy.forget_reporter(store, policy, names) if store.can_walk else 0)
