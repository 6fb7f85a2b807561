"""Turns a message into the facts that a model needs. Nothing here touches a store."""

import hashlib
import re
import time
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

from awl.history import EntrySlot, fit
from awl.key import LOCAL, TXREP_MESSAGE, fold_address, network_base, to_bytes
from awl.message import Headers, Message
from awl.network import IPAddress
from awl.policy import Policy
from awl.reading.origin import find_origin
from awl.reading.score import read_score
from awl.reading.sender import parse_addresses, parse_sender
from awl.reading.signer import choose_signer, passing_signers
from awl.reading.traits import read_traits
from awl.verdict import Influence, Sender, Skip, Traits, Verdict

_MESSAGE_ID = re.compile(r"<[^<>\s]+>")
_SUBJECT_TAG = re.compile(r"\A(?:\*{2,9}[^*]{1,30}\*{2,9}|[\[{]spam[^\]}]{0,20}[\]}]) ?", re.IGNORECASE)  # a scanner's
_MOST_CORRESPONDENTS = 20  # a message to more is a mailing
_MOST_REFERENCES = 5


class Facts(NamedTuple):
    score: float | None
    skipped: Skip | None
    sender: Sender | None
    origin_ip: IPAddress | None
    time: float
    headers: Headers
    correspondents: tuple[str, ...] = ()
    """The people to whom an authenticated user wrote this message."""
    required: float = 5.0
    standing: bool | None = None
    rspamd: bool = False
    """These three are the score's: see `Score`."""
    own: bool = False
    """It is the site's own mail."""
    recipients: Sequence[str] = ()

    @property
    def needs_store(self) -> bool:
        return self.skipped is None or bool(self.correspondents)

    def unchanged(self, reason: Skip | None = None) -> Verdict:
        """The verdict that leaves the score alone."""
        skipped = self.skipped or reason
        return Verdict(self.score, skipped, self.sender, self.origin_ip, required=self.required, standing=self.standing)

    def moved(
        self, delta: float, count: int, mean: float | None, influences: tuple[Influence, ...] | None = None
    ) -> Verdict:
        return Verdict(self.score, None, self.sender, self.origin_ip, count, mean, delta, influences, self.required)


def read_facts(message: Message, policy: Policy) -> Facts:
    headers = message.headers
    when = time.time() if message.time is None else message.time
    score, skipped, required, standing, rspamd = read_score(headers, policy.score)

    def without_sender(reason: Skip | None, ip: IPAddress | None = None, own: bool = False) -> Facts:
        return Facts(score, reason, None, ip, when, headers, (), required, standing, rspamd, own)

    if headers.too_large:
        return without_sender(Skip.TOO_LARGE)

    origin = find_origin(message, policy)
    if origin.wrapped:
        return without_sender(Skip.WRAPPED)
    written = parse_sender(headers.first("from"))
    if written is None or written.lower().endswith(TXREP_MESSAGE):
        return without_sender(skipped or Skip.NO_SENDER, origin.address, origin.own)

    address = fold_address(written)
    signer = ""
    if policy.uses_signers and origin.base != LOCAL:
        reported = passing_signers(headers, policy.authserv_ids)
        signer = choose_signer(chain(message.verified_signers, reported), address)
    slot = EntrySlot(_list_for(message, policy), address, origin.base, signer if policy.distinguish_signed else "")
    sender = Sender(slot, origin.address, signer)
    if policy.model == "reputation" and origin.base != LOCAL:
        sender = with_hop(sender, origin.hop, None if origin.own else read_traits(message, origin, address), policy)
    written_to = _correspondents(message, policy) if origin.logged_in else ()
    return Facts(
        score,
        skipped,
        sender,
        origin.address,
        when,
        headers,
        written_to,
        required,
        standing,
        rspamd,
        origin.own,
        message.recipients,
    )


def with_hop(sender: Sender, hop: IPAddress | None, traits: Traits | None, policy: Policy) -> Sender:
    via = "" if hop == sender.origin_ip else network_base(hop, policy.ipv4_mask_len, policy.ipv6_mask_len)
    return Sender(sender.slot, sender.origin_ip, sender.signer, hop, "" if via == sender.slot.base else via, traits)


def mailbox(address: str, delimiters: str) -> str:
    """The address without its tag."""
    local, at, domain = address.rpartition("@")
    tags = [place for delimiter in delimiters if (place := local.find(delimiter)) > 0]
    return local[: min(tags, default=None)] + at + domain


def recipient_list(address: str, policy: Policy) -> str:
    """The name of a recipient's own list."""
    return fit(fold_address(mailbox(address, policy.recipient_delimiter)), 80)


def _list_for(message: Message, policy: Policy) -> str:
    """A message has one header, so a message to several recipients uses the site's list."""
    if policy.per_recipient and all("@" in recipient for recipient in message.recipients):
        lists = {recipient_list(recipient, policy) for recipient in message.recipients}
        if len(lists) == 1:
            return lists.pop()
    return policy.username


def _correspondents(message: Message, policy: Policy) -> tuple[str, ...]:
    if not (policy.trust_correspondents and policy.model == "reputation"):
        return ()
    headers = message.headers
    if message.client is not None:
        recipients = list(message.recipients)
    else:
        recipients = [a for name in ("to", "cc") for v in headers.all(name) for a in parse_addresses(v)]
    automatic = headers.first("auto-submitted").strip().lower() not in ("", "no")  # RFC 3834
    if automatic or len(recipients) > _MOST_CORRESPONDENTS:
        return ()
    return tuple(sorted({fold_address(recipient) for recipient in recipients if "@" in recipient}))


def digest(*parts: str) -> str:
    return hashlib.blake2b(to_bytes("\0".join(parts)), digest_size=12).hexdigest()


def message_id(headers: Headers) -> str:
    value = headers.first("message-id")
    return match[0] if (match := _MESSAGE_ID.search(value)) else value.strip()


def references(headers: Headers) -> list[str]:
    """The last few messages that this one answers."""
    found = _MESSAGE_ID.findall(f"{headers.first('references')} {headers.first('in-reply-to')}")
    return list(dict.fromkeys(found[-_MOST_REFERENCES:]))


def fingerprint(headers: Headers) -> str | None:
    """The same for every retry and every recipient's copy. None if nothing tells messages apart."""
    date = " ".join(headers.first("date").split())
    subject = _SUBJECT_TAG.sub("", " ".join(headers.first("subject").split()))
    if identifier := message_id(headers):
        return digest(identifier, date, subject)
    return digest(date, subject, *headers.first("to").split()) if date else None
