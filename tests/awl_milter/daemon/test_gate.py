"""The gate in front of a real store."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from awl.history import EntrySlot
from awl.stores.errors import StoreError
from awl_milter.daemon.gate import Gate
from awl_milter.daemon.logs import Log
from awl_milter.daemon.metrics import Metrics
from tests.support.process import wait_for
from tests.support.stores import observe


def test_work_that_was_given_up_on_is_never_done(site, stack):
    """Its message has passed with skipped=store-error, so it must not be counted once the store is free."""
    config = site.configure(store={"timeout": 2}).config
    gate = Gate(config.store, False, Log(config.milter), Metrics())
    stack.callback(gate.close, 10)
    is_stuck, is_free = threading.Event(), threading.Event()
    stack.callback(is_free.set)

    def count(name):
        gate.run(lambda store: observe(store, EntrySlot("GLOBAL", f"{name}@example.com", "198.51", ""), 1.0))

    with ThreadPoolExecutor(1) as pool:
        pool.submit(gate.run, lambda store: (is_stuck.set(), is_free.wait(60)))
        assert is_stuck.wait(30)
        with pytest.raises(StoreError, match="no answer in 2 s"):
            count("late")
    # The probe is still wanted, so the commit that it shares with the abandoned job does take place.
    wait_for(lambda: gate._jobs.qsize() > 1, "the probe")
    is_free.set()
    wait_for(lambda: gate.is_up, "the store")
    count("next")
    assert gate.run(lambda store: [entry.slot.address for entry in store.entries()]) == ["next@example.com"]
