"""The choices that a site makes about how senders are told apart and scores are moved."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from awl.history import SITE
from awl.network import IPNetwork

VERDICT_NAMES = ("x-spam-status", "x-spam-flag", "x-spam", "x-rspamd-action", "x-rspamd-pre-result")
"""The headers that give a scanner's verdict."""


class _Auto(float):
    """A number that also says that nobody chose it."""


AUTO: float = _Auto(5.0)


@dataclass(frozen=True)
class ScoreRules:
    """Where the score is, and how to read it. Unless `required` is given, the scanner's threshold counts."""

    headers: tuple[str, ...] = ("X-Spam-Status", "X-Spam-Score", "X-Spamd-Result", "X-Rspamd-Score")
    required: float = AUTO
    limit: float = 60.0
    pattern: re.Pattern[str] | None = None
    scales: Mapping[str, float] = field(default_factory=dict, hash=False)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """`headers` in lower case."""
        return tuple(name.lower() for name in self.headers)

    @cached_property
    def all_names(self) -> frozenset[str]:
        """Those, and the headers that give the scanner's verdict."""
        return frozenset((*self.names, *VERDICT_NAMES))

    @property
    def is_auto(self) -> bool:
        return isinstance(self.required, _Auto)


@dataclass(frozen=True)
class Policy:
    """Each field is the setting of the same name; docs/settings.rst describes them."""

    score: ScoreRules = field(default_factory=ScoreRules)
    model: str = "awl"
    factor: float = 0.5
    ipv4_mask_len: int = 16
    ipv6_mask_len: int = 48
    origin: str = "earliest"
    trusted_networks: tuple[IPNetwork, ...] = ()
    origin_headers: tuple[str, ...] = (
        "X-Yahoo-Post-IP",
        "X-Originating-IP",
        "X-Apparently-From",
        "X-SenderIP",
        "X-AOL-IP",
        "X-MS-Exchange-CrossTenant-OriginalAttributedTenantConnectingIp",
    )
    distinguish_signed: bool = False
    authserv_ids: tuple[str, ...] = ()
    username: str = SITE
    per_recipient: bool = False
    min_count: int = 0
    max_adjustment: float | None = None
    half_life_days: float = 180.0
    trust_correspondents: bool = False
    untrusted_networks: tuple[IPNetwork, ...] = ()
    count_once: bool = False
    recipient_delimiter: str = ""

    def __post_init__(self) -> None:
        if self.model not in ("awl", "reputation"):
            raise ValueError(f"model must be 'awl' or 'reputation', not {self.model!r}")
        if self.origin not in ("earliest", "trusted"):
            raise ValueError(f"origin must be 'earliest' or 'trusted', not {self.origin!r}")

    @cached_property
    def origin_names(self) -> tuple[str, ...]:
        """`origin_headers` in lower case."""
        return tuple(name.lower() for name in self.origin_headers)

    @property
    def writes_records(self) -> bool:
        """Whether a message does, and not only a report."""
        return self.model == "reputation" or self.count_once

    @property
    def uses_signers(self) -> bool:
        return self.distinguish_signed or self.model == "reputation"
