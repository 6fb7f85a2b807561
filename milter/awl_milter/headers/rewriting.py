"""The scanner's headers, as it would have written them for the adjusted score."""

import math
import re
from collections.abc import Iterator

from awl.message import Headers
from awl.reading.scanner import named_threshold, verdict_in
from awl.verdict import Verdict
from awl_milter.headers.status import Replacement

SPAM_NAMES = ("x-spam-flag", "x-spam-status", "x-spam-level", "x-spam", "x-rspamd-action")

_VERDICT = re.compile(r"\A\s*(?:yes|no)\b", re.IGNORECASE)
_SCORE = re.compile(r"(?<![\w.-])(score|hits)=\s{0,9}[-+]?[\d.]+")
_REQUIRED = re.compile(r"(?<![\w.-])required=\s{0,9}[-+]?[\d.]+")
_TESTS = re.compile(r"\btests=(\[?)(none\b)?")
_MOST_STARS = 50


def spam_headers(verdict: Verdict, headers: Headers, rspamd: bool = False) -> Iterator[Replacement]:
    adjusted, spam = verdict.adjusted, verdict.spam
    if verdict.skipped or adjusted is None:
        return

    def flag(name: str, yes: str) -> Replacement:
        old = headers.first(name.lower()).strip()
        return Replacement(name, yes if spam else old if old.upper() == "NO" else None)

    yield flag("X-Spam-Flag", "YES")
    yield Replacement("X-Spam-Status", _status(headers.first("x-spam-status"), verdict, adjusted))
    if not headers.first("x-spam-level").strip("*+ \t\r\n"):  # Proxmox keeps its report under this name
        stars = "*" * min(int(round(adjusted, 3)), _MOST_STARS)
        yield Replacement("X-Spam-Level", stars or None)
    if rspamd or headers.all("x-spam"):
        yield flag("X-Spam", "Yes")
    if verdict_in(headers.all("x-rspamd-action")) not in (None, spam):
        yield Replacement("X-Rspamd-Action", "add header" if spam else "no action")


def _status(old: str, verdict: Verdict, adjusted: float) -> str:
    required, word = verdict.required, "Yes" if verdict.spam else "No"
    old = old.encode("ascii", "replace").decode().replace("\r", "").strip()
    if not (_VERDICT.match(old) and _SCORE.search(old)):
        old = f"{word}, score=0 required={required}"
    elif named_threshold([" ".join(old.split())]) not in (None, required):
        old = _REQUIRED.sub(f"required={required}", old, count=1)
    elif not verdict.delta and verdict_in([old]) == verdict.spam:
        return old
    # One decimal, on the verdict's side of the threshold.
    least_spam = math.ceil(round(required * 10, 6)) / 10
    shown = round(max(adjusted, least_spam) if verdict.spam else min(adjusted, least_spam - 0.1), 1) + 0.0
    new = _SCORE.sub(rf"\1={shown:.1f}", _VERDICT.sub(word, old), count=1)
    if not verdict.delta:
        return new
    # Naming AWL keeps a later pass from adjusting the score again.
    named, found = _TESTS.subn(lambda match: f"tests={match[1]}AWL{'' if match[2] else ','}", new, count=1)
    return named if found else f"{new} tests=AWL"
