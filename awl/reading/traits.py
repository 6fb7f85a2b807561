"""What a message has in common with other mail: its traits. No subject or body is read.

To add a trait, give its kind a line in `_KINDS`, and yield it from one of the functions below.

The store knows a trait by a short id: a sign for its kind, and a digest of its value. What a sender can vary at
will has a digest of two characters, so that such a kind never has more than 4,096 records.
"""

import hashlib
import re
from base64 import urlsafe_b64encode
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from awl.key import fold_address, mailbox, network_base, to_bytes
from awl.message import Headers, Message
from awl.network import IPAddress
from awl.reading.domains import domain_of, registered_domain, same_owner
from awl.reading.origin import Origin
from awl.reading.received import verified_name
from awl.reading.scanner import Rule
from awl.reading.sender import parse_sender
from awl.reading.streams import list_id
from awl.verdict import Authentication, Sender, StreamKind, Trait


class _Kind(NamedTuple):
    sign: str
    """A digit has a digest of 2 characters, a small letter of 3, and a capital of 7. Never change one."""
    words: str
    without: str = ""
    """The words for an empty value."""


_KINDS = {
    "vouched": _Kind("D", "Vouched for by {}"),
    "newsletter": _Kind("N", "A newsletter vouched for by {}"),
    "domain": _Kind("d", "Unproven mail from {}", "From an invalid domain"),
    "address": _Kind("a", "This From address"),
    "suffix": _Kind("0", "From a .{} address"),
    "source": _Kind("e", "List or envelope {}", "No envelope domain"),
    "host": _Kind("h", "Sent by a host of {}", "Sent by a host without a name"),
    "subnet": _Kind("n", "Sent from the subnet {}"),
    "network": _Kind("m", "Sent from the network {}"),
    "wide": _Kind("w", "Sent from the wide network {}"),
    "origin": _Kind("o", "Said to start in the network {}"),
    "rule": _Kind("r", "The scanner's rule {}"),
    "score": _Kind("1", "A score about {} under the threshold", "A score at the threshold or over"),
    "header": _Kind("2", "Has the header {}"),
    "layout": _Kind("3", "This choice of headers"),
    "order": _Kind("4", "This order of headers"),
    "mailer": _Kind("5", "Written with {}", "Names no mail program"),
    "message_id": _Kind("6", "A Message-ID like {}", "No Message-ID"),
    "date": _Kind("7", "A Date like {}", "No Date"),
    "content": _Kind("8", "Content in {}"),
    "plain": _Kind("9", "{}"),
}
VOUCHED = (_KINDS["vouched"].sign, _KINDS["newsletter"].sign)
TRAIT_ID = re.compile(r"[0-9][\w-]{2}|[a-z][\w-]{3}|[A-Z][\w-]{7}", re.ASCII)

_LAYOUT = (
    *("from", "to", "cc", "subject", "date", "message-id", "reply-to", "in-reply-to", "references", "organization"),
    *("mime-version", "content-type", "content-transfer-encoding", "x-mailer", "user-agent"),
    *("x-priority", "x-msmail-priority", "importance", "x-mimeole"),
)
# Every message has these, or they come from scanning and delivery, so that a saved copy has other ones.
_NO_TRAIT = re.compile(
    r"(?:from|subject|received|return-path|delivered-to|x-original-to|envelope-to|delivery-date|status|lines)\Z"
    r"|authentication-results|content-length|x-(?:spam|rspamd|awl|uid|status|keywords|imap|mozilla|sieve|envelope)"
)
_MOST_HEADERS = _MOST_RULES = 24
_LONGEST = 100
_DIGITS, _LETTERS = re.compile(r"[0-9]+"), re.compile(r"[A-Za-z]+")
_WORD = re.compile(r"[0-9]*[A-Za-z][0-9A-Za-z]*")
_CHARSET = re.compile(r'charset="?([\w-]+)')
_Found = Iterator[tuple[str, str]]


def read_traits(
    message: Message, origin: Origin, sender: Sender, rules: Sequence[Rule], under_threshold: float
) -> tuple[Trait, ...]:
    found = [
        *_of_its_sender(message, sender),
        *_of_its_way(message, origin),
        *_of_its_scan(rules, under_threshold),
        *_of_its_headers(message.headers, sender.slot.address),
    ]
    return tuple(dict.fromkeys([_trait(kind, value[: 2 * _LONGEST]) for kind, value in found]))


