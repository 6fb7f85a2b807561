"""A report as it is stored, and the names of those who make one."""

import json
from enum import Enum
from typing import NamedTuple

from awl.key import fold_address, mailbox, spellings
from awl.policy import Policy
from awl.records import Identity, digest, escape, fit

ADMIN = ""
"""In place of a user's name."""
_FORMAT = 1


class Kind(str, Enum):
    SPAM = "spam"
    HAM = "ham"
    FILED = "filed"
    """Moved from Junk to a folder of the user's own. It is ham for that user, and says nothing to anyone else."""

    @classmethod
    def of(cls, spam: bool | None) -> "Kind | None":
        return None if spam is None else cls.SPAM if spam else cls.HAM


class Teaches(str, Enum):
    """Whose mail learns from the message's traits."""

    NOBODY = ""
    REPORTER = "own"
    EVERYONE = "all"


class Report(NamedTuple):
    """It holds what was known when the report was made, so nothing that happens later changes what it says."""

    message: str
    by: str
    kind: Kind
    time: float
    address: str
    owner: str
    place: str
    """These two are the sender's identity."""
    list: str = ""
    """The list in which the admin's report acts."""
    stands: bool = True
    """If not, it withdrew the user's opposite report. That is remembered, since it may be handed in twice."""
    serial: int = 0
    """Orders reports that were made at the same time."""
    was_seen: bool = True
    """The milter really judged the message."""
    was_flagged: bool = False
    was_kept: bool = False
    """The message counts among those that its recipient has kept."""
    was_good: bool = False
    """It counts as good mail for its traits."""
    is_doubtful: bool = False
    """It was unproven mail in the name of an address that has been proven."""
    old_stance: float = 0.0
    """The time of this user's report on the sender in an earlier release, if there is one. It is negative for ham."""
    recipient: str = ""
    """The `person` to whom it was delivered."""
    arrived: float = 0.0
    kept_before: float | None = None
    """How much of the sender's mail the recipient had been given before it."""
    facets: str = ""
    kept: str = ""
    """What they had been given when the report was made, in all and with each facet. Both are lists with commas."""
    run: int = 0
    """The sender's run of flagged mail, if there was one."""
    teaches: Teaches = Teaches.NOBODY
    traits: str = ""

    @property
    def spam(self) -> bool:
        return self.kind is Kind.SPAM

    @property
    def is_dispute(self) -> bool:
        """A spam report on a message that the scanner flagged says only that a rescue would be wrong."""
        return self.spam and self.was_flagged

    @property
    def sender(self) -> Identity:
        return Identity(self.owner, self.place)

    def as_text(self) -> str:
        """In ASCII without spaces, as notes must be. A later format may add fields at the end."""
        values = [int(value) if isinstance(value, bool) else value for value in self]
        return json.dumps([_FORMAT, *values], separators=(",", ":")).replace(" ", "\\u0020")

    @classmethod
    def from_text(cls, text: str) -> "Report | None":
        """None if parts of it are missing, as while an earlier release's `expire` removes it."""
        try:
            _, *values = json.loads(text)
            row = cls(*values[: len(cls._fields)])
            return row._replace(kind=Kind(row.kind), teaches=Teaches(row.teaches))
        except (ValueError, TypeError):
            return None


def reporter(name: str, policy: Policy) -> str:
    """One name for a user, with or without a tag and in any spelling. It may be a login without a domain."""
    name = mailbox(fold_address(name), policy.recipient_delimiter + "+")
    return fit(escape(spellings(name)[-1] if "@" in name and not name.isascii() else name), 70)


def names_of(recipient: str, policy: Policy) -> list[str]:
    """Those by which a recipient may have reported: their address, and their login."""
    name = reporter(recipient, policy)
    return [name, name.rpartition("@")[0]] if "@" in name else [name]


def person(name: str) -> str:
    """What stands for a reporter's or a recipient's name in keys."""
    return digest(name)[:12]
