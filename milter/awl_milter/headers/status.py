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
from awl.verdict import Influence, Reports, Sender, Skip, Verdict
from awl_milter.text.strings import points

SCORE, STATUS, ORIGINAL = "X-AWL-Score", "X-AWL-Status", "X-AWL-Original"
OWN_NAMES = (SCORE.lower(), STATUS.lower(), ORIGINAL.lower())

_OWN = ("address", "correspondent")
_FIGURES = ("score", "prescore", "required", "mean", "count")
_NO_SHARES = (*_FIGURES, "delta", "origin", "reports", "signer", "list")
_NUMBER = r"-?[0-9]{1,12}(?:\.[0-9]{1,20})?"
_SHARE = re.compile(rf"(?<!\S)([a-z_]+)=({_NUMBER})(?!\S)(?:\s+\(weight ({_NUMBER}), mean ({_NUMBER})\))?")
_REPORTS = re.compile(
    rf"reports=({_NUMBER})\s+\((the recipient's own; )?users: ({_NUMBER}) spam, ({_NUMBER}) ham"
    rf"(?:; on its network: ({_NUMBER}))?"
)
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
        influences.append([f"reports={points(users.delta)}", reports_comment(users, "the recipient's")])
    return [first, second, third, *influences]


def reports_comment(users: Reports, reader: str) -> str:
    own = f"{reader} own; " if users.own else ""
    network = f"; on its network: {points(users.network)} points" if round(users.network, 3) else ""
    return f"({own}users: {users.spam:.2f} spam, {users.ham:.2f} ham{network})"


def read_status(headers: Headers) -> Verdict | None:
    """The verdict that a delivered copy was given, without its sender. None if it has no status of ours."""
    status = headers.first(STATUS.lower())
    fields = _fields(headers)
    try:
        skipped = Skip(fields["skipped"]) if "skipped" in fields else None
        adjusted, score, required, mean, count = (_number(fields.get(name)) for name in _FIGURES)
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


def sender_as_judged(headers: Headers, sender: Sender, policy: Policy) -> Sender:
    """The sender of a delivered copy, whose newer Received headers hide what the milter saw."""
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
    if "hop" in fields:
        return with_hop(found, parse_ip(fields["hop"]), parse_traits(fields.get("traits", "")), policy)
    return with_hop(found, sender.hop if policy.origin == "earliest" else ip, sender.traits, policy)  # an older header
