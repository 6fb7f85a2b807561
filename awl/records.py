"""Every kind of record that a store holds beside SpamAssassin's entries: its name, and what its numbers mean.

A record has a list, an owner and a name; a weight and a total, which halve every `half_life_days` unless
they are said to be counts; a time; and a short note. `models/legacy.py` has the names that only earlier releases
wrote, `models/reports` those under the owner `!reports@site`, and `awl_milter/stats/ledger.py` those under `!stats`.

A sender is an `Identity`: an owner, which is an address or a newsletter, and a place. These are the owner's:

address:PLACE           All its messages, and the sum of their scores. The note is `==`, the latest client's IP, `/`
                        and the start of a digest of the name in From.
flagged:PLACE           Those of them that the scanner flagged, and the sum of their scores.
run:PLACE               How many flagged messages came in a row, less the clean ones since.
began:PLACE             Its total is a number that tells this run from earlier ones.
lifted:PLACE            Those of them that shared traits put into Junk.
proven                  The messages that its domain vouched for, whatever their place.
network:DIGEST          Clean proven mail has come from this network, so it is one of the sender's own.
inherited:PLACE         What of `address:PLACE` went to the same sender's proven mail. It lasts as long as that does.
list:OWNER              The address is also known under OWNER: a newsletter, or itself with a tag.
kept:ID:USER:FACET      Its messages with that facet that a recipient was given, and the rescued ones among them. ID is
                        a digest of the place. `kept`, under the owner `!list=FACET:USER`, is the same for a list.
reader:ID:USER          A recipient to whom its mail was delivered.
readers:ID              How many such recipients there are. The total is its kept mail that had no score to learn.
report:awl:MESSAGE      The admin's report under `model = awl`: the total is the score that it added to the entry.
seen:MESSAGE            The message has been counted, with this score. The note has digests of its place and network.
                        `seen:awl:` is that of `model = awl`.
learned:MESSAGE:USER    A warm start has read it in that user's mailbox, or without USER in any. If it counts as kept,
                        the total is when it arrived, and the note is its outcome.
contact[:MESSAGE]       A user of the site has written to this address; with that Message-ID.
order:WHERE             The admin's order, whose total is 100 for `block` and -100 for `welcome`. It holds `anywhere`,
                        or for one network or signer. The owner may be `@DOMAIN` or `@.DOMAIN`, and the list
                        `to=RECIPIENT`. These never expire. `models/order_index.py` has their index.
ordered:PLACE           Under `model = awl`, the entry holds an order, which `min_count` must not hide.
order                   Under `per_recipient`: in the site's list, a block is for everyone; in a recipient's, they
                        have a later order of their own.

All senders share `mail:TRAIT`, under the owner `!traits`: the weight of good mail with the trait, and of spam that
nobody had to report. TRAIT is a trait's id, or `all` for the whole site. `mail2:TRAIT` is a second set of these
counts, which is added to the first; `models/traits.py` says why.

The owner `!site` has `secret`, whose two numbers are the key that seals messages. It never expires. Nor does
`unfinished-copy`, which marks a store that `copy` has not filled to the end. Its total tells which copy that was.
"""

from __future__ import annotations

import hashlib
import math
import re
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from awl.key import to_bytes, to_text

SEEN = "seen:"
SEEN_DAYS = 14
"""A message's receipt need only outlast its sender's retries."""
LEARNED = "learned:"
LEARNED_DAYS = 180
"""How far back a warm start reads, unless it is told. Its marks last at least as long."""
HISTORY, INHERITED, ORDER, NEWSLETTER = "address:", "inherited:", "order:", "list:"
OUR_NOTE = "=="
"""Starts the note of a history that this release wrote last. Release 1.1 writes one sign, and 1.0 none."""
TRAITS, WHOLE_SITE, SECRET = "!traits", "all", "secret"
REPORTS = "!reports@site"
"""Its `@` has Redis index its records."""
CLOCK_SLACK = 86400
"""A record is from the future if it is more than so many seconds ahead of the clock. redis.lua has the same."""
_ESCAPES = [chr(byte) if byte < 128 else f"!{byte:02X}" for byte in range(256)]
_ESCAPED = re.compile(rb"!([89A-F][0-9A-F])")


class RecordKey(NamedTuple):
    """`owner` is an address, a signer or a network. Make one with `record_key`."""

    user: str
    owner: str
    name: str


UNFINISHED = RecordKey("", "!site", "unfinished-copy")
BEGUN_HERE = RecordKey("", "!site", "begun-here")
"""The store had no entries when one of our commands first taught it, so it holds no history of SpamAssassin's."""


