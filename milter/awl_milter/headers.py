"""The headers that the milter writes: its own two, and the scanner's when asked to."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple
from urllib.parse import quote, unquote

from awl.key import network_base, to_bytes
from awl.message import Headers
from awl.network import parse_ip
from awl.policy import Policy
from awl.signer import as_domain
from awl.stores.entries import Slot
from awl.verdict import Sender, Verdict, is_spam
from awl_milter.text import points

SCORE, STATUS = "X-AWL-Score", "X-AWL-Status"
OWN_NAMES = (SCORE.lower(), STATUS.lower())
SPAM_NAMES = ("x-spam-flag", "x-spam-status", "x-spam-level")

_BASE = re.compile(r"[0-9A-F.:]{1,39}|none|local", re.ASCII)
_VERDICT = re.compile(r"\A\s*(?:yes|no)\b", re.IGNORECASE)
_SCORE = re.compile(r"(?<![\w.-])(score|hits)= ?[-+]?[\d.]+")
_TESTS = re.compile(r"\btests=(\[?)(none\b)?")
_MOST_STARS = 50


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
    if (adjusted := verdict.adjusted) is not None and verdict.score is not None:
        required = policy.score.required
        first = ["Yes," if is_spam(adjusted, required) else "No,", f"score={points(adjusted)}", f"required={required}"]
        if verdict.delta is not None:
            first += [f"prescore={points(verdict.score)}", f"delta={points(verdict.delta)}"]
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
    influences = [
        [f"{identity}={points(delta)}", f"(weight {weight:.2f}, mean {points(mean)})"]
        for identity, weight, mean, delta in verdict.influences or ()
    ]
    return [first, second, *influences]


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
    return Sender(Slot(user, sender.slot.address, base, signer if policy.distinguish_signed else ""), ip, signer)


def spam_headers(verdict: Verdict, headers: Headers, required: float) -> Iterator[Replacement]:
    """The scanner's headers, as it would have written them for the adjusted score."""
    adjusted = verdict.adjusted
    if verdict.skipped or adjusted is None:
        return
    spam = is_spam(adjusted, required)
    says_no = headers.first("x-spam-flag").strip().upper() == "NO"
    yield Replacement("X-Spam-Flag", "YES" if spam else "NO" if says_no else None)
    yield Replacement("X-Spam-Status", _status(headers.first("x-spam-status"), verdict, adjusted, required))
    if not headers.first("x-spam-level").strip("*+ \t\r\n"):  # Proxmox keeps its report under this name
        stars = "*" * min(int(round(adjusted, 3)), _MOST_STARS)
        yield Replacement("X-Spam-Level", stars or None)


def _status(old: str, verdict: Verdict, adjusted: float, required: float) -> str:
    spam = is_spam(adjusted, required)
    word = "Yes" if spam else "No"
    # As SpamAssassin does, never print ham as having reached the threshold.
    shown = round(adjusted if spam else min(adjusted, required - 0.1), 1) + 0.0
    old = old.encode("ascii", "replace").decode().replace("\r", "").strip()
    if not (_VERDICT.match(old) and _SCORE.search(old)):
        old = f"{word}, score=0 required={required}"
    new = _SCORE.sub(rf"\1={shown:.1f}", _VERDICT.sub(word, old), count=1)
    if not verdict.delta:
        return new
    # Naming AWL keeps a later pass from adjusting the score again.
    named, found = _TESTS.subn(lambda match: f"tests={match[1]}AWL{'' if match[2] else ','}", new, count=1)
    return named if found else f"{new} tests=AWL"
