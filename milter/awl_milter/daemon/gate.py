"""Stands between messages and the store, so that no message waits longer than the deadline.

Store calls run in threads of our own, which a stuck driver can block without holding up mail.
A file has one such thread, and messages that wait together share one commit. After a timeout, or
a failure that a probe confirms, the store counts as down: messages fail at once, and the probe
opens it afresh until it answers.
"""

import queue
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from awl.stores import check_options, open_store
from awl.stores.base import Later, Store
from awl.stores.errors import StoreError
from awl.stores.location import StoreOptions
from awl_milter.daemon.logs import Log
from awl_milter.daemon.metrics import Metrics

T = TypeVar("T")
_LARGEST_GROUP = 100
_PROBE_EVERY, _TIDY_EVERY = 0.5, 5.0


class _Job:
    __slots__ = ("abandoned", "done", "error", "result", "work")

    def __init__(self, work: Callable[[Store], Any]) -> None:
        self.work = work
        self.result: Any = None
        self.error: Exception | None = None
        self.abandoned = False
        self.done = threading.Lock()
        self.done.acquire()


class Gate:
    def __init__(self, options: StoreOptions, records: bool, log: Log, metrics: Metrics) -> None:
        """Raises StoreSettingError for bad settings, but not for a store that is down. Messages may write `records`."""
        self._records = records
        self._location = check_options(options)
        self._options, self._log, self._metrics = options, log, metrics
        self._store: Store | None = None
        self._opening = threading.Lock()
        self._jobs: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()
        self._down: str | None = None
        self._suspect = threading.Event()
        self._closed = False
        count = options.pool_size if self._location.is_server else 1
        self._workers = [threading.Thread(target=self._work, name="store", daemon=True) for _ in range(count)]
        for worker in self._workers:
            worker.start()
        self._probe()
        threading.Thread(target=self._watch, name="store-probe", daemon=True).start()

    @property
    def is_up(self) -> bool:
        return not self._down

    @property
    def store(self) -> Store | None:
        """For work that no message waits on, and whose failure must fail none. None while it is down."""
        return None if self._down else self._store

    def run(self, work: Callable[[Store], T]) -> T:
        """Returns once the work is committed. Raises StoreError, or the work's own error."""
        if down := self._down:
            self._metrics.store_call(None, failed=True)
            self._warn(down)
            raise StoreError(down)
        started = time.perf_counter()
        try:
            result = self._submit(work)
        except StoreError as error:
            self._metrics.store_call(time.perf_counter() - started, failed=True)
            self._warn(str(error))
            self._suspect.set()
            raise
        self._metrics.store_call(time.perf_counter() - started, failed=False)
        return result

    @property
    def later(self) -> Later | None:
        """Takes work that nobody waits for. A file has none, since there such work shares the message's commit."""
        return self._submit_for_later if self._location.is_server else None

    def close(self, wait: float) -> None:
        """Lets the work in hand finish, for `wait` seconds at most."""
        self._closed = True
        self._suspect.set()
        for _ in self._workers:
            self._jobs.put(None)
        closer = threading.Thread(target=self._close_when_idle, daemon=True)
        closer.start()
        closer.join(wait)

    def _close_when_idle(self) -> None:
        for worker in self._workers:
            worker.join()
        self._drop_store()

    def _submit(self, work: Callable[[Store], T]) -> T:
        job = _Job(work)
        self._jobs.put(job)
        if not job.done.acquire(timeout=self._options.timeout):
            job.abandoned = True
            raise StoreError(self._go_down(f"{self._location}: no answer in {self._options.timeout:g} s"))
        if job.error is not None:
            raise job.error
        result: T = job.result
        return result

    def _submit_for_later(self, work: Callable[[Store], object]) -> None:
        def logged(store: Store) -> None:
            try:
                work(store)
            except Exception as error:
                self._log.rarely("later", f"a message is counted, but what follows from it is not stored: {error}")

        self._jobs.put(_Job(logged))

    def _work(self) -> None:
        while (first := self._jobs.get()) is not None:
            jobs = [first]
            while len(self._workers) == 1 and len(jobs) < _LARGEST_GROUP and not self._jobs.empty():
                if (job := self._jobs.get()) is None:
                    self._jobs.put(None)
                    break
                jobs.append(job)
            if not all(job.abandoned for job in jobs):
                self._commit(jobs)

    def _commit(self, jobs: list[_Job]) -> None:
        try:
            store = self._open()
            with store.batch():
                for job in jobs:
                    if not job.abandoned:  # its message has passed, saying that nothing was learned
                        job.result = job.work(store)
        except Exception as error:
            for job in jobs:
                job.error = error
            if self._location.kind in ("file", "sqlite"):  # the file may have been replaced or removed
                self._drop_store()
        for job in jobs:
            job.done.release()

    def _open(self) -> Store:
        if store := self._store:
            return store
        with self._opening:
            if self._store is None:
                self._store = open_store(self._options, create=True)
                for warning in self._store.warnings:
                    self._log.rarely(warning, warning)
            return self._store

    def _drop_store(self) -> None:
        store, self._store = self._store, None
        if store is not None:
            with suppress(StoreError):
                store.close()

    def _watch(self) -> None:
        while not self._closed:
            if not self._suspect.wait(_TIDY_EVERY):
                if store := self._store:
                    with suppress(Exception):  # the next message finds what is wrong; this thread must live
                        store.tidy()
            elif not self._closed:
                self._suspect.clear()
                self._probe()
                time.sleep(_PROBE_EVERY)

    def _probe(self) -> None:
        try:
            self._submit(lambda store: store.probe(self._records))
        except Exception as error:
            if not self._closed:
                self._warn(self._go_down(str(error) if isinstance(error, StoreError) else repr(error)))
            if self._location.is_server:
                self._drop_store()
            return
        if self._down:
            self._log.info(f"the store {self._location} answers again")
        self._down = None
        self._metrics.store_state(True)

    def _go_down(self, cause: str) -> str:
        self._down = cause
        self._metrics.store_state(False)
        self._suspect.set()
        return cause

    def _warn(self, cause: str) -> None:
        self._log.rarely(f"store {self._location}", f"the store failed, so mail passes unadjusted: {cause}")
