"""Turns a message into the facts that a model needs. Nothing here touches a store."""

import re
import time
from collections.abc import Sequence
from typing import NamedTuple

from awl.history import EntrySlot
from awl.key import LOCAL, TXREP_MESSAGE, fold_address, mailbox, network_base
from awl.message import Headers, Message
from awl.network import IPAddress
from awl.policy import Policy
from awl.reading.authentication import choose_signer, passing_signers, read_authentication
from awl.reading.origin import find_origin
from awl.reading.scanner import RSPAMD_THRESHOLD, believed_rules
from awl.reading.score import read_score
from awl.reading.sender import is_automatic, is_bounce, parse_addresses, parse_sender, read_name, read_stream
from awl.reading.traits import read_traits
from awl.records import digest, fit
from awl.verdict import Authentication, Influence, Sender, Skip, Trait, Verdict, Withheld, is_spam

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
    fixed_verdict: bool | None = None
    rspamd: bool = False
    """These three are the score's: see `Score`."""
    own: bool = False
    """It is the site's own mail."""
    recipients: Sequence[str] = ()
    authentication: Authentication = Authentication.NONE
    usual_threshold: float = 5.0
    """The site's, by which history is measured, whatever this recipient's own is."""
    is_extreme: bool = False
    traits: Sequence[Trait] = ()
    judged: Verdict | None = None
    """For a delivered copy, the verdict that it was given."""
    is_bounce: bool = False
    withheld: Withheld | None = None

    @property
    def needs_store(self) -> bool:
        return self.skipped is None or bool(self.correspondents) or self.is_extreme

    @property
    def is_flagged(self) -> bool:
        return self.score is not None and is_spam(self.score, self.required)

    @property
    def is_flagged_for_all(self) -> bool:
        """By the site's usual threshold, and not by this recipient's own."""
        return self.score is not None and is_spam(self.score, self.usual_threshold)

    def unchanged(self, reason: Skip | None = None) -> Verdict:
        """The verdict that leaves the score alone."""
        return Verdict(
            self.score,
            self.skipped or reason,
            self.sender,
            self.origin_ip,
            required=self.required,
            standing=self.fixed_verdict,
            authentication=self.authentication,
            withheld=self.withheld,
        )

    def moved(
        self, delta: float, count: int, mean: float | None, influences: tuple[Influence, ...] | None = None
    ) -> Verdict:
        fields = (self.score, None, self.sender, self.origin_ip, count, mean, delta, influences, self.required)
        return Verdict(*fields, authentication=self.authentication, withheld=self.withheld)


def read_facts(message: Message, policy: Policy) -> Facts:
    headers, is_reputation = message.headers, policy.model == "reputation"
    score = read_score(headers, policy.score)
    facts = Facts(
        score.value,
        score.skipped,
        None,
        None,
        time.time() if message.time is None else message.time,
        headers,
        required=score.required,
        fixed_verdict=score.fixed_verdict,
        rspamd=score.rspamd,
        usual_threshold=RSPAMD_THRESHOLD if score.rspamd and policy.score.is_auto else float(policy.score.required),
    )
    if headers.too_large:
        return facts._replace(skipped=Skip.TOO_LARGE)
    origin = find_origin(message, policy)
    if origin.wrapped:
        return facts._replace(skipped=Skip.WRAPPED)
    written = parse_sender(headers.first("from"))
    if written is None or written.lower().endswith(TXREP_MESSAGE):
        return facts._replace(skipped=score.skipped or Skip.NO_SENDER, origin_ip=origin.address, own=origin.own)

    address, is_outside = fold_address(written), origin.base != LOCAL
    signers = [*message.verified_signers, *passing_signers(headers, policy.authserv_ids)]
    rules = believed_rules(score.rules, message)
    authentication = read_authentication(headers, address, rules, signers, policy.authserv_ids)
    signer = choose_signer(signers, address) if signers and policy.uses_signers and is_outside else ""
    slot = EntrySlot(_list_for(message, policy), address, origin.base, signer if policy.distinguish_signed else "")
    sender = Sender(slot, origin.address, signer)
    traits: Sequence[Trait] = ()
    if is_reputation and is_outside:
        via = by_way_of(origin.hop, sender, policy)
        stream, name = read_stream(headers, address), read_name(headers)
        sender = Sender(slot, origin.address, signer, origin.hop, via, None, authentication, stream, name)
    if is_reputation and not origin.own:
        traits = read_traits(message, origin, sender, rules, facts.usual_threshold - (score.value or 0.0))
    return facts._replace(
        sender=sender,
        origin_ip=origin.address,
        correspondents=_correspondents(message, policy) if origin.logged_in else (),
        own=origin.own,
        recipients=message.recipients,
        authentication=authentication,
        is_extreme=score.is_extreme and is_reputation,
        traits=traits,
        is_bounce=is_bounce(headers, address, message.envelope_sender),
    )


def by_way_of(hop: IPAddress | None, sender: Sender, policy: Policy) -> str:
    """The base of the machine that connected, if it is not the origin's."""
    via = "" if hop == sender.origin_ip else network_base(hop, policy.ipv4_mask_len, policy.ipv6_mask_len)
    return "" if via == sender.slot.base else via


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
    if is_automatic(headers, message.envelope_sender) or len(recipients) > _MOST_CORRESPONDENTS:
        return ()
    return tuple(sorted({fold_address(recipient) for recipient in recipients if "@" in recipient}))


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


def message_key(headers: Headers) -> str:
    """What a report knows its message by."""
    return fingerprint(headers) or digest(headers.first("subject"), *headers.all("received"))
