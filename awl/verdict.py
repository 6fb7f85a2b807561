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


class Authentication(str, Enum):
    """What the site's own checks say of a message's From domain."""

    PASS = "pass"
    FAIL = "fail"
    NONE = "none"


class StreamKind(str, Enum):
    PERSONAL = "personal"
    NEWSLETTER = "newsletter"
    AUTHOR = "author"
    """A post to a list that has put its own address into From."""


class Stream(NamedTuple):
    """Which of an address's kinds of mail a message is."""

    kind: StreamKind = StreamKind.PERSONAL
    id: str = ""
    """A newsletter's List-Id, or a digest of an author."""
    author: str = ""


class Trait(NamedTuple):
    """Something that a message has in common with others. See reading/traits.py."""

    id: str
    words: str


class TraitEvidence(NamedTuple):
    """A trait, with the parts of the site's spam and of its good mail that have it."""

    words: str
    in_spam: float
    in_good_mail: float
    spam: int = 0
    messages: int = 0
    """The same in plain counts. A status header has only these, and one of release 1.2 only the parts."""


class Outcome(str, Enum):
    """What a message has been counted as."""

    GOOD = "good"
    RESCUED = "rescued"
    """Good mail, though the scanner flagged it."""
    FLAGGED = "flagged"
    UNSURE = "unsure"
    """Neither: we lifted it, or it is a stranger's that only just passed."""


class Seal(NamedTuple):
    """What a later report needs to know of a message, signed. See models/seals.py."""

    outcome: Outcome
    recipient: str
    traits: tuple[str, ...]
    signature: str = ""
    details: str = ""
    """Empty in a seal of version 1, whose header shows the recipient instead."""


class Traits(NamedTuple):
    """The digests in the `traits` field of a status header of release 1.1. No later release uses them."""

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
    """Always None, and kept for programs written for release 1.1. A message's traits are in its Facts."""
    authentication: Authentication = Authentication.NONE
    stream: Stream = Stream()
    name: str = ""
    """A digest of the name in From, if there is one."""

    @property
    def place(self) -> str:
        """The signer, else the network. Under `model = awl` this tells the sender from a forger."""
        return f"signer={self.signer}" if self.signer else self.network

    @property
    def network(self) -> str:
        return f"ip={self.slot.base},via={self.via}" if self.via else f"ip={self.slot.base}"


class Influence(NamedTuple):
    """One thing's share of the delta under the reputation model; for a history, with its weight and mean."""

    identity: str
    """The name of its field in the status header, such as `address` or `traits`."""
    weight: float
    mean: float
    delta: float


class NoCredit(str, Enum):
    """Why a sender's good history did not lower the score, in the words of the status header."""

    RUN = "several flagged messages came in a row"
    DISPUTED = "a flagged message was reported as spam"
    SENT_AGAIN = "the same message came before from another network"


class Reports(NamedTuple):
    """How far users' reports moved the score, and how many users say spam and ham, as they have faded."""

    delta: float
    own: bool
    """The recipient's own report decided."""
    spam: float
    ham: float
    network: float = 0.0
    """Only in a status header of release 1.1: the points for their reports on others from the same network."""


WATCH, EXEMPT = "watch", "exempt"


class Withheld(NamedTuple):
    """Why a message is delivered by the scanner's verdict, whatever ours is; and that verdict."""

    reason: str
    spam: bool | None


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
    authentication: Authentication = Authentication.NONE
    evidence: tuple[TraitEvidence, ...] = ()
    """The traits that weighed most, if traits moved the score."""
    seal: Seal | None = None
    no_credit: NoCredit | None = None
    withheld: Withheld | None = None

    @property
    def lands_in_junk(self) -> bool | None:
        """The verdict that the message is delivered with."""
        return self.withheld.spam if self.withheld else self.spam

    @property
    def is_change(self) -> bool:
        """Whether we changed the verdict, or would have but for the watch."""
        if self.withheld:
            return self.withheld.reason == WATCH and not self.skipped and self.spam != self.withheld.spam
        return self.spam != self.was_spam

    @property
    def spam(self) -> bool | None:
        """The verdict to file by, unless it is withheld: ours, else the scanner's, else None."""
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
    def shared_delta(self) -> float:
        """The share of the traits that the sender has in common with strangers."""
        return sum(share.delta for share in self.influences or () if share.identity == "traits")

    def limited_to(self, most: float | None) -> "Verdict":
        """With a delta no larger than that, which its shares still add up to."""
        if most is None or not self.delta or abs(self.delta) <= most:
            return self
        part = most / abs(self.delta)
        influences = self.influences and tuple(share._replace(delta=share.delta * part) for share in self.influences)
        users = self.reports and self.reports._replace(delta=self.reports.delta * part)
        return self._replace(delta=most if self.delta > 0 else -most, influences=influences, reports=users)

    @property
    def key(self) -> str | None:
        return self.sender.slot.key if self.sender else None


def is_spam(score: float, required: float) -> bool:
    """Whether a score, as headers print it, reaches the threshold."""
    return round(score, 3) >= required
