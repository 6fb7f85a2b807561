"""Learns the users' reports that wait in the spool, in a thread of its own.

They go through the gate one at a time, so a message waits behind one report at most. A file is
removed once its report is in the store, and before that user's next is read: a kill can only make
the latest be learned twice, which changes nothing. A report that the store fails stays, and holds
back that user's later ones, since the opposite report withdraws the first. A file that cannot
be opened stays too, but holds back no other. Any other bad report is logged and dropped.
"""

import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace

from awl.history import DAY
from awl.judge import Scorer
from awl.reading.facts import Facts
from awl.stores.base import Store
from awl.stores.errors import StoreError
from awl.verdict import Sender
from awl_milter.daemon import spool
from awl_milter.daemon.gate import Gate
from awl_milter.daemon.logs import Log
from awl_milter.saved.files import Mail
from awl_milter.saved.mail import SavedMail, stated_time
from awl_milter.settings.declared import Config, DkimOptions
from awl_milter.stats.tally import count_report
from awl_milter.text import log_word

_LOOK_EVERY = 0.2
_RETRY_AFTER = 5.0
_RECENT = 30 * DAY


class ReportLearner:
    def __init__(
        self,
        loaded: Callable[[], tuple[Config, Scorer, Gate]],
        log: Log,
        internal_error: Callable[[str, Exception], None],
    ) -> None:
        """`loaded` gives what the latest reload made."""
        self._loaded, self._log, self._internal_error = loaded, log, internal_error
        self._held_until: dict[str, float] = {}
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._watch, name="reports", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closed.set()
        self._thread.join(1)

    def _watch(self) -> None:
        pause = 0.0
        while not self._closed.wait(pause):
            pause = _RETRY_AFTER
            try:
                self._learn_waiting()
                pause = _LOOK_EVERY
            except OSError as error:
                self._log.rarely("spool", f"users' reports are not learned: {error.filename}: {error.strerror}")
            except Exception as error:
                self._internal_error("report", error)

    def _learn_waiting(self) -> None:
        config, _, gate = self._loaded()
        if not config.milter.report_spool or not gate.is_up:
            return
        now = time.monotonic()
        self._held_until = {user: until for user, until in self._held_until.items() if until > now}
        for report in spool.waiting(config.milter.report_spool):
            config, scorer, gate = self._loaded()
            if self._closed.is_set() or not gate.is_up:
                return
            if report.by in self._held_until:
                continue
            label = _label(report)
            try:
                self._log.info(_learn(report, config, scorer, gate))
            except StoreError as error:
                self._held_until[report.by] = time.monotonic() + _RETRY_AFTER
                self._log.rarely("report", f"{label} waits, since the store failed: {error}")
                continue
            except _Unusable as error:
                self._log.warning(f"{label} is dropped: {error}")
            except FileNotFoundError:
                continue
            except OSError as error:
                self._log.rarely("unread", f"{label} is not learned yet: {report.path}: {error.strerror}")
                continue
            except Exception as error:  # it would fail again, and block all behind it
                self._internal_error(label, error)
                self._log.warning(f"{label} is dropped: reading or learning it raised {type(error).__name__}")
            report.remove()


class _Unusable(Exception):
    """The file holds no message that can be reported."""


def _learn(report: spool.Report, config: Config, scorer: Scorer, gate: Gate) -> str:
    """Returns its line in the log."""
    facts, sender = _read(report, config)

    def work(store: Store) -> str:
        if not _is_report(report, facts):
            return scorer.withdraw(facts, not report.spam, store, report.by)
        if report.kind == "out":
            return scorer.report_filed(facts, store, report.by)
        return scorer.report_by_user(facts, report.spam, store, report.by)

    outcome = gate.run(work)
    if (store := gate.store) is not None:
        with suppress(StoreError):  # the report is learned, which matters more
            count_report(store, config.policy, facts, report.spam, report.by, outcome)
    label = _label(report, is_filed=report.kind == "out" and outcome in ("new", "repeated"))
    return f"{label} from=<{log_word(sender.slot.address)}> origin={sender.slot.base} outcome={outcome}"


def _label(report: spool.Report, is_filed: bool = False) -> str:
    meaning = "filed" if is_filed else "withdrawal" if report.kind == "out" else "spam" if report.spam else "ham"
    return f"report: by=<{log_word(report.by)}> as={meaning}"


def _is_report(report: spool.Report, facts: Facts) -> bool:
    """Otherwise what the user did only withdraws their opposite report.

    A message that a mail program stores may be one that it moves, or old mail that is being copied in. It is a
    report only if it is recent and lands against the verdict that it was delivered with. A move of old mail that we
    never judged is no report either.
    """
    is_recent = facts.time - (stated_time(Mail("", facts.headers)) or facts.time) < _RECENT
    if report.kind in ("spam", "ham"):
        return is_recent or facts.judged is not None
    if facts.judged is None:
        return False
    return is_recent and bool(facts.judged.lands_in_junk) != report.spam


def _read(report: spool.Report, config: Config) -> tuple[Facts, Sender]:
    if flaw := report.flaw():
        raise _Unusable(flaw)
    complaints: list[str] = []
    # The body is cut short, and the status header names the signer.
    saved = SavedMail(replace(config, dkim=DkimOptions()), complain=complaints.append)
    with closing(saved), open(report.path, "rb") as file:
        if found := saved.as_spooled(report.path, file):
            return found.facts, found.sender
    raise _Unusable("; ".join(complaints).replace(f"{report.path}: ", "") or "it holds no message")
