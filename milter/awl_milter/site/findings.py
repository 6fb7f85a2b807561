"""What `check` reports."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple


class Finding(NamedTuple):
    level: str
    text: str


ok = partial(Finding, "ok")
note = partial(Finding, "note")
fail = partial(Finding, "FAIL")
