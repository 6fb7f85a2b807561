"""Prometheus metrics. docs/operations.rst lists them."""

from awl.verdict import Skip, Verdict
from awl_milter.errors import CommandError
from awl_milter.settings.sockets import Endpoint


class Metrics:
    """Metrics that are off."""

    def message(self, verdict: Verdict, action: str) -> None:
        """A message has been answered."""

    def store_call(self, seconds: float | None, failed: bool) -> None:
        """A message has used the store; with no time if the store was known to be down."""

    def store_state(self, up: bool) -> None:
        """The store has gone down or come up."""

    def internal_error(self) -> None:
        """An error that should not happen."""


class PrometheusMetrics(Metrics):
    def __init__(self, endpoint: Endpoint) -> None:
        from prometheus_client import Counter, Gauge, Histogram, start_http_server

        self._messages = Counter("awl_messages", "Messages, by outcome", ["outcome"])
        self._skipped = Counter("awl_skipped", "Skipped messages, by reason", ["reason"])
        self._changed = Counter("awl_verdicts_changed", "Verdicts that the adjustment changed", ["direction"])
        self._actions = Counter("awl_actions", "Messages rejected or quarantined", ["action"])
        self._store_time = Histogram(
            "awl_store_seconds",
            "Time that a message waited for the store",
            buckets=(0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1, 2.5),
        )
        self._store_errors = Counter("awl_store_errors", "Messages that the store failed")
        self._store_up = Gauge("awl_store_up", "Whether the store answers")
        self._surprises = Counter("awl_internal_errors", "Unexpected errors; the mail passed")
        # A series that starts at zero lets an alert see its first event.
        for counter, labels in (
            (self._messages, ("adjusted", "unchanged", "skipped")),
            (self._skipped, [skip.value for skip in Skip]),
            (self._changed, ("ham_to_spam", "spam_to_ham")),
            (self._actions, ("reject", "quarantine")),
        ):
            for label in labels:
                counter.labels(label)
        try:
            start_http_server(endpoint.port, endpoint.host)
        except OSError as error:
            raise CommandError(f"cannot offer metrics on {endpoint.host}:{endpoint.port}: {error.strerror}") from None

    def message(self, verdict: Verdict, action: str) -> None:
        self._messages.labels("skipped" if verdict.skipped else "adjusted" if verdict.delta else "unchanged").inc()
        if verdict.skipped:
            self._skipped.labels(verdict.skipped.value).inc()
        elif verdict.is_change and not verdict.withheld:
            self._changed.labels("spam_to_ham" if verdict.was_spam else "ham_to_spam").inc()
        if action:
            self._actions.labels(action).inc()

    def store_call(self, seconds: float | None, failed: bool) -> None:
        if seconds is not None:
            self._store_time.observe(seconds)
        if failed:
            self._store_errors.inc()

    def store_state(self, up: bool) -> None:
        self._store_up.set(up)

    def internal_error(self) -> None:
        self._surprises.inc()
