"""Takes the mail in users' mailboxes to a warm start, or to a trial."""

import signal
import sqlite3
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from io import BytesIO
from typing import NamedTuple

from awl.key import to_bytes, to_text
from awl.message import Headers, Message
from awl.models.reports.row import names_of, reporter
from awl.models.warming import Lesson, WarmStart
from awl.policy import Policy
from awl.reading.facts import Facts, read_facts
from awl.reading.sender import parse_addresses
from awl.stores.base import Store, chunks
from awl_milter.headers.delivered import as_judged
from awl_milter.headers.rescue import restore_originals
from awl_milter.saved.files import MailReader
from awl_milter.saved.mail import envelope_sender, stated_time

_BATCH = 100  # messages a commit: few enough that a running milter hardly waits


class Stored(NamedTuple):
    """A message in a user's mailbox."""

    user: str
    source: str
    in_junk: bool
    received: float
    headers: bytes


def read_stored(mail: Iterable[Stored], policy: Policy, since: float = 0.0) -> Iterator[tuple[Stored, Facts]]:
    """What is no mail is left out. So is older mail, to which a migration may have given a new date."""
    reader = MailReader(lambda _: None, policy.score.all_names)
    for stored in mail:
        for found in reader.read_plain(stored.source, BytesIO(stored.headers + b"\n")):
            headers = restore_originals(found.headers, policy.score)
            arrived = min(stated_time(found) or stored.received, stored.received, time.time())
            if arrived >= since:
                to = [_address_of(stored.user, headers, policy)]
                message = Message(headers, None, to, (), arrived, envelope_sender(headers))
                yield stored._replace(headers=b""), as_judged(read_facts(message, policy), policy)


def _address_of(user: str, headers: Headers, policy: Policy) -> str:
    """A login without a domain stands for the address in the copy, if that is the login's."""
    if "@" in user:
        return user
    values = (headers.first(name) for name in ("x-original-to", "delivered-to", "to", "cc"))
    written = (address for value in values for address in parse_addresses(value))
    return next((address for address in written if reporter(user, policy) in names_of(address, policy)), user)


def junk_last(mail: Iterable[Stored]) -> Iterator[Stored]:
    """Junk waits in a temporary file. Then the users take turns, each from their newest message.

    So the limit on what one user teaches holds for the first user too.
    """
    with closing(sqlite3.connect("")) as waiting:
        waiting.execute("CREATE TABLE junk (user, source, received, headers)")
        for stored in mail:
            if stored.in_junk:
                row = (to_bytes(stored.user), to_bytes(stored.source), stored.received, stored.headers)
                waiting.execute("INSERT INTO junk VALUES (?, ?, ?, ?)", row)
            else:
                yield stored
        turn = "row_number() OVER (PARTITION BY user ORDER BY received DESC, rowid DESC)"
        for (number,) in waiting.execute(f"SELECT rowid FROM junk ORDER BY {turn}, user"):
            user, source, *rest = waiting.execute("SELECT * FROM junk WHERE rowid = ?", [number]).fetchone()
            yield Stored(to_text(user), to_text(source), True, *rest)


def warm_start(mail: Iterable[tuple[Stored, Facts]], policy: Policy, store: Store) -> Counter[Lesson]:
    warming, lessons = WarmStart(policy, time.time()), Counter[Lesson]()
    for batch in chunks(mail, _BATCH):
        with _undisturbed(), store.batch():
            lessons.update(warming.learn(facts, stored.user, stored.in_junk, store) for stored, facts in batch)
            warming.save_counts(store)
    return lessons


@contextmanager
def _undisturbed() -> Iterator[None]:
    """An interruption waits for the end of the batch, which not every store can undo."""
    caught: list[int] = []
    signals = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    before = {number: signal.signal(number, lambda number, _: caught.append(number)) for number in signals}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    if caught:
        signal.raise_signal(caught[0])
