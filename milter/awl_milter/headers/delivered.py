"""Reads our own headers back from a delivered copy, whichever release wrote them."""

import re
from urllib.parse import unquote

from awl.history import EntrySlot
from awl.key import LOCAL, network_base
from awl.message import Headers
from awl.network import parse_ip
from awl.policy import Policy
from awl.reading.domains import as_domain
from awl.reading.facts import Facts, by_way_of
from awl.reading.sender import read_name, read_stream
from awl.reading.traits import TRAIT_ID
from awl.verdict import (
    Authentication,
    Influence,
    NoCredit,
    Outcome,
    Reports,
    Seal,
    Sender,
    Skip,
    TraitEvidence,
    Verdict,
    Withheld,
)
from awl_milter.headers.status import SEAL, STATUS, no_credit_words

_FIGURES = ("score", "prescore", "required", "mean", "count")
_NO_SHARES = (*_FIGURES, "adjusted", "delta", "origin", "reports", "signer", "list")
_EVIDENCE = re.compile(r"\(([^()]+): in ([0-9]{1,3}(?:\.[0-9])?)% of spam, ([0-9]{1,3}(?:\.[0-9])?)% of good mail\)")
_COUNTS = re.compile(r"\(([^()]+): ([0-9]{1,12}) of ([0-9]{1,12}) such messages (?:was|were) spam\)")
_SEAL = re.compile(r"([12]) ([\w-]{16}) (good|flagged|unsure|rescued) ([ -~]{1,1200})", re.ASCII)
_NUMBER = r"-?[0-9]{1,12}(?:\.[0-9]{1,20})?"
_SHARE = re.compile(rf"(?<!\S)([a-z_]+)=({_NUMBER})(?!\S)(?:\s+\(weight ({_NUMBER}), mean ({_NUMBER})\))?")
_REPORTS = re.compile(
    rf"reports=({_NUMBER})\s+\((the recipient's own; )?users: ({_NUMBER}) spam, ({_NUMBER}) ham"
    rf"(?:; on its network: ({_NUMBER}))?"
)
_BASE = re.compile(r"[0-9A-F.:]{1,39}|none|local", re.ASCII)


def _read_seal(headers: Headers) -> Seal | None:
    """Version 1 has the recipient where version 2 has its details."""
    start = _SEAL.fullmatch(" ".join(headers.first(SEAL.lower()).split()))
    if start is None:
        return None
    version, signature, outcome, rest = start.groups()
    if version == "1":
        recipient, _, traits = rest.removeprefix("to=").partition(" ")
        details = ""
    else:
        details, _, traits = rest.replace(" ", "").partition(":")
        recipient = ""
    ids = tuple(TRAIT_ID.findall(traits.replace(" ", "")))
    return Seal(Outcome(outcome), unquote(recipient), ids, signature, details)


def read_status(headers: Headers) -> Verdict | None:
    """The verdict that a delivered copy was given, without its sender. None if it has no status of ours."""
    status = " ".join(headers.first(STATUS.lower()).split())
    fields = _fields(headers)
    try:
        skipped = Skip(fields["skipped"]) if "skipped" in fields else None
        adjusted, score, required, mean, count = (_number(fields.get(name)) for name in _FIGURES)
        if "withheld" in fields:
            score, adjusted = adjusted, _number(fields.get("adjusted"))
    except ValueError:
        return None
    if adjusted is None and skipped is None:
        return None
    delta = None if adjusted is None or score is None else round(adjusted - score, 3)
    shares = [
        Influence(name, float(weight or 0), float(average or 0), float(part))
        for name, part, weight, average in _SHARE.findall(status)
        if name not in _NO_SHARES
    ]
    users = _REPORTS.search(status)
    return Verdict(
        adjusted if score is None else score,
        skipped,
        count=None if count is None else int(count),
        mean=mean,
        delta=delta,
        influences=tuple(shares) or None,
        required=5.0 if required is None else required,
        standing={"Yes,": True, "No,": False}.get(status.split()[0]) if skipped else None,
        reports=users
        and Reports(float(users[1]), bool(users[2]), float(users[3]), float(users[4]), float(users[5] or 0)),
        evidence=(
            *(TraitEvidence(words, 0.0, 0.0, int(spam), int(of)) for words, spam, of in _COUNTS.findall(status)),
            *(TraitEvidence(words, float(s) / 100, float(g) / 100) for words, s, g in _EVIDENCE.findall(status)),
        ),
        seal=_read_seal(headers),
        withheld=Withheld(fields["withheld"], status.startswith("Yes,")) if "withheld" in fields else None,
        no_credit=next((reason for reason in NoCredit if f"({no_credit_words(reason)})" in status), None),
    )


def _fields(headers: Headers) -> dict[str, str]:
    return dict(word.split("=", 1) for word in headers.first(STATUS.lower()).split() if "=" in word)


def _number(text: str | None) -> float | None:
    if text is not None and not re.fullmatch(_NUMBER, text):
        raise ValueError(text)
    return None if text is None else float(text)


def judged_origins(headers: Headers) -> set[str]:
    """The bases that a delivered copy's status headers name."""
    words = (word for status in headers.all(STATUS.lower()) for word in status.split())
    return {word.removeprefix("origin=") for word in words if word.startswith("origin=")}


def as_judged(facts: Facts, policy: Policy) -> Facts:
    """Those of a delivered copy, whose newer Received headers hide what the milter saw."""
    if facts.sender is None:
        return facts
    sender = _sender_as_judged(facts.headers, facts.sender, policy)
    authentication = sender.authentication if policy.model == "reputation" else facts.authentication
    return facts._replace(sender=sender, authentication=authentication, judged=read_status(facts.headers))


def _sender_as_judged(headers: Headers, sender: Sender, policy: Policy) -> Sender:
    fields = _fields(headers)
    base = fields.get("origin", "")
    if not _BASE.fullmatch(base):
        return sender
    ip = parse_ip(fields.get("ip", ""))
    if ip is None and network_base(sender.origin_ip, policy.ipv4_mask_len, policy.ipv6_mask_len) == base:
        ip = sender.origin_ip
    signer = as_domain(fields.get("signer", ""))
    user = unquote(fields.get("list", ""), errors="surrogateescape").replace("\0", "_") or policy.username
    found = Sender(EntrySlot(user, sender.slot.address, base, signer if policy.distinguish_signed else ""), ip, signer)
    if policy.model != "reputation" or base == LOCAL:
        return found
    older_hop = sender.hop if policy.origin == "earliest" else ip
    hop = parse_ip(fields["hop"]) if "hop" in fields else older_hop
    authentication = next((one for one in Authentication if one.value == fields.get("auth")), sender.authentication)
    stream = read_stream(headers, found.slot.address)
    found = found._replace(hop=hop, via=by_way_of(hop, found, policy), authentication=authentication)
    return found._replace(stream=stream, name=read_name(headers))
