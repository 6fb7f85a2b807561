"""What a message has in common with other mail: its traits. No subject or body is read.

To add a trait, give its kind a line in `_KINDS`, and yield it from one of the functions below. The ten digit
signs are all in use, so a trait with a few fixed values should be of the kind `plain`. Never reword a `plain`
value, since its id is made from its text.

The store knows a trait by a short id: a sign for its kind, and a digest of its value. What a sender can vary at
will has a digest of two characters, so that such a kind never has more than 4,096 records.
"""

import hashlib
import re
import string
from base64 import urlsafe_b64encode
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from awl.key import fold_address, mailbox, network_base, to_bytes
from awl.message import Message
from awl.network import IPAddress
from awl.reading.domains import domain_of, registered_domain, same_owner
from awl.reading.origin import Origin
from awl.reading.received import verified_name
from awl.reading.scanner import Rule
from awl.reading.sender import list_id, parse_sender
from awl.verdict import Authentication, Sender, Stream, StreamKind, Trait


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
UNSCORED, UNRULED = Trait("U0000000", "Saved without a score"), Trait("U0000001", "Saved without rules")
"""Only old mail from a mailbox has these. They count the mail on which other traits could not be seen."""
UNSEEN_IN = {_KINDS["score"].sign: UNSCORED, _KINDS["rule"].sign: UNRULED, **dict.fromkeys(VOUCHED, UNRULED)}
"""By the sign of such a trait. It is mostly a rule that tells of a domain's vouching."""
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
_DIGITS = re.compile(r"[0-9]+")
_AS_FORM = str.maketrans(string.digits + string.ascii_letters, "9" * 10 + "a" * 52)
_WORD = re.compile(r"[0-9]*[A-Za-z][0-9A-Za-z]*")
_CHARSET = re.compile(r'charset="?([\w-]+)')
_Found = Iterator[tuple[str, str]]


def read_traits(
    message: Message, origin: Origin, sender: Sender, rules: Sequence[Rule], under_threshold: float
) -> tuple[Trait, ...]:
    """Most mail repeats what other mail had, so each group is remembered by what it rests on, cut short."""
    headers, address = message.headers, sender.slot.address[-_LONGEST:]

    def first(name: str, longest: int = _LONGEST) -> str:
        return headers.first(name)[:longest].strip()

    client_name = message.client.name if message.client else ""
    host = client_name.lower() if origin.line is None else verified_name(origin.line)
    source = list_id(headers) or domain_of(message.envelope_sender[-_LONGEST:] or address).lower()
    names = " ".join(headers.names())[: 20 * _LONGEST]
    date = first("date").split()
    return (
        *_of_its_sender(address, sender.authentication, sender.stream, source, "list-id" in headers.names()),
        *_of_its_way(origin.hop, host[-_LONGEST:], origin.earliest),
        _trait("score", str(min(round(under_threshold), 7)) if under_threshold > 0.5 else ""),
        *_of_its_rules(" ".join([rule.name for rule in rules[:_MOST_RULES]])[: 10 * _LONGEST]),
        *_of_its_header_names(names),
        *_of_its_program(
            first("x-mailer") or first("user-agent"),
            first("content-type").partition("boundary")[0].lower(),
            first("content-transfer-encoding").lower(),
        ),
        _trait("message_id", _DIGITS.sub("9", _WORD.sub("a", first("message-id").partition("@")[0]))[:20]),
        _trait("date", " ".join(date[:5]).translate(_AS_FORM)),
        _trait("plain", f"Time zone {date[5][:5]}" if len(date) > 5 else "No time zone"),
        _trait("plain", "From without a name" if first("from").find("<") <= 0 else "From with a name"),
        _trait("plain", _how_addressed(first("to", 10 * _LONGEST), address)),
        _trait("plain", _where_replies_go(first("reply-to", 10 * _LONGEST), address)),
    )


def as_saved(traits: Sequence[Trait], has_score: bool) -> list[Trait]:
    """Those of old mail, on which the scanner may have written nothing."""
    found = [trait for trait in traits if has_score or trait.id[0] != _KINDS["score"].sign]
    has_rules = any(trait.id[0] == _KINDS["rule"].sign for trait in found)
    return [*found, *[UNSCORED] * (not has_score), *[UNRULED] * (not has_rules)] if found else []


def _remembered(find: Callable[..., _Found]) -> Callable[..., tuple[Trait, ...]]:
    return lru_cache(1024)(lambda *facts: tuple(dict.fromkeys(_trait(*found) for found in find(*facts))))


@_remembered
def _of_its_sender(address: str, authentication: Authentication, stream: Stream, source: str, is_list: bool) -> _Found:
    """Reports on a forgery must say nothing of the real sender, nor those on a newsletter of a login code."""
    domain = domain_of(address)
    yield "suffix", domain.rpartition(".")[2]
    if authentication is Authentication.FAIL:
        yield "plain", "Fails DMARC"
        return
    is_newsletter = stream.kind is StreamKind.NEWSLETTER
    kind = "domain" if authentication is Authentication.NONE else "newsletter" if is_newsletter else "vouched"
    yield kind, registered_domain(domain)
    yield "address", f"{mailbox(address, '+')} {kind} {stream.kind.value} {stream.id}"
    yield "source", source if is_list else registered_domain(source)


@_remembered
def _of_its_way(hop: IPAddress | None, host: str, earliest: IPAddress | None) -> _Found:
    if hop is not None:
        yield "host", "" if host.startswith("[") else registered_domain(host)
        yield "subnet", network_base(hop, 24, 56)
        yield "network", network_base(hop, 16, 32)
        yield "wide", network_base(hop, 8, 24)
    if earliest is not None and earliest != hop:
        yield "origin", network_base(earliest, 16, 32)


@_remembered
def _of_its_rules(names: str) -> _Found:
    yield from (("rule", name[:_LONGEST]) for name in names.split())


@_remembered
def _of_its_header_names(text: str) -> _Found:
    names = text.split()
    for name in [name for name in names if not _NO_TRAIT.match(name)][:_MOST_HEADERS]:
        yield "header", name[:_LONGEST]
    yield "layout", " ".join(name for name in _LAYOUT if name in names)
    yield "order", " ".join(name for name in names if name in _LAYOUT)
    yield "plain", "A reply" if "in-reply-to" in names or "references" in names else "Not a reply"
    yield "plain", "Copied to others" if "cc" in names else "Copied to nobody"


@_remembered
def _of_its_program(mailer: str, content_type: str, encoding: str) -> _Found:
    charset = _CHARSET.search(content_type)
    yield "mailer", _DIGITS.sub("9", mailer)[:40]
    yield "content", content_type.partition(";")[0] or "no stated type"
    yield "content", charset[1] if charset else "no stated charset"
    yield "content", encoding or "no stated encoding"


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