class Record(NamedTuple):
    """A weighted sum of scores as it stood at `time`. SpamAssassin never sees these."""

    key: RecordKey
    weight: float
    total: float
    time: float
    note: str = ""
    """Where the last message came from."""

    def plus(self, other: Record, half_life: float) -> Record:
        """The sum at the later of the two times. redis.lua and sql/script.py do the same.

        A record from the future counts as written now, or all that is added to it would arrive faded.
        """
        key, weight, total, when, _ = self
        _, more, points, later, note = other
        if later >= when:
            kept = 0.5 ** ((later - when) / half_life)
            return Record(key, weight * kept + more, total * kept + points, later, note)
        if is_future(when) and not is_future(later):
            return self._replace(time=time.time()).plus(other, half_life)
        kept = 0.5 ** ((when - later) / half_life)
        return Record(key, weight + more * kept, total + points * kept, when, note)

    def without(self, other: Record, half_life: float) -> Record:
        """This record less one that was added to it; unchanged if it cannot hold the other."""
        rest = self.plus(Record(other.key, -other.weight, -other.total, other.time), half_life)
        return rest if rest.weight > -1e-6 else self

    def pack(self) -> bytes:
        return b"%r %r %r %b" % (self.weight, self.total, self.time, self.note.encode())

    @classmethod
    def unpack(cls, key: RecordKey, value: bytes) -> Record:
        weight, total, when, note = value.split(b" ", 3)
        return tuple.__new__(cls, (key, float(weight), float(total), float(when), note.decode()))  # twice as fast


def is_future(when: float) -> bool:
    return when > time.time() + CLOCK_SLACK


def fade(age: float, half_life: float) -> float:
    return math.pow(0.5, age / half_life) if age > 0 else 1.0


@dataclass(slots=True)
class Sum:
    """A record's two numbers at one moment. Never change one: it is not frozen only because that is slow."""

    weight: float = 0.0
    total: float = 0.0

    @property
    def mean(self) -> float:
        return self.total / self.weight if self.weight > 0 else 0.0

    def __iter__(self) -> Iterator[float]:
        return iter((self.weight, self.total))

    def at(self, key: RecordKey, when: float, note: str = "") -> Record:
        return Record(key, self.weight, self.total, when, note)

    def __add__(self, other: Sum) -> Sum:
        return Sum(self.weight + other.weight, self.total + other.total)

    def __sub__(self, other: Sum) -> Sum:
        """Never less than nothing."""
        return Sum(self.weight - other.weight, self.total - other.total) if self.weight - other.weight > 1e-6 else Sum()

    def __mul__(self, factor: float) -> Sum:
        return Sum(self.weight * factor, self.total * factor)


_NOTHING = Sum()


def faded(record: Record | None, now: float, half_life: float) -> Sum:
    if record is None:
        return _NOTHING
    _, weight, total, when, _ = record
    kept = 0.5 ** ((now - when) / half_life) if now > when else 1.0
    return Sum(weight * kept, total * kept)


def record_key(user: str, owner: str, name: str) -> RecordKey:
    """A key in ASCII, short enough for every store."""
    if len(user) <= 80 and len(owner) <= 200 and len(name) <= 120 and (user + owner + name).isascii():
        return RecordKey(user, owner, name)
    return RecordKey(fit(escape(user), 80), fit(escape(owner), 200), fit(escape(name), 120))


def fit(text: str, size: int) -> str:
    """The text, or if it is over `size` bytes, its start and a digest of the whole.

    This and `escape` use `!`, which no address in a key can hold.
    """
    raw = to_bytes(text)
    if len(raw) <= size:
        return text
    tail = "!~" + hashlib.sha256(raw).hexdigest()[: min(32, size - 2)]
    return raw[: size - len(tail)].decode("utf-8", "ignore") + tail


def escape(text: str) -> str:
    """The text in ASCII, with every other byte written `!XX`."""
    if text.isascii():
        return text
    return to_bytes(text).decode("latin-1").translate(_ESCAPES)


def unescape(text: str) -> str:
    if "!" not in text:
        return text
    return to_text(_ESCAPED.sub(lambda match: bytes.fromhex(match[1].decode()), to_bytes(text)))


def digest(*parts: str) -> str:
    return hashlib.blake2b(to_bytes("\0".join(parts)), digest_size=12).hexdigest()


def never_expires(key: RecordKey) -> bool:
    """By its age, that is. `expire` removes `inherited:` with the history that it belongs to."""
    return key.name.startswith((ORDER, INHERITED, SECRET, UNFINISHED.name))


class Identity(NamedTuple):
    """Who a sender is taken to be. The place tells them from others who use the same address."""

    owner: str
    place: str

    @property
    def id(self) -> str:
        return digest(self.place)[:12]

    def key(self, user: str, kind: str) -> RecordKey:
        """Of a record that is named KIND:PLACE."""
        return record_key(user, self.owner, f"{kind}:{self.place}")

    def marked(self, mark: str) -> Identity:
        return Identity(self.owner, f"{mark},{self.place}")


def trait_key(site: str, *parts: str) -> RecordKey:
    return record_key(site, TRAITS, ":".join(parts))


def secret_key(site: str) -> RecordKey:
    return record_key(site, "!site", SECRET)
