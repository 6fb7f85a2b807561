"""Logging for the milters. A log that is slow or stuck loses lines; it never holds up mail."""

import logging
import os
import queue
import threading
import time
from collections.abc import Callable
from logging.handlers import SysLogHandler

from awl_milter.settings.declared import MilterOptions
from awl_milter.text import printable

_BACKLOG = 10_000
_QUIET_SECONDS = 60.0
_GATHER = 0.02
_Line = tuple[int, str | Callable[[], str]]
_PRIORITIES = {logging.INFO: "<6>", logging.WARNING: "<4>"}  # sd-daemon(3)


def _stderr_is_journal() -> bool:
    """By systemd.exec(5). The variable alone does not tell, since a child inherits it."""
    try:
        stderr = os.fstat(2)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stderr.st_dev}:{stderr.st_ino}"


class Log:
    def __init__(self, options: MilterOptions) -> None:
        self._lines: queue.SimpleQueue[_Line | None] = queue.SimpleQueue()
        self._dropped = 0
        self._quiet: dict[str, tuple[float, int]] = {}
        self._syslog: logging.Handler | None = None
        self._priorities = _PRIORITIES if _stderr_is_journal() else {}
        self._writer = threading.Thread(target=self._write, name="log", daemon=True)
        self._writer.start()
        self.configure(options)

    def configure(self, options: MilterOptions) -> None:
        old, self._syslog = self._syslog, None
        if options.log == "syslog":
            if os.path.exists(options.syslog_socket):
                handler = SysLogHandler(options.syslog_socket, SysLogHandler.LOG_MAIL)
                handler.ident = f"awl-milter[{os.getpid()}]: "
                self._syslog = handler
            else:
                self.warning(f"there is no syslog socket at {options.syslog_socket}; logging here instead")
        if old is not None:
            old.close()

    def info(self, message: str | Callable[[], str]) -> None:
        """A function is called later, so that no message waits for its line to be put together."""
        self._put(logging.INFO, message)

    def warning(self, message: str) -> None:
        self._put(logging.WARNING, f"warning: {message}")

    def rarely(self, topic: str, message: str) -> None:
        """A warning, but on one topic at most once a minute."""
        now = time.monotonic()
        until, held = self._quiet.get(topic, (now, 0))
        if now < until:
            self._quiet[topic] = until, held + 1
            return
        self._quiet[topic] = now + _QUIET_SECONDS, 0
        self.warning(f"{message} ({held} more like it were not logged)" if held else message)

    def close(self) -> None:
        self._lines.put(None)
        self._writer.join(2)

    def _put(self, level: int, message: str | Callable[[], str]) -> None:
        if self._lines.qsize() < _BACKLOG:
            self._lines.put((level, message))
        else:
            self._dropped += 1

    def _write(self) -> None:
        while True:
            waiting = [self._lines.get() for _ in range(max(self._lines.qsize(), 1))]
            lines = [(level, text if isinstance(text, str) else text()) for level, text in filter(None, waiting)]
            if dropped := self._dropped:
                self._dropped = 0
                lines.append((logging.WARNING, f"warning: the log was too slow, and {dropped} lines were lost"))
            self._emit([(level, printable(text)) for level, text in lines])
            if None in waiting:
                return
            time.sleep(_GATHER)  # under load, waking for each line would cost more than writing it

    def _emit(self, lines: list[tuple[int, str]]) -> None:
        if (syslog := self._syslog) is not None:
            for level, text in lines:
                syslog.handle(logging.LogRecord("awl-milter", level, "", 0, text, None, None))
            return
        data = "".join(f"{self._priorities.get(level, '')}awl-milter: {text}\n" for level, text in lines).encode()
        try:
            while data:
                data = data[os.write(2, data) :]
        except OSError:
            self._dropped += data.count(b"\n")
