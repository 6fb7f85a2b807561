"""What a message has in common with others, besides its address and networks. No subject or body is read.

Each trait is a short digest, so that the status header can carry it without a sender's text, and so that
senders can make no more than 65,536 records of each shape.
"""

import re
import zlib
from collections.abc import Callable
from functools import cache, lru_cache

from awl.key import to_bytes
from awl.message import Message
from awl.reading.origin import Origin
from awl.reading.received import verified_name
from awl.reading.signer import as_domain
from awl.verdict import Traits

# Those that the sender's program writes, and that no relay or delivery adds.
_SHAPING = (
    *("from", "to", "cc", "date", "message-id", "reply-to", "in-reply-to", "references", "organization"),
    *("mime-version", "content-type", "content-transfer-encoding", "x-mailer", "user-agent"),
    *("x-priority", "x-msmail-priority", "importance", "x-mimeole"),
)
_DIGITS, _LETTERS = re.compile(r"[0-9]+"), re.compile(r"[A-Za-z]+")
_WORD = re.compile(r"[0-9]*[A-Za-z][0-9A-Za-z]*")
_LONGEST = 100
_WRITTEN = re.compile(r"(?:[0-9a-f]{8}\.){2}(?:[0-9a-f]{4}\.){3}[0-9a-f]{4}")


def read_traits(message: Message, origin: Origin, address: str) -> Traits:
    headers = message.headers
    first, present = headers.first, headers.names()
    client_name = message.client.name if message.client else ""
    source = first("list-id").rpartition("<")[2] or (message.envelope_sender or address).rpartition("@")[2]
    identifier = first("message-id")[:_LONGEST].strip().partition("@")[0]
    date = first("date")[:_LONGEST].split()
    zone = "".join(date[5:6])[:5]
    # A reply's shapes are kept apart, since spam seldom poses as one.
    kind = "re " if "in-reply-to" in present or "references" in present else ""
    return Traits(
        _digest(source.strip("> \t\r\n").lower(), 8),
        _name(client_name if origin.line is None else verified_name(origin.line)),
        _digest(" ".join(filter(present.__contains__, _SHAPING))),
        _mailer(kind, (first("x-mailer") or first("user-agent"))[:_LONGEST]),
        _digest(kind + _DIGITS.sub("9", _WORD.sub("a", identifier))[:20]),
        _digest(kind + _DIGITS.sub("9", _LETTERS.sub("a", " ".join(date[:5]))) + zone),
    )


@lru_cache(1024)
def _mailer(kind: str, name: str) -> str:
    return _digest(kind + _DIGITS.sub("9", " ".join(name.split()))[:40])


def parse_traits(text: str) -> Traits | None:
    """From the form in which the status header has them."""
    return Traits(*text.split(".")) if _WRITTEN.fullmatch(text) else None


def _digest(text: str, length: int = 4) -> str:
    return f"{zlib.crc32(to_bytes(text)):08x}"[:length]


@lru_cache(4096)
def _name(host: str) -> str:
    """By its registered domain. Having none is a trait too."""
    host = as_domain(host)
    return _digest((_registered_domain()(host) if "." in host else None) or "", 8)


@cache
def _registered_domain() -> Callable[[str], str | None]:
    from publicsuffixlist import PublicSuffixList  # it ships its list, which is slow to load

    look_up: Callable[[str], str | None] = PublicSuffixList(accept_encoded_idn=False).privatesuffix
    return look_up
