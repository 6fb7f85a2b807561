"""`rewrite_spam_headers = rescued`: the scanner's headers on a message that it flagged and we did not.

Whatever reads those headers is to see a message that the scanner passed with the adjusted score.

- Each header keeps its form, since rules and Pigeonhole's spamtest match it by pattern. None is added.
- Scores and bars show the adjusted score, and stay below the scanner's threshold as well as ours.
- What a scanner writes only on spam goes, since rules test whether it exists.
- Rule lists give way to AWL alone. Sites file by rule names, and BAYES_99 contains "yes". The name
  AWL also keeps a later pass from adjusting the score again.
- A tag leaves the subject only where the scanner's other headers show what it added.

The headers that a rescue changes are kept, so that they can be put back in a delivered copy. Each is one
`X-AWL-Original: NUMBER NAME=VALUE`. The number gives their order, which Sendmail does not keep. The value keeps
its folds, and is percent-encoded where it is not printable ASCII. A `%` at the end of a line only breaks a long
one. There is no colon after the name, so that a careless pattern such as procmail's `X-Spam-Flag: YES` does not
find it.

Only saved mail is restored. `guard` and `serve` delete a sender's copies, and `serve` reads none.
"""

import math
import re
import textwrap
from collections.abc import Iterable, Iterator
from itertools import count
from typing import NamedTuple
from urllib.parse import unquote

from awl.key import to_bytes
from awl.message import Headers
from awl.policy import ScoreRules
from awl.reading import scanner
from awl.reading.score import find_score, scale_of
from awl.verdict import Verdict
from awl_milter.headers.delivered import read_status
from awl_milter.headers.status import ORIGINAL, Replacement

_SCANNERS = re.compile(r"x-r?spamd?(?:[-_][\w-]{1,60})?|x-[\w.-]{0,60}mailscanner-spam(?:check|score)", re.ASCII)
_HAS_SCORE = re.compile(r"score|status|result|hits|spamcheck")
_HAS_BAR = re.compile(r"(?:level|bar|spamscore)\Z")
_PREVIOUS_SUBJECT = "x-spam-prev-subject"
_REMOVED = ("x-spam-report", "x-spam_report", "x-spam-tests", "x-spam-result", _PREVIOUS_SUBJECT)
_FOLDER = "deliver-to"  # rspamd's spam-header routine

_BAR = re.compile(r"([*+#A-Za-z])\1*")
_BAR_IN_BRACKETS = re.compile(r"(?<=[(\[])([*+])\1*(?=[)\]])")
_MOST_MARKS, _LONGEST = 50, 4000
_PROXMOX = "Spam detection results:"
_HAM_WORDS = {"Yes": "No", "YES": "NO", "yes": "no", "True": "False", "true": "false", "spam": "ham", "Spam": "Ham"}
_SPAM_WORD = re.compile(r"\A((?:[\w-]+: )?)(yes|true|spam)\b", re.IGNORECASE)
_TESTS = re.compile(r"\btests=(?:(\[)[^\]]*\]?|.*?(?= [a-z_]+=|\Z))")
_RSPAMD_RESULT = re.compile(r"[\w-]+: \w+ \[[^\]]*\]")
_MAILSCANNER = re.compile(r"(SpamAssassin \([^=()]*=[^,]*, [^,()]*).*")
_NO_SUBJECT = re.compile(r"\W+spam\b\W*[\d./]*\W*", re.IGNORECASE)  # a tag alone
_AMAVIS_TAG, _RSPAMD_TAG = "***SPAM***", "*** SPAM ***"
_UNSAFE = re.compile(r"(?:[^\t\n -$&-~]|\n(?![ \t]+[!-~]))+")
_LONG_LINE = re.compile(r"[^\n]{900}(?=[^\n])")
_SOFT_BREAK = re.compile(r"%\n[ \t]")
_KEPT = re.compile(r"([0-9]{1,4})\s+([^\s=]+)=(.*)", re.DOTALL)
_LONGEST_ORIGINAL = 50_000  # one packet of the milter protocol holds 65,535 bytes


