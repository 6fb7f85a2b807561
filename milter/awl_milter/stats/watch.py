"""What acting would have done to the mail that was only watched, going by the users' own moves."""

from collections import Counter
from typing import NamedTuple

from awl.verdict import WATCH, Verdict
from awl_milter.text import plural

WATCHED, MOVED = "watched:", "moved:"
"""Each starts four of the ledger's counts: of the messages, and of those that a user moved the other way."""
_INBOX, _WOULD_JUNK, _JUNK, _WOULD_RESCUE = "inbox", "would_junk", "junk", "would_rescue"


def case_of(verdict: Verdict) -> str:
    """Empty unless the message was judged under the watch."""
    if verdict.skipped or not verdict.withheld or verdict.withheld.reason != WATCH:
        return ""
    if verdict.withheld.spam:
        return _JUNK if verdict.spam else _WOULD_RESCUE
    return _WOULD_JUNK if verdict.spam else _INBOX


class Watch(NamedTuple):
    messages: int
    moved_to_junk: int
    would_catch: int
    """Of those moved to Junk."""
    would_junk_kept: int
    moved_out_of_junk: int
    would_rescue: int
    """Of those moved out."""
    would_deliver_left: int
    """Of those left in Junk."""
    is_partial: bool
    """Some moves concern mail from before these days."""

    @classmethod
    def of(cls, counts: Counter[str]) -> "Watch":
        cases = (_INBOX, _WOULD_JUNK, _JUNK, _WOULD_RESCUE)
        seen, moved = ({case: counts[start + case] for case in cases} for start in (WATCHED, MOVED))
        return cls(
            messages=sum(seen.values()),
            moved_to_junk=moved[_INBOX] + moved[_WOULD_JUNK],
            would_catch=moved[_WOULD_JUNK],
            would_junk_kept=max(seen[_WOULD_JUNK] - moved[_WOULD_JUNK], 0),
            moved_out_of_junk=moved[_JUNK] + moved[_WOULD_RESCUE],
            would_rescue=moved[_WOULD_RESCUE],
            would_deliver_left=max(seen[_WOULD_RESCUE] - moved[_WOULD_RESCUE], 0),
            is_partial=any(moved[case] > seen[case] for case in cases),
        )

    @property
    def words(self) -> str:
        if not self.messages:
            return "It has judged no mail under the watch in this time."
        said = [f"It watched {plural(self.messages, 'message')}."]
        if self.is_partial:
            return f"{said[0]} Users moved mail from before this time, so the counts cannot be compared. Try more days."
        if self.moved_to_junk:
            moved = plural(self.moved_to_junk, "message")
            said.append(f"It would have caught {self.would_catch:,} of the {moved} that users moved to Junk.")
        else:
            said.append("Users moved none of them to Junk, so nothing shows yet what it would catch.")
        said.append(f"It would have junked {self.would_junk_kept:,} that they kept.")
        if self.moved_out_of_junk:
            moved = plural(self.moved_out_of_junk, "message")
            said.append(f"It would have rescued {self.would_rescue:,} of the {moved} that they moved out of Junk.")
        said.append(f"It would have delivered {self.would_deliver_left:,} that they left in Junk.")
        if self.would_junk_kept or self.would_deliver_left:
            said.append("Mail that nobody has moved may still be in the wrong folder, so look at it.")
        return " ".join(said)
