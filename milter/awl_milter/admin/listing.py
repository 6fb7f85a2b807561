"""What `list` finds in a store, as JSON objects and as lines. Nothing is written."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

from awl.models import legacy
from awl.models.order_index import all_orders
from awl.models.reports.log import Log
from awl.models.reports.row import ADMIN, Report, names_of, person, reporter
from awl.models.traits import TraitCounts
from awl.stores.base import Store
from awl_milter.admin.showing import change_line, kept_changes, minute
from awl_milter.headers.withholding import is_among
from awl_milter.settings.declared import Config
from awl_milter.stats.glossary import Glossary
from awl_milter.terminal import warn, with_progress

_QUICK_WALK = 50_000  # records


class Row(NamedTuple):
    fields: dict[str, Any]
    line: str


def changes(store: Store, config: Config, to: str, since: float) -> Iterator[Row]:
    for one in kept_changes(store, config, since):
        if not to or any(is_among(recipient, [to], config) for recipient in one.to):
            fields = one._asdict()
            del fields["message"]
            yield Row(fields, f"{change_line(one)} ({', '.join(one.reasons)})")


def orders(store: Store, config: Config, to: str, since: float) -> Iterator[Row]:
    """With `to`, all that hold for some of that mail, and so also those for everyone."""
    for one in sorted(all_orders(store, config.policy), key=lambda one: (one.time or 0.0, one.sender)):
        applies = not (to and one.to) or is_among(to, [one.to], config) or is_among(one.to, [to], config)
        if applies and (one.time or 0.0) >= since:
            kind = "block" if one.is_block else "welcome"
            yield Row(
                {"time": one.time, "order": kind, "sender": one.sender, "to": one.to, "tie": one.tie},
                f"{minute(one.time)}  {kind:<7}  {one.sender} for {one.to or 'everyone'}{one.tie and f' ({one.tie})'}",
            )


def reports(store: Store, config: Config, to: str, by: str, since: float, walk: bool) -> Iterator[Row]:
    """Those that stand. Where a report does not name its recipient, that is the user who made it."""
    policy = config.policy
    recipient, user = names_of(to, policy) if to else [], reporter(by, policy)

    def is_wanted(row: Report) -> bool:
        if by and not (is_among(row.by, [by], config) if by.startswith("@") else row.by == user):
            return False
        return not to or (row.recipient in map(person, recipient) if row.recipient else row.by in recipient)

    rows = [*Log(store, policy).rows(), *_earlier_reports(store, walk)]
    for row in sorted(rows, key=lambda row: row.time):
        if row.stands and row.time >= since and is_wanted(row):
            who = None if row.by == ADMIN else row.by
            yield Row(
                {"time": row.time, "kind": row.kind.value, "sender": row.address, "by": who, "place": row.place},
                f"{minute(row.time)}  {row.kind.value:<5}  {row.address} by {who or 'the admin'}",
            )


def _earlier_reports(store: Store, walk: bool) -> list[Report]:
    """Releases up to 1.2 kept a report with its sender, so only a walk finds them."""
    if not store.can_walk:
        return []
    if not walk and store.size().records > _QUICK_WALK:
        warn("any reports made under release 1.2 or earlier are left out; --all walks the whole store for them")
        return []
    return [vote.as_row() for vote in legacy.votes_in(with_progress(store.records(), "records"))]


def traits(store: Store, config: Config) -> Iterator[Row]:
    """Those that spam has had, the most telling first. The counts have faded."""
    now, counter = time.time(), TraitCounts(config.policy)
    words = Glossary(store, config.policy.username).words(now)
    _, *counts = counter.counts(counter.read(store.find_records, list(words), ()), list(words), (), now)
    found = [(text, of) for text, of in zip(words.values(), counts, strict=True) if round(of.spam)]
    for text, of in sorted(found, key=lambda one: (-one[1].share, one[0])):
        spam, good, reported = round(of.spam), round(of.good), round(of.reported)
        yield Row(
            {"trait": text, "spam": spam, "reported": reported, "good": good},
            f"{spam:>7,} spam ({reported:,} reported) {good:>7,} good  {text}",
        )
