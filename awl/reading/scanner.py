"""Reads what the scanner itself concluded: its verdict, the threshold that it used, and the rules that it names.

The header that gave the score speaks first. rspamd's other headers count only beside a score of
rspamd's, or where there is no score, since senders' own servers often leave them in outgoing mail.
Where copies disagree, spam wins: a sender gains nothing by adding one.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from awl.message import Headers
from awl.policy import VERDICT_NAMES

SPAMASSASSIN_THRESHOLD, RSPAMD_THRESHOLD = 5.0, 6.0
STATUS, FLAG, _SPAM, _ACTION, _FORCED = VERDICT_NAMES

_WORDS = re.compile(
    r"\s*(?:(yes|spam|true|add header|rewrite subject|reject|quarantine|[\w-]+: true \[)"
    r"|no action|no|ham|not spam|false|greylist)(?:(?<=\[)|\s*(?:\Z|[,/;(])|\s+(?:score|hits)=)",
    re.ASCII | re.IGNORECASE,
)
_NUMBER = r"[-+]?\d{1,6}(?:\.\d{1,9})?"
_THRESHOLDS = tuple(
    re.compile(form, re.ASCII | re.IGNORECASE)
    for form in (
        rf"(?<![\w.-])required= ?({_NUMBER})(?![\w.]|,\d)",
        rf"\A(?:(?:yes|no) ?[/,] ?)?{_NUMBER} ?/ ?({_NUMBER})(?![\w.]|,\d)",  # 14.1/5.0, No/-1.2/5.0
        rf"SpamAssassin \([^=()]{{1,160}}={_NUMBER}, [^\d(),]{{1,30}} ({_NUMBER})[,)]",  # MailScanner
    )
)
# rspamd prints two decimals. Its second number is the threshold for rejecting, not for marking.
_RSPAMD = re.compile(r"(?:yes|no), score=-?\d+\.\d\d\Z|(?:[\w-]+: \w+ \[)?-?\d+\.\d\d / -?\d+\.\d\d", re.I | re.A)
_SYMBOLS = re.compile(r"[\w-]+: \w+ \[[^\]]*\](.*)", re.ASCII)
_SYMBOL = re.compile(r" ?(\w+)\(-?[\d.]+\)(?:\{[^}]*\})?(?:\[(.*))?", re.ASCII)
_END_OF_SYMBOL = re.compile(r"(?:\]|(?<=\d\)));|\]\Z")
_TESTS = re.compile(r"tests=(?<![\w.-]tests=)\[?([^\] ]*(?: (?![a-z_]+=)[^\] ]*)*)", re.ASCII)
_LONGEST_LIST = 4000
_MAILSCANNER = re.compile(r"SpamAssassin \([^=()]{1,160}=([^()]*)", re.ASCII)
_RULE_NAME = re.compile(r"(?:\A|,) ?([A-Z]\w*)", re.ASCII)
PROXMOX = re.compile(r"Spam detection results: (\d{1,9})\b", re.ASCII)
PROXMOX_RULE = re.compile(r"^[ \t]+(\w+) +(-?\d{1,9}(?:\.\d+)?)(?: |$)", re.ASCII | re.MULTILINE)


class Rule(NamedTuple):
    name: str
    options: str = ""
    """What rspamd adds to a symbol. It can quote the message."""


def named_rules(value: str, line: str) -> list[Rule] | None:
    """The rules that a score header lists; None if it is no such list. `line` is the value unfolded."""
    if PROXMOX.match(line):
        return [Rule(name) for name, _ in PROXMOX_RULE.findall(value)]
    if listed := _SYMBOLS.match(line):
        symbols = map(_SYMBOL.match, _END_OF_SYMBOL.split(listed[1].removeprefix(";")))
        return [Rule(symbol[1], symbol[2] or "") for symbol in symbols if symbol]
    listed = _TESTS.search(line) or _MAILSCANNER.search(line)
    return [Rule(name) for name in _RULE_NAME.findall(listed[1][:_LONGEST_LIST])] if listed else None


def is_rspamd(name: str, line: str) -> bool:
    """Whether a score header, unfolded, is in one of rspamd's forms."""
    return name == "x-rspamd-score" or bool(_RSPAMD.match(line))


def named_threshold(lines: Iterable[str]) -> float | None:
    for line in lines:
        line = line.partition(" tests=")[0]
        for form in () if _RSPAMD.match(line) else _THRESHOLDS:
            if match := form.search(line):
                return float(match[1])
    return None


def verdict_in(values: Iterable[str]) -> bool | None:
    """True if any of these values says spam, False if they say only ham."""
    said = [bool(match[1]) for match in map(_WORDS.match, values) if match]
    return any(said) if said else None


def scanners_verdict(headers: Headers, lines: Sequence[str], rspamd: bool) -> bool | None:
    """The verdict that goes with a score, which was read from `lines`."""
    for values in (lines, _values(headers, FLAG, *((_SPAM, _ACTION) if rspamd else ()))):
        if (said := verdict_in(values)) is not None:
            return said
    return None


def unscored_verdict(headers: Headers, names: Iterable[str]) -> bool | None:
    """The verdict where there is no score to tell which scanner spoke."""
    return verdict_in(_values(headers, *names, STATUS, FLAG, _SPAM, _ACTION))


def rspamd_was_forced(headers: Headers) -> bool:
    """Whether a map or a module chose the action, whatever the score."""
    return bool(headers.all(_FORCED))


def _values(headers: Headers, *names: str) -> Iterator[str]:
    for name in names:
        yield from headers.all(name)
