"""Runs `expire` from serve, where no timer does: soon after the start, and then daily.

It is the command itself, in a process of low priority. So it holds neither the interpreter nor a place at the
gate, and its memory goes when it ends. The run at the start is for a container that never lives a whole day.
"""

import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress

from awl.history import DAY
from awl_milter.daemon.session import Service
from awl_milter.text import printable

_FIRST_AFTER = 5.0
_RETRY_AFTER = 3600.0
_NICE = 10


class DailyExpiry:
    def __init__(self, service: Service) -> None:
        """Make it outside `libmilter.held_back`, or the command inherits blocked signals."""
        self._service = service
        self._child: subprocess.Popen[str] | None = None
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._repeat, name="expiry", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """On INT the command gives up its locks. The next run removes what it left."""
        self._closed.set()
        if self._child:
            self._child.send_signal(signal.SIGINT)
        self._thread.join(1)

    def _repeat(self) -> None:
        pause = _FIRST_AFTER
        while not self._closed.wait(pause):
            config, log = self._service.config, self._service.log
            if not config.milter.expire_days:
                continue  # a reload may set it
            try:
                status, said = self._expire(config.milter.expire_days, config.path)
            except OSError as error:
                status, said = 1, str(error)
            said = printable(" ".join(said.split()))
            if status == 0:
                log.info(f"expire: {said}")
            elif not self._closed.is_set():
                log.warning(f"expire failed, and is tried again in an hour: {said or f'its status was {status}'}")
            pause = _RETRY_AFTER if status else DAY

    def _expire(self, days: int, path: str | None) -> tuple[int, str]:
        """Its exit status, and all that it said."""
        program = [sys.executable, *sys.orig_argv[1 : len(sys.orig_argv) - len(sys.argv) + 1]]
        command = [*program, "expire", "--days", str(days), *(["--config", path] if path else [])]
        self._child = child = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, errors="replace"
        )
        with suppress(OSError):  # it has ended, or serve's own priority is lower
            os.setpriority(os.PRIO_PROCESS, child.pid, _NICE)
        said, _ = child.communicate()
        return child.returncode, said
