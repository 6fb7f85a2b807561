"""The milter's own two headers: writing them, and reading them back from a delivered copy."""

import re
from typing import NamedTuple
from urllib.parse import quote, unquote

from awl.history import EntrySlot
from awl.key import LOCAL, network_base, to_bytes
from awl.message import Headers
from awl.network import parse_ip
from awl.policy import Policy
from awl.reading.facts import with_hop
from awl.reading.signer import as_domain
from awl.reading.traits import parse_traits
from awl.verdict import Sender, Verdict
from awl_milter.text.strings import points

SCORE, STATUS = "X-AWL-Score", "X-AWL-Status"
OWN_NAMES = (SCORE.lower(), STATUS.lower())

_OWN = ("address", "correspondent")
_BASE = re.compile(r"[0-9A-F.:]{1,39}|none|local", re.ASCII)


class Replacement(NamedTuple):
    """What is to stand in place of all copies of a header. None removes them."""

    name: str
    value: str | None


def result_headers(verdict: Verdict, policy: Policy) -> list[Replacement]:
    adjusted = verdict.adjusted
    return [
        Replacement(SCORE, None if adjusted is None else points(adjusted)),
        Replacement(STATUS, "\n\t".join(" ".join(line) for line in status_lines(verdict, policy) if line)),
    ]


def status_lines(verdict: Verdict, policy: Policy) -> list[list[str]]:
    """All that it takes to work the adjustment out again, and to find the entries that were used."""
    first: list[str] = []
    second: list[str] = []
    third: list[str] = []
    if (adjusted := verdict.adjusted) is not None and verdict.score is not None:
        first = ["Yes," if verdict.spam else "No,", f"score={points(adjusted)}", f"required={verdict.required}"]
        if verdict.delta is not None:
            first += [f"prescore={points(verdict.score)}", f"delta={points(verdict.delta)}"]
    elif verdict.spam:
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
            second.append(f"ip={sender.origin_ip}")
        if sender.signer:
            second.append(f"signer={sender.signer}")
        if sender.slot.user != policy.username:
            second.append(f"list={quote(to_bytes(sender.slot.user), safe='@+')}")
        if sender.traits or sender.via:
            third = [f"hop={sender.hop or 'none'}", *([f"traits={'.'.join(sender.traits)}"] if sender.traits else [])]
    shares = verdict.influences or ()
    influences = [
        [f"{identity}={points(delta)}", f"(weight {weight:.2f}, mean {points(mean)})"]
        for identity, weight, mean, delta in shares
        if identity in _OWN
    ]
    others = [
        f"{one.identity}={points(one.delta)}" for one in shares if one.identity not in _OWN and round(one.delta, 3)
    ]
    influences += (others[start : start + 5] for start in range(0, len(others), 5))
    if users := verdict.reports:
        whose = "the recipient's own; " if users.own else ""
        influences.append(
            [f"reports={points(users.delta)}", f"({whose}users: {users.spam:.2f} spam, {users.ham:.2f} ham)"]
        )
    return [first, second, third, *influences]


def judged_origins(headers: Headers) -> set[str]:
    """The bases that a delivered copy's status headers name."""
    words = (word for status in headers.all(STATUS.lower()) for word in status.split())
    return {word.removeprefix("origin=") for word in words if word.startswith("origin=")}


def sender_as_judged(headers: Headers, sender: Sender, policy: Policy) -> Sender:
    """The sender of a delivered copy, whose newer Received headers hide what the milter saw."""
    fields = dict(word.split("=", 1) for word in headers.first(STATUS.lower()).split() if "=" in word)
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
    if "hop" in fields:
        return with_hop(found, parse_ip(fields["hop"]), parse_traits(fields.get("traits", "")), policy)
    return with_hop(found, sender.hop if policy.origin == "earliest" else ip, sender.traits, policy)  # an older header