def _of_its_sender(message: Message, sender: Sender) -> _Found:
    """Reports on a forgery must say nothing of the real sender, nor those on a newsletter of a login code."""
    domain = domain_of(address := sender.slot.address)
    yield "suffix", domain.rpartition(".")[2]
    if sender.authentication is Authentication.FAIL:
        yield "plain", "Fails DMARC"
        return
    is_newsletter = sender.stream.kind is StreamKind.NEWSLETTER
    kind = "domain" if sender.authentication is Authentication.NONE else "newsletter" if is_newsletter else "vouched"
    yield kind, registered_domain(domain)
    yield "address", f"{mailbox(address, '+')} {kind} {sender.stream.kind.value} {sender.stream.id}"
    envelope = domain_of(message.envelope_sender or address).lower()
    yield "source", list_id(message.headers) or registered_domain(envelope)


def _of_its_way(message: Message, origin: Origin) -> _Found:
    if origin.hop is not None:
        client_name = message.client.name.lower() if message.client else ""
        host = client_name if origin.line is None else verified_name(origin.line)
        yield "host", "" if host.startswith("[") else registered_domain(host)
        yield from _of_networks(origin.hop)
    if origin.earliest is not None and origin.earliest != origin.hop:
        yield "origin", network_base(origin.earliest, 16, 32)


def _of_networks(address: IPAddress) -> _Found:
    yield "subnet", network_base(address, 24, 56)
    yield "network", network_base(address, 16, 32)
    yield "wide", network_base(address, 8, 24)


def _of_its_scan(rules: Sequence[Rule], under_threshold: float) -> _Found:
    yield "score", str(min(round(under_threshold), 7)) if under_threshold > 0.5 else ""
    for rule in rules[:_MOST_RULES]:
        yield "rule", rule.name


def _of_its_headers(headers: Headers, address: str) -> _Found:
    def first(name: str) -> str:
        return headers.first(name)[:_LONGEST].strip()

    names = headers.names()
    for name in [name for name in names if not _NO_TRAIT.match(name)][:_MOST_HEADERS]:
        yield "header", name
    yield "layout", " ".join([name for name in _LAYOUT if name in names])
    yield "order", " ".join([name for name in names if name in _LAYOUT])
    yield "mailer", _DIGITS.sub("9", first("x-mailer") or first("user-agent"))[:40]
    yield "message_id", _DIGITS.sub("9", _WORD.sub("a", first("message-id").partition("@")[0]))[:20]
    date = first("date").split()
    yield "date", _DIGITS.sub("9", _LETTERS.sub("a", " ".join(date[:5])))
    yield "plain", f"Time zone {date[5][:5]}" if len(date) > 5 else "No time zone"

    content_type = first("content-type").lower()
    charset = _CHARSET.search(content_type)
    yield "content", content_type.partition(";")[0] or "no stated type"
    yield "content", charset[1] if charset else "no stated charset"
    yield "content", first("content-transfer-encoding").lower() or "no stated encoding"
    yield "plain", "A reply" if "in-reply-to" in names or "references" in names else "Not a reply"
    yield "plain", "From without a name" if first("from").find("<") <= 0 else "From with a name"
    yield "plain", "Copied to others" if "cc" in names else "Copied to nobody"
    yield "plain", _how_addressed(headers.first("to")[: 10 * _LONGEST].strip(), address)
    yield "plain", _where_replies_go(headers.first("reply-to")[: 10 * _LONGEST], address)


def _how_addressed(to: str, address: str) -> str:
    if "@" not in to:
        return "To nobody"
    if address in to.lower():
        return "To the sender"
    if to.count("@") > 1 and "," in to:
        return "To several people"
    return "To one address with a name" if to.find("<") > 0 else "To one bare address"


def _where_replies_go(reply_to: str, address: str) -> str:
    if not (written := reply_to and parse_sender(reply_to)):
        return "No Reply-To"
    if (other := fold_address(written)) == address:
        return "Reply-To the sender"
    return f"Reply-To at {'the same' if same_owner(domain_of(other), domain_of(address)) else 'another'} domain"


@lru_cache(8192)
def _trait(kind: str, value: str) -> Trait:
    sign, words, without = _KINDS[kind]
    size = 2 if sign.isdigit() else 3 if sign.islower() else 7
    digest = urlsafe_b64encode(hashlib.blake2b(to_bytes(value), digest_size=6).digest())[:size].decode()
    return Trait(sign + digest, words.format(value[:40]) if value or not without else without)
