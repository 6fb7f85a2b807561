"""Reads what the scanner itself concluded: its verdict, the threshold that it used, and the rules that it names.

The header that gave the score speaks first. rspamd's other headers count only beside a score of
rspamd's, or where there is no score, since senders' own servers often leave them in outgoing mail.
Where copies disagree, spam wins: a sender gains nothing by adding one.

Scanners quote the message, so a word counts only where a sender cannot have put it. Thresholds and verdicts are
read from a header's summary, which ends before the first thing that can quote. A rule's name is read from its place
in the list. But rspamd escapes nothing, so quoted text can close one symbol and open another. The shipped routine
escapes it, and says so in the first symbol, which no quote can precede. Without that, later symbols are uncertain:
they never get a message skipped, and `believed_rules` drops them if the sender wrote what it takes to make one up.
"""

import binascii
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from awl.message import Headers, Message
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
_RSPAMD_SUMMARY = re.compile(r"[\w-]+: \w+ \[[^\]]*\]", re.ASCII)
_HEAD = r"; ?([^\s;()\[\]]+)\(-?[\d.]+\)(?:\{[^\]{}]*\})?"
# Options end at the first bracket that a symbol follows, so no quote can swallow a real symbol.
_SYMBOL = re.compile(rf"{_HEAD}(?:\[([^\]]*(?:\](?!(?:{_HEAD})+(?:\[|;?\Z)|;?\Z)[^\]]*)*))?", re.ASCII)
ESCAPED = "OPTIONS_ESCAPED"
# The marks between two symbols, in their order. Whatever lies between them, rspamd may drop as it unquotes.
_MAKES_A_SYMBOL = re.compile(r"[^\]]*\][^;]*;[^(]*\([^)]*\)[^\[]*\[")
_MAKES_A_SIGNER = re.compile(r"(?:\A|;)\s*s\s*=[^;]*,")  # rspamd lists DOMAIN:s=SELECTOR, with commas between
_ENCODED_WORD = re.compile(r"=\?([\w*-]*)\?(?:q\?([^?]*)|b\?([a-z\d+/]*=*))\?=", re.ASCII | re.IGNORECASE)
_EXTENDS_ASCII = re.compile(r"utf-?8|us-|iso-?(?:8859|2022)|windows-|cp125|gb|big5|koi8|euc|shift|ks_c", re.IGNORECASE)
DMARC_FAILURES = frozenset(
    {"DMARC_NONE", "DMARC_QUAR", "DMARC_REJECT"}
    | {"KAM_DMARC_NONE", "KAM_DMARC_QUARANTINE", "KAM_DMARC_REJECT"}
    | {"DMARC_FAIL", "DMARC_FAIL_NONE", "DMARC_FAIL_QUARANTINE", "DMARC_FAIL_REJECT"}  # Mail-in-a-Box, and others
    | {"DMARC_POLICY_SOFTFAIL", "DMARC_POLICY_QUARANTINE", "DMARC_POLICY_REJECT"}
)
_TESTS = re.compile(r"tests=(?<![\w.-]tests=)\[?([^\] ]*(?: (?![a-z_]+=)[^\] ]*)*)", re.ASCII)
_LONGEST_LIST = 4000
_PREVIEW = "Content preview:"  # SpamAssassin's report goes on with the body
_MAILSCANNER = re.compile(r"SpamAssassin \([^=()]{1,160}=([^()]*)", re.ASCII)
_RULE_NAME = re.compile(r"(?:\A|,) ?([A-Z]\w*)", re.ASCII)
PROXMOX = re.compile(r"Spam detection results: (\d{1,9})\b", re.ASCII)
PROXMOX_RULE = re.compile(r"^[ \t]+(\w+) +(-?\d{1,9}(?:\.\d+)?)(?: |$)", re.ASCII | re.MULTILINE)


class Rule(NamedTuple):
    name: str
    options: str = ""
    """What rspamd adds to a symbol. It can quote the message."""
    is_certain: bool = True
    """False if it could be text that an earlier symbol quotes."""


def named_rules(value: str, line: str) -> list[Rule] | None:
    """The rules that a score header lists; None if it is no such list. `line` is the value unfolded."""
    if PROXMOX.match(line):
        return [Rule(name) for name, _ in PROXMOX_RULE.findall(value)]
    if head := _RSPAMD_SUMMARY.match(line):
        symbols = _SYMBOL.findall(line, head.end())
        escaped = bool(symbols) and symbols[0][0] == ESCAPED
        return [Rule(name, options, escaped or not at) for at, (name, options, _) in enumerate(symbols[escaped:])]
    line = line.partition(_PREVIEW)[0]
    listed = _TESTS.search(line) or _MAILSCANNER.search(line)
    return [Rule(name) for name in _RULE_NAME.findall(listed[1][:_LONGEST_LIST])] if listed else None


def summary(line: str) -> str:
    """The start of an unfolded score header, up to where it can quote the message."""
    if head := _RSPAMD_SUMMARY.match(line) or PROXMOX.match(line):
        return head[0]
    return "".join(line.partition(_PREVIEW)[0].partition(" tests=")[:2])


def believed_rules(rules: Sequence[Rule], message: Message) -> Sequence[Rule]:
    """A failure of DMARC always stays, or a forger could hide theirs by casting doubt on the list."""
    if not rules or rules[-1].is_certain or not _can_make_up_symbols(message):
        return rules
    return [rule for rule in rules if rule.is_certain or rule.name in DMARC_FAILURES]


def _can_make_up_symbols(message: Message) -> bool:
    headers = message.headers
    texts = [message.envelope_sender, *message.recipients]
    for name in headers.names():
        if name not in ("x-spamd-result", "x-awl-original"):
            texts += headers.all(name)
    for text in texts:
        if "=?" in text and "=?" in (text := _ENCODED_WORD.sub(_decoded, text)):
            return True  # a word that we cannot read may hold anything
        if "]" in text and _MAKES_A_SYMBOL.match(text):
            return True
    return any("," in value and _MAKES_A_SIGNER.search(value) for value in headers.all("dkim-signature"))


def _decoded(word: re.Match[str]) -> str:
    """Enough to show its ASCII marks. A word that we cannot read stays as it is."""
    charset, quoted, base64 = word.groups()
    with suppress(ValueError):
        if _EXTENDS_ASCII.match(charset):
            return (binascii.a2b_base64(f"{base64}==") if base64 else binascii.a2b_qp(quoted or "")).decode("latin-1")
    return word[0]


def is_rspamd(name: str, line: str) -> bool:
    """Whether a score header, unfolded, is in one of rspamd's forms."""
    return name == "x-rspamd-score" or bool(_RSPAMD.match(line))


def named_threshold(lines: Iterable[str]) -> float | None:
    for line in map(summary, lines):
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
