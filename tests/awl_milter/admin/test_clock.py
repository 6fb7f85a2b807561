"""A wrong clock, which faketime gives to the commands."""

import os
import subprocess
import sys
import time
from contextlib import closing

import pytest

from awl.history import DAY, Entry, EntrySlot
from awl.models.reports.tally import Tally
from awl.records import Record, RecordKey, trait_key
from awl.stores import StoreOptions, open_store
from awl.stores.base import Update
from tests.support.mail import fields
from tests.support.needs import need
from tests.support.process import wait_for
from tests.support.story import Story, scanned


def shifted(days):
    """The environment of a process whose clock is so far ahead."""
    need("faketime")
    library = subprocess.check_output(["faketime", "-f", "+0", "printenv", "LD_PRELOAD"], text=True).strip()
    return {"LD_PRELOAD": library, "FAKETIME": f"{days:+}d", "FAKETIME_DONT_FAKE_MONOTONIC": "1"}


def test_what_is_added_to_a_record_from_the_future_fades_from_the_present(any_store):
    now, key = time.time(), RecordKey("", "ann@example.com", "address:x")
    with closing(open_store(StoreOptions(**any_store), create=True)) as store:
        for weight, age in ((8, -365), (4, 60), (1, 0)):
            store.update(Update(30 * DAY, [Record(key, weight, 2 * weight, now - age * DAY)]))
        found = store.find_records([key])[key]
    assert (found.weight, found.total) == pytest.approx((10, 20), rel=1e-3) and abs(found.time - now) < 60


def test_a_report_from_the_future_fades_no_other():
    ahead, old = Tally(1, 1, time.time() + 365 * DAY), Tally(4, 4, time.time() - 30 * DAY)
    for total in (ahead.plus(old, 30 * DAY), old.plus(ahead, 30 * DAY)):
        assert total.at(time.time(), 30 * DAY) == pytest.approx(3, rel=1e-3)


@pytest.mark.parametrize("days", [365, -365])
def test_a_message_under_a_wrong_clock_leaves_the_sites_counts(site, days):
    story = Story(site.configure(awl={"model": "reputation", "origin": "trusted"}).store())
    story.now = time.time()
    before = {key: sums for key, sums in story.with_good_mail(50).records().items() if key.owner == "!traits"}
    with site.start(env=os.environ | shifted(days)):
        site.send([*fields(None, "new@example.org"), scanned(-2)], "203.0.113.9")
        wait_for(lambda: story.store.find_records([trait_key(story.policy.username, "mail2:all")]), "the counts")
    after = {record.key: record for record in story.store.records()}
    assert sum(record.weight for key, record in after.items() if key.name in ("mail:all", "mail2:all")) == 51
    assert all(after[key][1:4] == (*sums, story.now) for key, sums in before.items())
    assert ("is from the future, by 365 days" in site.run("check", "--no-postfix", status=1).out) == (days > 0)


def fill(site, ages):
    slots = (EntrySlot(site.config.policy.username, f"a{n}@example.com", "192.0") for n in range(len(ages)))
    site.store().merge([Entry(slot, 1, 1, time.time() - age * DAY) for slot, age in zip(slots, ages, strict=True)])


@pytest.mark.parametrize("going_on", [("--days", 180, "--force"), ("--days", 0)])
def test_expire_refuses_to_empty_a_list_after_a_jump(site, going_on):
    fill(site, [*range(150), -364])
    refused = site.run("expire", "--days", 180, env=shifted(365), status=1)
    assert "clock may have jumped" in refused.err and "--force" in refused.err and len(site.entries()) == 151
    site.run("expire", *going_on, env=shifted(365))
    assert len(site.entries()) <= 1


def test_the_first_expiry_of_an_old_list_in_daily_use_needs_no_force(site):
    fill(site, range(1000))
    site.run("expire", "--days", 180)
    assert len(site.entries()) == 180


def test_forget_tells_of_compacting(site):
    fill(site, [0])
    assert "--compact" in site.run("forget", "a0@example.com").err


@pytest.mark.parametrize("command", ["serve", "guard"])
def test_python_3_14_0_is_refused(site, command):
    code = (
        "import platform, runpy, sys; platform.python_version = lambda: '3.14.0'; "
        "runpy.run_path(sys.argv.pop(1), run_name='__main__')"
    )
    program = os.path.join(os.path.dirname(sys.executable), "awl-milter")
    assert "Python 3.14.0" in site.run("-c", code, program, command, program="python", status=2).err
