import pytest

from awl.history import SITE, Entry, EntrySlot
from awl.stores.txrep import senders_history
from tests.support.mail import fields, mbox

HELD = [
    ("ann@example.com", "198.51", "", 2, 4),
    ("ann@example.com", "none", "", 2, 4),
    ("bo@example.com", "none", "spf-example.com", 1, 1),
    ("bo@example.com", "none", "example.com", 2, 2),
    ("cy@example.com", "198.51", "", 1, 1),
    ("cy@example.com", "none", "", 2, 101),
    ("di@example.com", "WELCOMELIST_OUT", "", 1, -10),
    ("example.com", "198.51", "", 3, 5),
    ("a@helo", "none", "helo", 1, 1),
    ("0f@sa_generated", "none", "1772445601", 1, 1),
]


@pytest.mark.parametrize(
    ("keep_signers", "bos"),
    [(False, [("none", "", 3, 3)]), (True, [("none", "", 1, 1), ("none", "example.com", 2, 2)])],
)
def test_only_senders_history_comes_over(keep_signers, bos):
    entries = [Entry(EntrySlot(SITE, *row[:3]), *row[3:]) for row in HELD]
    kept = [(*entry.slot[1:], *entry[1:3]) for entry in sorted(senders_history(lambda: entries, keep_signers))]
    assert kept == [HELD[0], *(("bo@example.com", *row) for row in bos), HELD[4], HELD[5]]


def test_no_sender_can_make_a_list_look_like_txreps(site):
    site.configure(store={"format": "berkeley"})
    site.write("box", mbox(*(fields(1, sender, None) for sender in ("a@SA_generated", "192.0.2.1", "a@example.com"))))
    site.run("replay", "--learn", "box")
    site.run("block", "a@sa_generated", status=2)
    assert site.entries() == {"a@example.com|ip=none": (1, 1)}
