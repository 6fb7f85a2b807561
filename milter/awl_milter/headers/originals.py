"""Keeps the headers that a rescue changes, and puts them back in a delivered copy.

Each is one `X-AWL-Original: NUMBER NAME=VALUE`. The number gives their order, which Sendmail does not
keep. The value keeps its folds, and is percent-encoded where it is not printable ASCII. A `%` at the
end of a line only breaks a long one. There is no colon after the name, so that a careless pattern
such as procmail's `X-Spam-Flag: YES` does not find it.

Only saved mail is restored. `guard` and `serve` delete a sender's copies, and `serve` reads none.
"""

import re
from collections.abc import Iterable, Iterator
from itertools import count
from urllib.parse import unquote

from awl.key import to_bytes
from awl.message import Headers
from awl.policy import ScoreRules
from awl_milter.headers.delivered import read_status
from awl_milter.headers.rescue import may_rewrite
from awl_milter.headers.status import ORIGINAL

_UNSAFE = re.compile(r"(?:[^\t\n -$&-~]|\n(?![ \t]+[!-~]))+")
_LONG_LINE = re.compile(r"[^\n]{900}(?=[^\n])")
_SOFT_BREAK = re.compile(r"%\n[ \t]")
_KEPT = re.compile(r"([0-9]{1,4})\s+([^\s=]+)=(.*)", re.DOTALL)
_LONGEST = 50_000  # one packet of the milter protocol holds 65,535 bytes


def originals(headers: Headers, names: Iterable[str]) -> Iterator[str]:
    """The values of the X-AWL-Original headers that keep every copy of these."""
    numbers = count(1)
    for name in map(str.lower, names):
        for value in headers.all(name):
            text = _UNSAFE.sub(_percent_encoded, value.lstrip(" \t").replace("\r\n", "\n"))
            yield _LONG_LINE.sub("\\g<0>%\n\t", f"{next(numbers)} {name}={text[:_LONGEST]}")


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
    if judged is None or judged.skipped or judged.spam:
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