class _Scores(NamedTuple):
    scanners: float
    adjusted: float
    threshold: float

    def shown(self, decimals: int) -> float:
        """The adjusted score, never rounded up to the threshold."""
        highest_ham = (math.ceil(round(self.threshold * 10**decimals, 6)) - 1) / 10.0**decimals
        return round(min(self.adjusted, highest_ham), decimals) + 0.0

    @property
    def whole(self) -> int:
        return int(self.shown(1))

    def bar(self, mark: str) -> str:
        """A bar of plus signs is rspamd's or Exim's, and goes on below one point."""
        if self.whole < 1 and mark == "+":
            return "-" * min(-self.whole, _MOST_MARKS) or "/"
        return mark * min(self.whole, _MOST_MARKS)


def may_rewrite(name: str, rules: ScoreRules) -> bool:
    """Whether a rescue can change the header of this lower-case name."""
    return name in rules.names or name in ("subject", _FOLDER) or bool(_SCANNERS.fullmatch(name))


def rescued_headers(verdict: Verdict, headers: Headers, rules: ScoreRules, rspamd: bool) -> Iterator[Replacement]:
    """Nothing, unless the scanner flagged the message and we did not."""
    if verdict.skipped or verdict.spam or verdict.score is None or verdict.adjusted is None:
        return
    if rules.is_auto and not verdict.was_spam:  # our threshold is the scanner's
        return
    lines = [_unfolded(value) for name in (*rules.names, scanner.STATUS) for value in headers.all(name)]
    said = scanner.scanners_verdict(headers, lines, rspamd)
    if not (verdict.was_spam if said is None else said):
        return
    named = scanner.named_threshold(lines)
    scores = _Scores(verdict.score, verdict.adjusted, min(verdict.required, math.inf if named is None else named))
    for name in headers.names():
        if name != "subject" and may_rewrite(name, rules):
            old = [_unfolded(value)[:_LONGEST] for value in headers.all(name)]
            new = [_as_ham(name, line, scores, rules) for line in old]
            if new != old:
                changed = next(line for line, before in zip(new, old, strict=True) if line != before)
                yield Replacement(name.title(), _folded(changed) or None)
    yield from _untagged_subject(headers)


def _unfolded(value: str) -> str:
    return " ".join(value.split())


def _folded(line: str) -> str:
    if line.startswith(_PROXMOX):
        return line
    return "\n\t".join(textwrap.wrap(re.sub(r"[^ -~]", "?", line), 900, break_on_hyphens=False))


def _as_ham(name: str, line: str, scores: _Scores, rules: ScoreRules) -> str:
    """The header's new value, which is empty if it is to go."""
    if name == _FOLDER:
        return "" if line == "Junk" else line
    if line.startswith(_PROXMOX):
        return f"{_PROXMOX}  {max(scores.whole, 0)}\n\tAWL {scores.shown(3):.3f} The score after the sender's history"
    if name in _REMOVED and name not in rules.names:
        return ""
    if _HAS_BAR.search(name) and (bar := _BAR.fullmatch(line)):
        return scores.bar(bar[1])
    if (name in rules.names or _HAS_SCORE.search(name)) and (scored := _with_score(name, line, scores, rules)):
        return _without_rules(_with_ham_word(scored), scores.shown(3) - scores.scanners)
    if not scanner.verdict_in([line]):
        return line
    return "no action" if name == "x-rspamd-action" else "No" if name == scanner.STATUS else ""


def _with_score(name: str, line: str, scores: _Scores, rules: ScoreRules) -> str | None:
    """In the header's own unit, and with as many decimals. None if it holds no score."""
    span, scale = find_score(line, rules.pattern), scale_of(name, rules)
    if span is None or not scale:
        return None
    old = line[span[0] : span[1]]
    decimals = min(len(old.partition(".")[2]), 3)
    if scale == 1 and not decimals and abs(float(old) / 10 - scores.scanners) < 0.11 < abs(scores.scanners):
        scale = 0.1  # cPanel's whole tenths
    if scale == 1:
        decimals = decimals or 1  # amavis prints 7.000 as 7
        new = f"{scores.shown(decimals):.{decimals}f}"
    else:
        new = f"{math.trunc(round(scores.shown(1) / scale * 10**decimals, 6)) / 10**decimals:.{decimals}f}"
    return line[: span[0]] + new + _BAR_IN_BRACKETS.sub(lambda bar: scores.bar(bar[1]), line[span[1] :], count=1)


