"""Reads the scanner's score from its headers. The form is recognised from the value."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from awl.message import Headers
from awl.policy import ScoreRules
from awl.reading import scanner
from awl.verdict import Skip, is_spam

_NUMBER = r"[-+]?(?:\d+(?:\.\d+)?|\.\d+)(?:[eE][-+]?\d+)?"
_WHOLE = rf"({_NUMBER})(?![\w.]|,\d)"  # "5,3" and "1.2.3" are not numbers that we can trust
_FORMS = tuple(
    re.compile(form, re.ASCII | re.IGNORECASE)
    for form in (
        rf"\A(?:(?:yes|no) ?/ ?)?{_WHOLE}\s*(?:\Z|[/(,;\[]|\+)",  # 3.8, 14.1/5.0, 3.8 (+++), No/3.8/5.0
        rf"\A[\w-]+: \w+ \[{_WHOLE} ?/",  # rspamd
        # SpamAssassin, amavis, Stalwart. Whatever follows the first keyword settles the matter.
        rf"(?<![\w.-])(?:score|hits)= ?(?:{_WHOLE})?",
        rf"SpamAssassin \((?:[^(),=]{{1,60}}, ){{0,2}}[^(),=]{{1,30}}={_WHOLE}, ",  # MailScanner
    )
)
_PLACEHOLDER = re.compile(r"\A\w+, (?:score|hits)=x\b", re.ASCII)  # amavis did not scan

_BARE_VERDICT = re.compile(r"yes|no", re.IGNORECASE)
_BARE_NUMBER = re.compile(_NUMBER, re.ASCII)
_PADDED_NUMBER = re.compile(rf" ?({_NUMBER}) ?", re.ASCII)

_TELLING_RULE = re.compile(r"\b(?:AWL|TXREP|GTUBE|SHORTCIRCUIT|USER_IN_(?!DEF_)\w+)\b", re.ASCII)
_LISTED = re.compile(r" (?:WHITE|BLACK|WELCOME|BLOCK|ALLOW)LISTED tests=| \((?:white|black)listed\), ", re.ASCII)

# Headers that are not in points. None: there is no known factor, so the site must give one.
_KNOWN_SCALES: Mapping[str, float | None] = {"x-spam_score_int": 0.1, "x-vr-spamscore": None}
_LONGEST_REMEMBERED = 1000


class Score(NamedTuple):
    """The score, if the message has one, and the reason to leave it alone, if there is one."""

    value: float | None
    skipped: Skip | None
    required: float
    """This message's threshold."""
    fixed_verdict: bool | None = None
    """The scanner's verdict, where that stands whatever the score."""
    rspamd: bool = False
    rules: Sequence[scanner.Rule] = ()
    is_extreme: bool = False
    """It is skipped only for being beyond the limit."""


class _Reading(NamedTuple):
    value: float
    slack: float  # how far rounding may have moved it

    def agrees(self, other: _Reading) -> bool:
        return abs(self.value - other.value) <= self.slack + other.slack + 1e-9


class _Header(NamedTuple):
    name: str
    value: str
    line: str  # unfolded
    reading: _Reading | None
    rules: list[scanner.Rule] | None


def read_score(headers: Headers, rules: ScoreRules) -> Score:
    """The score in the first listed header that the message has, checked against the others.

    On real mail, three messages in four have the same score headers as a recent one, so the answer is remembered.
    """
    fields = tuple([(name, value) for name in rules.all_names for value in headers.all(name)])
    if sum([len(name) + len(value) for name, value in fields]) > _LONGEST_REMEMBERED:
        return _score_in(headers, rules)
    return _remembered_score(fields, rules, rules.is_auto)


@lru_cache(1024)
def _remembered_score(fields: tuple[tuple[str, str], ...], rules: ScoreRules, _is_auto: bool) -> Score:
    """Rules with `required = auto` are equal to those with 5, so the last argument tells them apart."""
    return _score_in(Headers(fields), rules)


def _score_in(headers: Headers, rules: ScoreRules) -> Score:
    found = [_header(name, value, rules) for name in rules.names for value in headers.all(name)]
    best = _agreed(found)
    if isinstance(best, Skip):
        return Score(None, best, float(rules.required), scanner.unscored_verdict(headers, rules.names))
    if scanner.STATUS not in rules.names:  # it still names the threshold, if it is about the same score
        others = (_header(scanner.STATUS, value, rules) for value in headers.all(scanner.STATUS))
        found += [header for header in others if header.reading and header.reading.agrees(best)]

    score, lines = best.value, [header.line for header in found]
    rspamd = any(scanner.is_rspamd(header.name, header.line) for header in found)
    named = scanner.named_threshold(lines)
    stock = scanner.RSPAMD_THRESHOLD if rspamd else scanner.SPAMASSASSIN_THRESHOLD
    required = rules.required if not rules.is_auto else stock if named is None else named
    said = scanner.scanners_verdict(headers, lines, rspamd)
    telling = {rule for header in found for rule in _telling_rules(header)}
    judged = Score(score, None, required, None, rspamd, _believed_rules(found))

    follows = said in (None, is_spam(score, required if named is None else named))
    if follows and telling & {"AWL", "TXREP"}:
        return judged._replace(skipped=Skip.ALREADY_ADJUSTED)
    listed = any(_LISTED.search(scanner.summary(line)) for line in lines) or (
        rspamd and scanner.rspamd_was_forced(headers)
    )
    forced = listed or telling or not follows
    if forced or abs(score) > rules.limit:
        return judged._replace(skipped=Skip.OVERRIDE, fixed_verdict=said, is_extreme=not forced)
    return judged


