"""Gives a saved message what a milter would have had from the mail server."""

import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import IO, NamedTuple

from awl.key import to_bytes
from awl.message import MAX_HEADER_BYTES, Headers, Message
from awl.reading.facts import Facts, read_facts
from awl.reading.sender import parse_sender
from awl.verdict import Sender, Skip
from awl_milter.dkim import make_verifier
from awl_milter.headers.delivered import as_judged
from awl_milter.headers.rescue import restore_originals
from awl_milter.saved import enclosed
from awl_milter.saved.files import Mail, MailReader
from awl_milter.saved.parts import Refused
from awl_milter.settings.declared import Config
from awl_milter.terminal import warn

_NO_SENDER: dict[Skip | None, str] = {
    Skip.WRAPPED: "it is SpamAssassin's report on a message, and the original cannot be read from it",
    Skip.TOO_LARGE: "its headers are too large",
}


def arrival_time(mail: Mail) -> float:
    """The stated time, but never in the future. Without one, now."""
    now = time.time()
    return min(stated_time(mail) or now, now)


def known_arrival(facts: Facts, started: float) -> float | None:
    """The time of a timed message that was read after `started`, without the present standing in for it."""
    return facts.time if facts.time < started else stated_time(Mail("", facts.headers))


def stated_time(mail: Mail) -> float | None:
    """From the top Received header, else the mbox's `From ` line, else Date."""
    from email.utils import mktime_tz, parsedate_tz  # slow to load, and only some runs need it

    headers = mail.headers
    for text in (
        headers.first("received").rpartition(";")[2],
        mail.envelope[5:].partition(" ")[2],
        headers.first("date"),
    ):
        try:
            if (parsed := parsedate_tz(text[:100])) and (when := mktime_tz(parsed)) > 0:
                return when
        except (ValueError, OverflowError, IndexError):
            continue
    return None


def envelope_sender(headers: Headers) -> str:
    return_path = headers.first("return-path").strip()
    return return_path.strip("<> ") or return_path


class Report(NamedTuple):
    """A message that is reported."""

    source: str
    facts: Facts
    sender: Sender
    forwarder: str | None = None
    """The user who sent it in as an attachment."""


class SavedMail:
    """Reads files into facts. SpamAssassin's wrapper gives way to the message in it, and a rescue is undone."""

    def __init__(
        self, config: Config, *, timed: bool = False, complain: Callable[[str], None] = warn, subfolders: bool = False
    ) -> None:
        """With `timed`, a message's time is when it arrived, and not now. `complain` hears of all that is left out."""
        self._policy = config.policy
        self._timed = timed
        self._subfolders = subfolders
        self._verifier = make_verifier(config)
        raw_limit = config.dkim.max_size_mb * 1e6 + MAX_HEADER_BYTES if self._verifier else 0
        self._score_names = config.policy.score.all_names
        reader = partial(MailReader, complain, self._score_names, raw_limit, subfolders=subfolders)
        self._reader = reader(wants_body=enclosed.may_be_wrapper)
        self._forwards_reader = reader(wants_body=self._may_enclose)

    @property
    def failures(self) -> int:
        return self._reader.failures + self._forwards_reader.failures

    def count(self, paths: Iterable[str]) -> int:
        """How many messages `read` would give. Nothing is complained of."""
        return sum(1 for _ in MailReader(lambda _: None, self._score_names, subfolders=self._subfolders).read(paths))

    def read(self, paths: Iterable[str], apart: Iterable[str] = ()) -> Iterator[tuple[str, Facts]]:
        """Each message's source and facts, but for what is in the paths that are `apart`."""
        for mail, facts in self._opened(self._reader.read(paths, apart), self._reader):
            yield mail.source, facts

    def as_judged(self, paths: Iterable[str]) -> Iterator[tuple[Mail, Facts, Sender]]:
        """Those with a sender, each with the sender as the milter saw them. A forward is a message like any other."""
        for mail, facts, sender in self._with_senders(self._reader.read(paths), self._reader):
            yield mail, as_judged(facts, self._policy), sender

    def as_reported(self, paths: Iterable[str]) -> Iterator[Report]:
        """The same, but a user's forward gives way to the messages attached to it, or is refused."""
        reader = self._forwards_reader
        for mail, facts, sender in self._with_senders(reader.read(paths), reader):
            try:
                is_forward = enclosed.is_forward(mail, facts)
            except Refused as reason:
                reader.fail(f"{mail.source}: {reason}")
                continue
            if not is_forward:
                yield Report(mail.source, as_judged(facts, self._policy), sender)
                continue
            for inner, inner_facts, inner_sender in self._with_senders(enclosed.attachments(mail, reader), reader):
                try:
                    enclosed.refuse_forward(inner, inner_facts)
                except Refused as reason:
                    reader.fail(f"{inner.source}: {reason}")
                    continue
                yield Report(inner.source, as_judged(inner_facts, self._policy), inner_sender, sender.slot.address)

    def as_spooled(self, source: str, binary: IO[bytes]) -> Report | None:
        """One plain message as the milter judged it, if it has a sender. Nothing is searched, split or unpacked."""
        for _, facts, sender in self._with_senders(self._reader.read_plain(source, binary), self._reader):
            return Report(source, as_judged(facts, self._policy), sender)
        return None

    def close(self) -> None:
        if self._verifier is not None:
            self._verifier.close()

    def _may_enclose(self, headers: Headers) -> bool:
        return enclosed.may_be_wrapper(headers) or enclosed.may_be_users(read_facts(Message(headers), self._policy))

    def _with_senders(self, mails: Iterable[Mail], reader: MailReader) -> Iterator[tuple[Mail, Facts, Sender]]:
        for mail, facts in self._opened(mails, reader):
            if facts.sender is not None:
                yield mail, facts, as_judged(facts, self._policy).sender or facts.sender
            else:
                reader.fail(f"{mail.source}: {_NO_SENDER.get(facts.skipped, 'its From header holds no address')}")

    def _opened(self, mails: Iterable[Mail], reader: MailReader) -> Iterator[tuple[Mail, Facts]]:
        """One for each. A wrapper that cannot be opened stands for itself."""
        for delivered in mails:
            mail = self._restored(delivered)
            facts, original = self._facts(mail), None
            if facts.skipped is Skip.WRAPPED:
                for original in enclosed.original(mail, reader, self._score_names):
                    yield original, self._facts(original)
            if original is None:
                yield mail, facts

    def _restored(self, mail: Mail) -> Mail:
        headers = restore_originals(mail.headers, self._policy.score)
        return mail if headers is mail.headers else mail._replace(headers=headers)

    def _facts(self, mail: Mail) -> Facts:
        headers = mail.headers
        signers = self._verifier.signers(headers, to_bytes(mail.raw)) if self._verifier and mail.raw else []
        to = (written := headers.first("x-original-to") or headers.first("delivered-to")) and parse_sender(written)
        when, mail_from = arrival_time(mail) if self._timed else None, envelope_sender(headers)
        return read_facts(Message(headers, None, [to] if to else [], signers, when, mail_from), self._policy)
