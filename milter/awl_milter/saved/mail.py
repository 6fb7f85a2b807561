"""Gives a saved message what a milter would have had from the mail server."""

import time
from collections.abc import Callable, Iterable, Iterator

from awl.key import to_bytes
from awl.message import MAX_HEADER_BYTES, Message
from awl.reading.facts import Facts, read_facts
from awl.reading.sender import parse_sender
from awl.verdict import Sender, Skip
from awl_milter.dkim import make_verifier
from awl_milter.headers.status import sender_as_judged
from awl_milter.saved.files import Mail, MailReader
from awl_milter.settings.declared import Config
from awl_milter.text.terminal import warn

_NO_SENDER: dict[Skip | None, str] = {
    Skip.WRAPPED: "it is SpamAssassin's report on a message; give the original",
    Skip.TOO_LARGE: "its headers are too large",
}


def arrival_time(mail: Mail) -> float:
    """From the top Received header, else the mbox's `From ` line, else Date; never in the future."""
    from email.utils import mktime_tz, parsedate_tz  # slow to load, and only some runs need it

    now = time.time()
    headers = mail.headers
    for text in (
        headers.first("received").rpartition(";")[2],
        mail.envelope[5:].partition(" ")[2],
        headers.first("date"),
    ):
        try:
            if (parsed := parsedate_tz(text[:100])) and (when := mktime_tz(parsed)) > 0:
                return min(when, now)
        except (ValueError, OverflowError, IndexError):
            continue
    return now


class SavedMail:
    """Reads files into facts. Files that are not mail are named on standard error."""

    def __init__(self, config: Config, *, timed: bool = False, complain: Callable[[str], None] = warn) -> None:
        """With `timed`, a message's time is when it arrived, and not now."""
        self._policy = config.policy
        self._timed = timed
        self._verifier = make_verifier(config)
        raw_limit = config.dkim.max_size_mb * 1e6 + MAX_HEADER_BYTES if self._verifier else 0
        self.score_names = config.policy.score.all_names
        self._reader = MailReader(complain, self.score_names, raw_limit)

    @property
    def failures(self) -> int:
        return self._reader.failures

    def read(self, paths: Iterable[str]) -> Iterator[tuple[str, Facts]]:
        """Each message's source and facts."""
        for mail in self._reader.read(paths):
            headers = mail.headers
            signers = self._verifier.signers(headers, to_bytes(mail.raw)) if self._verifier and mail.raw else []
            to = parse_sender(headers.first("x-original-to") or headers.first("delivered-to"))
            recipients = [to] if to else []
            message = Message(headers, None, recipients, signers, arrival_time(mail) if self._timed else None)
            yield mail.source, read_facts(message, self._policy)

    def as_judged(self, paths: Iterable[str]) -> Iterator[tuple[str, Facts, Sender]]:
        """Those with a sender, each with the sender as the milter saw them."""
        for source, facts in self.read(paths):
            if facts.sender is not None:
                yield source, facts, sender_as_judged(facts.headers, facts.sender, self._policy)
            else:
                self._reader.fail(f"{source}: {_NO_SENDER.get(facts.skipped, 'its From header holds no address')}")

    def close(self) -> None:
        if self._verifier is not None:
            self._verifier.close()
