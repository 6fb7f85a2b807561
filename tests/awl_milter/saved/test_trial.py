"""A trial on one's own mail: where it starts, when reports count, and what it prints."""

import pytest

from tests.support.mail import fields, mbox


def test_empty_starts_from_nothing_and_leaves_the_store_as_it_was(site):
    site.run("replay", "--learn", site.write("box", mbox(fields(1), fields(3))))
    before = site.entries()
    assert [row["count"] for row in site.replay("box")] == [2, 3]
    assert [row["count"] for row in site.replay("--empty", "box")] == [0, 1]
    assert "--empty leaves the store alone" in site.run("replay", "--empty", "--learn", "box", status=2).err
    assert site.entries() == before


@pytest.mark.parametrize("store", [{"url": "box"}, {"password_file": "absent"}, {"factory": "absent.List"}])
def test_empty_needs_no_store_that_works(site, store):
    site.configure(store=store, awl={"factor": 1}).write("box", mbox(fields(1), fields(3)))
    assert [row["adjusted"] for row in site.replay("--config", site.ini, "box", "--empty")] == [1, 1]
