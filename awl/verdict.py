"""What judging a message gives."""

from enum import Enum
from typing import NamedTuple

from awl.history import EntrySlot
from awl.network import IPAddress


class Skip(str, Enum):
    """Why a score was left alone, and taught the store nothing."""

    NO_SCORE = "no-score"
    CONFLICTING_SCORES = "conflicting-scores"
    ALREADY_ADJUSTED = "already-adjusted"
    OVERRIDE = "override"
    NO_SENDER = "no-sender"
    TOO_LARGE = "too-large"
    STORE_ERROR = "store-error"
    WRAPPED = "wrapped"


class Traits(NamedTuple):
    """Short digests of what a message shares with others, for the reputation model. See reading/traits.py."""

    source: str
    name: str
    headers: str
    mailer: str
    message_id: str
    date: str


class Sender(NamedTuple):
    """Who a message is from. `slot.signer` is set only where signers are distinguished."""

    slot: EntrySlot
    origin_ip: IPAddress | None = None
    signer: str = ""
    hop: IPAddress | None = None
    """The outside machine that connected to the site. This and the rest are the reputation model's."""
    via: str = ""
    """That machine's base, if it is not the origin's."""
    traits: Traits | None = None

    @property
    def place(self) -> str:
        """What tells this sender from a forger of the same address."""
        if self.signer:
            return f"signer={self.signer}"
        return f"ip={self.slot.base},via={self.via}" if self.via else f"ip={self.slot.base}"


class Influence(NamedTuple):
    """One identity's history under the reputation model, and how far it moved the score."""

    identity: str
    weight: float
    mean: float
    delta: float


class Reports(NamedTuple):
    """How far users' reports moved the score, and how many users say spam and ham, as they have faded."""

    delta: float
    own: bool
    """The recipient's own report decided."""
    spam: float
    ham: float
    network: float = 0.0
    """The points for their reports on others from the same network, before the limit on `delta`."""


class Verdict(NamedTuple):
    """`count` and `mean` are as before this message. What is unknown is None."""

    score: float | None
    skipped: Skip | None = None
    sender: Sender | None = None
    origin_ip: IPAddress | None = None
    count: int | None = None  # type: ignore[assignment]
    mean: float | None = None
    delta: float | None = None
    influences: tuple[Influence, ...] | None = None
    """None unless the reputation model judged it."""
    required: float = 5.0
    """This message's threshold."""
    standing: bool | None = None
    """The scanner's verdict, where that stands whatever the score."""
    reports: Reports | None = None
    """Their share of `delta`, if users have reported the sender."""

    @property
    def spam(self) -> bool | None:
        """The verdict to file by: ours, else the scanner's, else None."""
        return self._at(self.adjusted)

    @property
    def was_spam(self) -> bool | None:
        """The same without any adjustment."""
        return self._at(self.score)

    def _at(self, score: float | None) -> bool | None:
        return self.standing if self.standing is not None or score is None else is_spam(score, self.required)

    @property
    def adjusted(self) -> float | None:
        return self.score + self.delta if self.score is not None and self.delta else self.score

    @property
    def key(self) -> str | None:
        return self.sender.slot.key if self.sender else None


def is_spam(score: float, required: float) -> bool:
    """Whether a score, as headers print it, reaches the threshold."""
    return round(score, 3) >= required
