"""Reads the scanner's score from its headers. The form is recognised from the value."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from awl.message import Headers
from awl.verdict import Skip

_NUMBER = r"[-+]?(?:\d+(?:\.\d+)?|\.\d+)(?:[eE][-+]?\d+)?"
_WHOLE = rf"({_NUMBER})(?![\w.]|,\d)"  # "5,3" and "1.2.3" are not numbers that we can trust
_FORMS = tuple(
    re.compile(form, re.ASCII | re.IGNORECASE)
    for form in (
        rf"\A{_WHOLE}\s*(?:\Z|[/(,;\[]|\+)",  # 3.8, 14.1/5.0, 3.8 (+++)
        rf"\A[\w-]+: \w+ \[{_WHOLE} ?/",  # rspamd
        # SpamAssassin, amavis, Stalwart. Whatever follows the first keyword settles the matter.
        rf"(?<![\w.-])(?:score|hits)= ?(?:{_WHOLE})?",
        rf"SpamAssassin \((?:[^(),=]{{1,60}}, ){{0,2}}[^(),=]{{1,30}}={_WHOLE}, ",  # MailScanner
    )
)
_PLACEHOLDER = re.compile(r"\A\w+, (?:score|hits)=x\b", re.ASCII)  # amavis did not scan
_PROXMOX = re.compile(r"Spam detection results: (\d{1,9})\b", re.ASCII)
_PROXMOX_RULE = re.compile(r"^[ \t]+(\w+) +(-?\d{1,9}(?:\.\d+)?)(?: |$)", re.ASCII | re.MULTILINE)

_TELLING_RULE = re.compile(r"\b(?:AWL|TXREP|GTUBE|SHORTCIRCUIT|USER_IN_(?!DEF_)\w+)\b", re.ASCII)
_RSPAMD_RULE = re.compile(r"; (\w+)\(-?[\d.]+\)", re.ASCII)
_NEXT_FIELD = re.compile(r" [a-z_]+=", re.ASCII)

# Headers that are not in points. None: there is no known factor, so the site must give one.
_KNOWN_SCALES: Mapping[str, float | None] = {"x-spam_score_int": 0.1, "x-vr-spamscore": None}


@dataclass(frozen=True)
class ScoreRules:
    """Where the score is, and how to read it."""

    headers: tuple[str, ...] = ("X-Spam-Status", "X-Spam-Score", "X-Spamd-Result", "X-Rspamd-Score")
    required: float = 5.0
    limit: float = 60.0
    pattern: re.Pattern[str] | None = None
    scales: Mapping[str, float] = field(default_factory=dict)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """`headers` in lower case."""
        return tuple(name.lower() for name in self.headers)


class Score(NamedTuple):
    """The score, if the message has one, and the reason to leave it alone, if there is one."""

    value: float | None
    skipped: Skip | None = None


class _Reading(NamedTuple):
    value: float
    slack: float  # how far rounding may have moved it


def read_score(headers: Headers, rules: ScoreRules) -> Score:
    """The score in the first listed header that the message has, checked against the others."""
    first = ""
    best: _Reading | None = None
    lowest, highest = -math.inf, math.inf  # the scores that would round to every reading
    blank_copy = False
    named: set[str] = set()
    for name in rules.names:
        for value in headers.all(name):
            first = first or name
            reading = _read(name, value, rules)
            if reading is None:
                if _PLACEHOLDER.match(value.lstrip()):
                    return Score(None, Skip.NO_SCORE)
                blank_copy |= name == first
            else:
                lowest, highest = (
                    max(lowest, reading.value - reading.slack),
                    min(highest, reading.value + reading.slack),
                )
                if name == first and (best is None or reading.slack < best.slack):
                    best = reading
            if _TELLING_RULE.search(value):
                named.update(_telling_rules(value))
    if best is None:
        return Score(None, Skip.NO_SCORE)
    if blank_copy or lowest > highest + 1e-9:
        return Score(None, Skip.CONFLICTING_SCORES)
    score = best.value
    if named & {"AWL", "TXREP"}:
        return Score(score, Skip.ALREADY_ADJUSTED)
    if named or abs(score) > rules.limit:
        return Score(score, Skip.OVERRIDE)
    return Score(score)


def _read(name: str, value: str, rules: ScoreRules) -> _Reading | None:
    scale = rules.scales.get(name, _KNOWN_SCALES.get(name, 1.0))
    line = " ".join(value.split())
    if scale is None:
        return None
    if total := _PROXMOX.match(line):
        # Its total is cut to a whole number and never below zero; the rule lines are exact.
        points = [float(points) for _, points in _PROXMOX_RULE.findall(value)]
        return _Reading(round(sum(points), 3), 0.05) if points else _Reading(float(total[1]), 1.0)
    text = _number_in(line, rules.pattern)
    if text is None or not math.isfinite(number := round(float(text) * scale, 9)):
        return None
    step = 10.0 ** -min(len(text.partition(".")[2]), 9)
    # SpamAssassin prints ham that would round up to the threshold 0.1 below it; Exim truncates.
    truncated = scale != 1 or (step == 0.1 and _is_just_under_threshold(number, line, rules))
    return _Reading(number, abs(scale) * (step if truncated else step / 2))


def _number_in(line: str, pattern: re.Pattern[str] | None) -> str | None:
    if pattern is not None and (match := pattern.search(line)):
        text = (match["score" if "score" in pattern.groupindex else 1] or "").strip()
        return text if re.fullmatch(_NUMBER, text, re.ASCII) else None
    for form in _FORMS:
        if match := form.search(line):
            return match[1]
    return None


def _is_just_under_threshold(number: float, line: str, rules: ScoreRules) -> bool:
    just_above = f"{number + 0.1:.1f}"
    return f"required={just_above}" in line or just_above == f"{rules.required:.1f}"


def _telling_rules(value: str) -> list[str]:
    """The rules named that bear on skipping. Text that a rule quotes from the mail is left out."""
    line = " ".join(value.split())
    if _PROXMOX.match(line):
        line = " ".join(rule for rule, _ in _PROXMOX_RULE.findall(value))
    elif _FORMS[1].match(line):
        line = " ".join(_RSPAMD_RULE.findall(line))
    elif "tests=" in line:
        line = _NEXT_FIELD.split(line.partition("tests=")[2], maxsplit=1)[0]
    return _TELLING_RULE.findall(line)