def _with_ham_word(line: str) -> str:
    if line.startswith("spam, ") and _MAILSCANNER.search(line):
        return f"not {line}"
    line = line.replace("autolearn=spam", "autolearn=no")
    return _SPAM_WORD.sub(lambda match: match[1] + _HAM_WORDS.get(match[2], "No"), line)


def _without_rules(line: str, delta: float) -> str:
    if result := _RSPAMD_RESULT.match(line):
        return f"{result[0]}; AWL({delta:.2f})[]"
    line = _MAILSCANNER.sub(rf"\1, AWL {delta:.2f})", line)
    return _TESTS.sub(lambda match: f"tests=[AWL={delta:.3f}]" if match[1] else "tests=AWL", line)


def _untagged_subject(headers: Headers) -> Iterator[Replacement]:
    """Only the start of the subject ever goes, since a sender can write X-Spam-Prev-Subject too."""
    if len(headers.all("subject")) != 1:
        return
    subject = untagged = headers.first("subject").strip(" \t\r\n")
    if previous := headers.all(_PREVIOUS_SUBJECT):
        before = previous[-1].strip(" \t\r\n")  # SpamAssassin adds its own last
        if before in ("", "(nonexistent)"):
            untagged = "" if _NO_SUBJECT.fullmatch(subject[:100]) else subject
        elif _unfolded(subject).endswith(f" {_unfolded(before)}"):
            untagged = before
    elif "tagged_above=" in headers.first(scanner.STATUS):
        untagged = subject.removeprefix(_AMAVIS_TAG).lstrip(" \t\r\n")
    elif _unfolded(headers.first("x-rspamd-action")) == "rewrite subject":
        untagged = subject.removeprefix(_RSPAMD_TAG).lstrip(" \t\r\n")
    # pymilter cannot write bytes that are not UTF-8.
    if untagged != subject and not re.search("[\udc80-\udcff]", untagged):
        yield Replacement("Subject", untagged.replace("\r\n", "\n") or None)


def originals(headers: Headers, names: Iterable[str]) -> Iterator[str]:
    """The values of the X-AWL-Original headers that keep every copy of these."""
    numbers = count(1)
    for name in map(str.lower, names):
        for value in headers.all(name):
            text = _UNSAFE.sub(_percent_encoded, value.lstrip(" \t").replace("\r\n", "\n"))
            yield _LONG_LINE.sub("\\g<0>%\n\t", f"{next(numbers)} {name}={text[:_LONGEST_ORIGINAL]}")


def _percent_encoded(match: re.Match[str]) -> str:
    return "".join(f"%{byte:02X}" for byte in to_bytes(match[0]))


def restore_originals(headers: Headers, rules: ScoreRules) -> Headers:
    """A delivered copy's headers, with the scanner's as the milter saw them.

    While both milters are down a sender can write X-AWL-Original. So it counts only beside a status
    that a rescue could have, and never for a header, such as From or Received, that no rescue changes.
    """
    if not (values := headers.all(ORIGINAL.lower())) or headers.too_large:
        return headers
    judged = read_status(headers)
    if judged is None or judged.skipped or judged.spam or judged.withheld:
        return headers
    matches = filter(None, (_KEPT.match(_SOFT_BREAK.sub("", value)) for value in values))
    kept = [
        (match[2], unquote(match[3], errors="surrogateescape"))
        for match in sorted(matches, key=lambda match: int(match[1]))
        if may_rewrite(match[2], rules)
    ]
    replaced = {ORIGINAL.lower(), *(name for name, _ in kept)}
    others = [(name, value) for name in headers.names() if name not in replaced for value in headers.all(name)]
    return Headers([*kept, *others], rules.all_names)
