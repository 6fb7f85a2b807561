"""SpamAssassin's locks on a DBM file.

Its default is a hard link at `FILE.lock`, which counts as stale after 600 seconds. With
`lock_method flock` it is flock(2) on `FILE.mutex`. Taking both suits a spamd set up either way.
"""

import fcntl
import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from awl.stores.dbm.files import create_like, scratch_beside
from awl.stores.errors import StoreError

STALE_AFTER = 600.0
REFRESH_EVERY = 60.0
_POLL = 0.002


class FileLock:
    """For one thread at a time."""

    def __init__(self, path: str, model: str, method: str, mode: int) -> None:
        """Lock files get the owner and mode of `model`, or `mode` while that is not there."""
        self._link, self._mutex = path + ".lock", path + ".mutex"
        self._model, self._method, self._mode = model, method, mode
        # Says that the link's maker also held the mutex on this host.
        self._signature = f"{socket.gethostname()} awl-milter {method}\n".encode()
        self._held: int | None = None
        self._closed = threading.Event()
        self._refresher: threading.Thread | None = None

    @contextmanager
    def held(self, deadline: float) -> Iterator[None]:
        """Wait until `deadline`, on the monotonic clock, at most."""
        with ExitStack() as stack:
            if self._method != "nfssafe":
                create_like(self._mutex, self._model, self._mode)
                mutex = os.open(self._mutex, os.O_RDWR | os.O_NOFOLLOW)
                stack.callback(os.close, mutex)
                _wait(lambda: _try_flock(mutex), deadline, self._mutex)
            if self._method != "flock":
                with scratch_beside(self._model, self._mode) as scratch:
                    mine = os.open(scratch, os.O_WRONLY | os.O_NOFOLLOW)
                    stack.callback(os.close, mine)
                    os.write(mine, self._signature)
                    _wait(lambda: self._try_link(scratch), deadline, self._link)
                stack.callback(self._unlink, mine)
                self._held = mine
                self._keep_fresh()
            yield

    def close(self) -> None:
        self._closed.set()

    def _try_link(self, scratch: str) -> bool:
        with suppress(FileExistsError):
            os.link(scratch, self._link)
            return True
        os.utime(scratch)  # the file server's clock, which need not be ours
        mine = os.stat(scratch)
        if mine.st_nlink > 1:  # over NFS a link can be made and yet report failure
            return True
        with suppress(FileNotFoundError):
            theirs = os.lstat(self._link)
            if mine.st_mtime - theirs.st_mtime > STALE_AFTER or self._left_by_a_killed_process():
                os.unlink(self._link)
        return False

    def _left_by_a_killed_process(self) -> bool:
        """We hold the mutex, so a link whose maker held it too has no living owner."""
        if self._method != "both":
            return False
        with suppress(PermissionError), open(self._link, "rb") as link:
            return link.read(300) == self._signature
        return False

    def _unlink(self, mine: int) -> None:
        self._held = None
        with suppress(FileNotFoundError):
            if os.path.samestat(os.lstat(self._link), os.fstat(mine)):
                os.unlink(self._link)

    def _keep_fresh(self) -> None:
        if self._refresher is None or not self._refresher.is_alive():
            self._refresher = threading.Thread(target=self._refresh, name="lock-refresher", daemon=True)
            self._refresher.start()

    def _refresh(self) -> None:
        while not self._closed.wait(REFRESH_EVERY):
            if self._held is not None:
                with suppress(OSError):
                    os.utime(self._link, follow_symlinks=False)


def _try_flock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _wait(attempt: Callable[[], bool], deadline: float, path: str) -> None:
    while not attempt():
        if time.monotonic() > deadline:
            raise StoreError(f"{path}: timed out waiting for this lock, which another process holds")
        time.sleep(_POLL)
