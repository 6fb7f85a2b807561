"""Writes the milter's own headers. `show` explains a verdict in the same words."""

import re
from textwrap import wrap
from typing import NamedTuple
from urllib.parse import quote

from awl.key import LOCAL, NO_NETWORK, to_bytes
from awl.models.identities import identity
from awl.network import ip_text
from awl.policy import Policy
from awl.verdict import (
    Authentication,
    NoCredit,
    Reports,
    Seal,
    Sender,
    StreamKind,
    TraitEvidence,
    Verdict,
)
from awl_milter.text import points

SCORE, STATUS, SEAL, ORIGINAL = "X-AWL-Score", "X-AWL-Status", "X-AWL-Seal", "X-AWL-Original"
OWN_NAMES = (SCORE.lower(), STATUS.lower(), SEAL.lower(), ORIGINAL.lower())

_OWN = ("address", "correspondent")
_NOT_IN_COMMENT = re.compile(r"[^ !#-'*-<>-\[\]-~]")  # with an = a sender's text could pass for a field
_YES = re.compile("(y)(es)", re.IGNORECASE)


def sender_words(sender: Sender) -> str:
    """Who the reputation model takes the sender to be, and why."""
    owner, (kind, list_id, author) = identity(sender).owner, sender.stream
    address = owner if len(owner) <= 80 else f"{owner[:77]}..."
    if kind is StreamKind.AUTHOR:
        who = f"{author or 'one author'} on the list {address}"
    elif kind is StreamKind.NEWSLETTER:
        who = f"the newsletter {list_id}" if list_id else "the newsletters"
        who += "" if owner.startswith("list=") else f" of {address}"
    else:
        who = address
    if sender.slot.base == LOCAL:
        return f"{who}, from this site"
    if sender.authentication is Authentication.PASS:
        return f"{who}, proven by its domain, on any network"
    if sender.authentication is Authentication.FAIL:
        return f"not {who}, since DMARC failed"
    network = "any new network" if sender.slot.base == NO_NETWORK else f"the network {sender.slot.base}"
    return f"{who}, not proven, as seen from {network}" + (f" by way of {sender.via}" if sender.via else "")


class Replacement(NamedTuple):
    """What is to stand in place of all copies of a header. None removes them."""

    name: str
    value: str | None


def result_headers(verdict: Verdict, policy: Policy) -> list[Replacement]:
    adjusted = verdict.score if verdict.withheld else verdict.adjusted
    return [
        Replacement(SCORE, None if adjusted is None else points(adjusted)),
        Replacement(STATUS, "\n\t".join(" ".join(line) for line in _status_lines(verdict, policy) if line)),
        *([Replacement(SEAL, _seal_text(verdict.seal))] if verdict.seal else []),
    ]


def _seal_text(seal: Seal) -> str:
    """It starts with the version of its format."""
    rest = f"{seal.details}:{''.join(seal.traits)}"
    first = f"2 {seal.signature} {seal.outcome.value}"
    return "\n\t".join([first, *(rest[start : start + 76] for start in range(0, len(rest), 76))])


def _status_lines(verdict: Verdict, policy: Policy) -> list[list[str]]:
    """All that it takes to work the adjustment out again, and to find the entries that were used."""
    first: list[str] = []
    second: list[str] = []
    third: list[str] = []
    if (adjusted := verdict.adjusted) is not None and verdict.score is not None:
        shown = points(verdict.score if verdict.withheld else adjusted)
        first = ["Yes," if verdict.lands_in_junk else "No,", f"score={shown}", f"required={verdict.required}"]
        if verdict.withheld and not verdict.skipped:
            first += [f"withheld={verdict.withheld.reason}", f"adjusted={points(adjusted)}"]
            first += [f"would={'Yes' if verdict.spam else 'No'}"] if verdict.is_change else []
        elif verdict.delta is not None:
            first += [f"prescore={points(verdict.score)}", f"delta={points(verdict.delta)}"]
    elif verdict.lands_in_junk:
        first = ["Yes,"]
    if verdict.skipped:
        first.append(f"skipped={verdict.skipped.value}")
    if verdict.mean is not None:
        second.append(f"mean={points(verdict.mean)}")
    if verdict.count is not None:
        second.append(f"count={verdict.count}")
    if sender := verdict.sender:
        second.append(f"origin={sender.slot.base}")
        if policy.model == "reputation" and sender.origin_ip is not None:
            second.append(f"ip={ip_text(sender.origin_ip)}")
        if sender.signer:
            second.append(f"signer={sender.signer}")
        if sender.slot.user != policy.username:
            second.append(f"list={quote(to_bytes(sender.slot.user), safe='@+')}")
        if policy.model == "reputation" and sender.slot.base != LOCAL:
            third = [f"hop={ip_text(sender.hop) or 'none'}", f"auth={sender.authentication.value}"]
    lines = [first, second, third]
    if verdict.sender and verdict.influences is not None:
        lines.append([_comment(f"sender: {sender_words(verdict.sender)}")])
    for name, weight, mean, delta in verdict.influences or ():
        history = [f"(weight {weight:.2f}, mean {points(mean)})"] if name in _OWN else []
        lines.append([f"{name}={points(delta)}", *history])
    lines += ([_comment(evidence_words(trait))] for trait in verdict.evidence)
    if verdict.no_credit:
        lines.append([_comment(no_credit_words(verdict.no_credit))])
    if users := verdict.reports:
        lines.append([f"reports={points(users.delta)}", reports_comment(users, "the recipient's")])
    return lines


def _comment(text: str) -> str:
    """In ASCII, whatever the sender wrote. A careless rule that looks for Yes must not find it in BAYES_99."""
    text = _YES.sub(r"\1-\2", f"({_NOT_IN_COMMENT.sub('?', text)})")
    return text if len(text) <= 76 else "\n\t".join(wrap(text, 76, break_long_words=False, break_on_hyphens=False))


def no_credit_words(reason: NoCredit) -> str:
    return f"no credit for history, since {reason.value}"


def evidence_words(trait: TraitEvidence) -> str:
    """Release 1.2 gave parts, where this one gives counts."""
    if trait.messages:
        return (
            f"{trait.words}: {trait.spam} of {trait.messages} such messages {'was' if trait.spam == 1 else 'were'} spam"
        )
    return f"{trait.words}: in {_percent(trait.in_spam)} of spam, {_percent(trait.in_good_mail)} of good mail"


def _percent(part: float) -> str:
    return f"{part:.1%}" if 0 < part < 0.01 else f"{part:.0%}"


def reports_comment(users: Reports, reader: str) -> str:
    own = f"{reader} own; " if users.own else ""
    network = f"; on its network: {points(users.network)} points" if round(users.network, 3) else ""
    return f"({own}users: {users.spam:.2f} spam, {users.ham:.2f} ham{network})"
