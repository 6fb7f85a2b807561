"""The milter behind `serve`: judges each message, and writes the result into it."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import milter
from awl.judge import Scorer
from awl.key import to_text
from awl.message import Client, Headers, Message
from awl.network import IPAddress, parse_ip
from awl.policy import Policy
from awl.reading.facts import Facts, read_facts
from awl.stores import check_options
from awl.stores.base import Store
from awl.stores.errors import StoreError
from awl.verdict import Skip, Verdict
from awl_milter.daemon.client import CHECK_MACRO
from awl_milter.daemon.counting import Counting
from awl_milter.daemon.gate import Gate
from awl_milter.daemon.logs import Log
from awl_milter.daemon.metrics import Metrics, PrometheusMetrics
from awl_milter.daemon.posting import ReportListener, read_intake
from awl_milter.daemon.reporting import ReportLearner
from awl_milter.daemon.session import CONTINUE, REJECT, Service, Session
from awl_milter.dkim import make_verifier
from awl_milter.headers.rescue import originals, rescued_headers
from awl_milter.headers.rewriting import SPAM_NAMES, spam_headers
from awl_milter.headers.status import ORIGINAL, OWN_NAMES, STATUS, Replacement, result_headers
from awl_milter.headers.withholding import is_among, withhold
from awl_milter.settings.declared import Actions, Config
from awl_milter.text import log_word, points

if TYPE_CHECKING:
    from awl_milter.dkim.verifier import Verifier

_MOST_RECIPIENTS = 100  # what matters is only whether there is one, a few, or many
_LOGGED_RECIPIENTS = 5


class _Loaded(NamedTuple):
    """All that comes from one reading of the settings."""

    config: Config
    scorer: Scorer
    verifier: Verifier | None
    gate: Gate

    def close(self) -> None:
        self.gate.close(wait=1.0)
        if self.verifier is not None:
            self.verifier.close()


def check_settings(config: Config) -> None:
    """Raises what a start or a reload would for settings that parse. It does not open the store."""
    check_options(config.store)
    read_intake(config.milter)
    if verifier := make_verifier(config):
        verifier.close()


class ScoringService(Service):
    name = "awl-milter"

    def __init__(self, config: Config, log: Log) -> None:
        super().__init__(config, log)
        endpoint, intake = config.milter.report_listen, read_intake(config.milter)
        self.metrics = PrometheusMetrics(config.milter.metrics) if config.milter.metrics else Metrics()
        self.loaded = self._load(config)
        self._listener = ReportListener(endpoint, intake, log) if endpoint and intake else None
        self._reports = ReportLearner(self._for_reports, log, self.internal_error)
        self.counts = Counting(self._for_counts, log, self.internal_error)

    def _for_counts(self) -> tuple[Store | None, Scorer]:
        loaded = self.loaded
        return loaded.gate.store, loaded.scorer

    def _for_reports(self) -> tuple[Config, Scorer, Gate]:
        loaded = self.loaded
        return loaded.config, loaded.scorer, loaded.gate

    def _load(self, config: Config) -> _Loaded:
        verifier = make_verifier(config)
        return _Loaded(
            config,
            Scorer(config.policy),
            verifier,
            Gate(config.store, config.policy.writes_records, self.log, self.metrics),
        )

    def session(self, context: Any) -> Session:
        return ScoringSession(self, context)

    def reload(self, config: Config) -> None:
        intake = read_intake(config.milter)
        self.counts.write(self.config.store.timeout)
        old, self.loaded = self.loaded, self._load(config)
        super().reload(config)
        if self._listener and intake:
            self._listener.configure(intake)
        # A message that is being judged under the old settings gets its time.
        closer = threading.Timer((old.config.dkim.timeout if old.verifier else 0) + 1, old.close)
        closer.daemon = True
        closer.start()

    def close(self) -> None:
        if self._listener:
            self._listener.close()
        self._reports.close()
        self.counts.close(self.config.store.timeout + 1)
        self.loaded.close()

    def internal_error(self, queue_id: str, error: Exception) -> None:
        self.metrics.internal_error()
        super().internal_error(queue_id, error)


class ScoringSession(Session):
    service: ScoringService

    def __init__(self, service: ScoringService, context: Any) -> None:
        super().__init__(service, context)
        self._address: IPAddress | None = None
        self._name = self._mail_from = ""
        self._verifying = service.loaded.verifier is not None
        self.begin()

    def wishes(self) -> int:
        # A signature can cover the exact white space after a header's colon.
        return int(milter.P_HDR_LEADSPC) if self._verifying else super().wishes()

    def connect(self, address: str | None, name: str) -> None:
        self._address, self._name = parse_ip(address or ""), name

    def envelope_sender(self, address: bytes) -> None:
        self._mail_from = to_text(address.strip(b"<> ")) or "<>"

    def begin(self) -> None:
        self._headers = Headers(spare=self.service.config.policy.score.all_names)
        self._copies = dict.fromkeys((*OWN_NAMES, *SPAM_NAMES), 0)
        self._recipients: set[str] = set()
        self._authenticated = bool(self.macro("{auth_authen}"))
        self._raw = bytearray() if self._verifying else None
        self._body_start = 0

    def release(self) -> None:
        self._raw = None

    def recipient(self, address: bytes) -> None:
        recipient, config = to_text(address.strip(b"<> ")), self.service.config
        if len(self._recipients) < _MOST_RECIPIENTS:
            self._recipients.add(recipient)
        elif len(self._recipients) == _MOST_RECIPIENTS and is_among(recipient, config.actions.exempt, config):
            self._recipients.add(recipient)  # an exemption holds wherever it stands

    def header(self, name: str, value: bytes) -> None:
        if (lower := self._headers.add(name, value.decode("utf-8", "surrogateescape"))) in self._copies:
            self._copies[lower] += 1
        if self._raw is not None:
            colon = b":" if self.protocol & milter.P_HDR_LEADSPC else b": "
            self._raw += name.encode() + colon + value + b"\r\n"
            if self._headers.too_large:
                self._raw = None

    def body(self, chunk: bytes) -> None:
        if self._raw is None:
            return
        if not self._body_start:
            if not self._headers.all("dkim-signature"):
                self._raw = None
                return
            self._raw += b"\r\n"
            self._body_start = len(self._raw)
        self._raw += chunk
        if len(self._raw) - self._body_start > self.service.config.dkim.max_size_mb * 1e6:
            self._raw = None

    def finish(self) -> int:
        if self._headers.too_large and self.holds_as_flood(sum(self._copies[name] for name in OWN_NAMES)):
            return CONTINUE
        for name in OWN_NAMES:  # first, so that they go whatever happens next
            if copies := self._copies[name]:
                self.delete_headers(name, range(1, copies + 1))
        loaded = self.service.loaded
        policy, actions = loaded.config.policy, loaded.config.actions
        facts = withhold(self._facts(loaded), loaded.config)
        verdict = self._judge(facts, loaded)

        action, results = _action(verdict, actions), result_headers(verdict, policy)
        if action == "reject":
            self.context.setreply("550", "5.7.1", "Message refused as spam")
        elif actions.mark_own_mail or not facts.own or self.macro(CHECK_MACRO):
            for edit in results:
                self._replace(edit, 0)
            rewrites = not verdict.withheld and actions.rewrite_spam_headers
            if rewrites == "rescued":
                self._rescue(verdict, facts, policy)
            elif rewrites:
                for edit in spam_headers(verdict, self._headers, facts.rspamd):
                    self._replace(edit, self._copies[edit.name.lower()])
        if action == "quarantine":
            self.context.quarantine(f"adjusted spam score {points(verdict.adjusted or 0)}")

        queue_id, status = self.queue_id, dict(results)[STATUS] or ""
        self.service.metrics.message(verdict, action)
        if not (verdict.skipped and self.macro(CHECK_MACRO)):
            self.service.counts.count(facts, verdict, queue_id, self._authenticated, status, action)
        self.service.log.info(partial(_log_line, queue_id, verdict, facts.recipients, status, action))
        return REJECT if action == "reject" else CONTINUE

    def _facts(self, loaded: _Loaded) -> Facts:
        signers: list[str] = []
        if loaded.verifier is not None and self._raw is not None and self._headers.all("dkim-signature"):
            self.body(b"")  # a message may have no body
            signers = loaded.verifier.signers(self._headers, bytes(self._raw or b""))
        client = Client(self._address, self._authenticated, self._name)
        return read_facts(
            Message(self._headers, client, tuple(self._recipients), signers, None, self._mail_from),
            loaded.config.policy,
        )

    def _judge(self, facts: Facts, loaded: _Loaded) -> Verdict:
        if facts.needs_store:
            return self._decide(facts, loaded)
        if self.macro(CHECK_MACRO):
            try:
                loaded.gate.run(lambda store: store.probe(loaded.config.policy.writes_records))
            except StoreError:
                return Verdict(None, Skip.STORE_ERROR)
            self.service.counts.write(loaded.config.store.timeout)
        return facts.unchanged()

    def _decide(self, facts: Facts, loaded: _Loaded) -> Verdict:
        try:
            return loaded.gate.run(lambda store: loaded.scorer.decide(facts, store, loaded.gate.later))
        except Exception as error:
            if not isinstance(error, StoreError):  # the gate has logged those
                self.service.internal_error(self.queue_id, error)
            return facts.unchanged(Skip.STORE_ERROR)

    def _rescue(self, verdict: Verdict, facts: Facts, policy: Policy) -> None:
        edits = list(rescued_headers(verdict, self._headers, policy.score, facts.rspamd))
        for value in originals(self._headers, (edit.name for edit in edits)):  # first, so that none is ever lost
            self._replace(Replacement(ORIGINAL, value), 0)
        for edit in edits:
            self._replace(edit, len(self._headers.all(edit.name.lower())))

    def _replace(self, edit: Replacement, copies: int) -> None:
        name, value = edit
        if copies:
            self.delete_headers(name, range(1 if value is None else 2, copies + 1))
        if value is not None and copies:
            self.context.chgheader(name, 1, self.header_value(value))
        elif value is not None:
            self.context.addheader(name, self.header_value(value), -1)


def _log_line(queue_id: str, verdict: Verdict, recipients: Sequence[str], status: str, action: str) -> str:
    sender = log_word(verdict.sender.slot.address) if verdict.sender else ""
    figures = " ".join(word for word in status.split() if "=" in word)
    to = ",".join(f"<{log_word(recipient)}>" for recipient in sorted(recipients)[:_LOGGED_RECIPIENTS]) or "<>"
    more = f" nrcpt={len(recipients)}" if len(recipients) > _LOGGED_RECIPIENTS else ""
    return f"{queue_id}: from=<{sender}> {figures}{action and f' action={action}'} to={to}{more}"


def _action(verdict: Verdict, actions: Actions) -> str:
    """A skipped or withheld verdict refuses nothing. Users' reports, and traits shared with strangers, never count."""
    if not (verdict.skipped or verdict.withheld) and verdict.adjusted is not None:
        score = (
            verdict.adjusted - max(verdict.shared_delta, 0) - max(verdict.reports.delta if verdict.reports else 0, 0)
        )
        for action, above in (("reject", actions.reject_above), ("quarantine", actions.quarantine_above)):
            if above is not None and round(score, 3) > above:
                return action
    return ""