def _header(name: str, value: str, rules: ScoreRules) -> _Header:
    line = " ".join(value.split())
    return _Header(name, value, line, _read(name, value, line, rules), scanner.named_rules(value, line))


def _agreed(found: list[_Header]) -> _Reading | Skip:
    """The most exact reading under the first name, or why there is none to believe."""
    if any(header.reading is None and _PLACEHOLDER.match(header.line) for header in found):
        return Skip.NO_SCORE
    if found and all(_BARE_VERDICT.fullmatch(header.line) for header in found if header.name == found[0].name):
        # Stalwart has its score in another header. A number alone there could be anybody's.
        found = [h for h in found if h.name != found[0].name and not _BARE_NUMBER.fullmatch(h.line)]
    copies = [header.reading for header in found if header.name == found[0].name]
    best = min(filter(None, copies), key=lambda reading: reading.slack, default=None)
    if best is None:
        return Skip.NO_SCORE
    lowest, highest = -math.inf, math.inf  # the scores that would round to every reading
    for name, _, line, reading, _ in found:
        if reading is not None:
            if name != found[0].name and "." not in line and not reading.agrees(best):
                reading = _Reading(reading.value / 10, 0.1)  # cPanel cuts the score to whole tenths
            lowest, highest = max(lowest, reading.value - reading.slack), min(highest, reading.value + reading.slack)
    return Skip.CONFLICTING_SCORES if None in copies or lowest > highest + 1e-9 else best


def _read(name: str, value: str, line: str, rules: ScoreRules) -> _Reading | None:
    scale = scale_of(name, rules)
    if scale is None:
        return None
    if total := scanner.PROXMOX.match(line):
        # Its total is cut to a whole number and never below zero; the rule lines are exact.
        points = [float(points) for _, points in scanner.PROXMOX_RULE.findall(value)]
        return _Reading(round(sum(points), 3), 0.05) if points else _Reading(float(total[1]), 1.0)
    span = find_score(line, rules.pattern)
    text = span and line[span[0] : span[1]]
    if not text or not math.isfinite(number := round(float(text) * scale, 9)):
        return None
    step = 10.0 ** -min(len(text.partition(".")[2]), 9)
    # SpamAssassin prints ham that would round up to the threshold 0.1 below it; Exim truncates.
    truncated = scale != 1 or (step == 0.1 and _is_just_under_threshold(number, line, rules))
    return _Reading(number, abs(scale) * (step if truncated else step / 2))


def scale_of(name: str, rules: ScoreRules) -> float | None:
    """The points that one unit of this header is worth, if that is known."""
    return rules.scales.get(name, _KNOWN_SCALES.get(name, 1.0))


def find_score(line: str, pattern: re.Pattern[str] | None) -> tuple[int, int] | None:
    """Where the number starts and ends in an unfolded score header."""
    if pattern is not None and (match := pattern.search(line)):
        group = pattern.groupindex.get("score", 1)
        number = _PADDED_NUMBER.fullmatch(line, *match.span(group)) if match[group] else None
        return number.span(1) if number else None
    for form in _FORMS:
        if match := form.search(line):
            return match.span(1) if match[1] else None
    return None


def _is_just_under_threshold(number: float, line: str, rules: ScoreRules) -> bool:
    just_above = f"{number + 0.1:.1f}"
    return f"required={just_above}" in line or just_above == f"{rules.required:.1f}"


def _believed_rules(found: list[_Header]) -> list[scanner.Rule]:
    """Those of the first header that lists any. If a copy differs, one is the sender's, so neither counts."""
    for header in found:
        if header.reading and header.rules is not None:
            copies = {other.line for other in found if other.name == header.name}
            return header.rules if len(copies) == 1 else []
    return []


def _telling_rules(header: _Header) -> list[str]:
    """The rules named that bear on skipping. Text that a rule quotes from the mail is left out."""
    if not _TELLING_RULE.search(header.line):
        return []
    if header.rules is None:
        return _TELLING_RULE.findall(scanner.summary(header.line))
    return [rule.name for rule in header.rules if rule.is_certain and _TELLING_RULE.fullmatch(rule.name)]
