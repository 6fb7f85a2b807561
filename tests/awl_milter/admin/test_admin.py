import os
import sqlite3
import subprocess
import time
from contextlib import closing

import pytest

from awl.history import DAY, SITE, Entry, EntrySlot
from awl.records import Record, record_key
from awl.stores import StoreOptions, open_store
from tests.support.mail import as_bytes, fields, mbox, received
from tests.support.process import BIN, need

ANN = EntrySlot(SITE, "ann@example.com", "198.51")
KEY = ANN.key
NOW = float(int(time.time()))


def test_every_command_on_every_store_while_the_milter_runs(site, any_store):
    site.configure(store=any_store).start()
    for score in (1, 2):
        site.send(fields(score))
    shown = site.run("show", "Ann <ANN@example.com>", "--score", 6.5).out
    assert f"{KEY} count=2 total=3.000 mean=1.500" in shown and "would become 4.000" in shown

    site.run("welcome", "ann@example.com")
    assert site.send(fields(10, ip="203.0.113.9"))["score"] == "-45.000"
    site.run("block", site.write("a.eml", fields()))
    assert site.entries() == {"ann@example.com|ip=none": (1, 100)}
    site.run("forget", "ann@example.com")
    assert site.send(fields(3))["count"] == "0"

    site.run("learn", "--spam", "a.eml")
    site.send(fields(1, "bo@example.com"))
    assert site.run("--clean", any_store["url"], program="sa-awl").out == (
        "cleaning:      1.0         (1.0/1)  --  bo@example.com|ip=198.51\n"
    )
    for source, target in ((any_store["url"], "backup"), ("backup", any_store["url"])):
        site.run("expire", "--days", 1, "--compact")
        site.run("copy", source, target)
        site.run("forget", "ann@example.com") if target == "backup" else None
    assert "already reported" in site.run("learn", "--spam", "a.eml").out
    assert site.send(fields(0))["mean"] == "51.500"
    assert "FAIL" not in site.run("check", "--no-postfix").out


@pytest.mark.parametrize(
    "tie",
    [["--network", "198.51.100.7", "ann@example.com"], ["--network", "198.51", "a.eml"], ["--as-received", "a.eml"]],
)
def test_a_welcome_tied_to_a_network_is_not_collected_by_a_forger(site, tie):
    site.write("a.eml", fields())
    site.run("welcome", *tie)
    site.write("box", mbox(fields(10, ip="203.0.113.9"), fields(10)))
    assert [row["adjusted"] for row in site.replay("box")] == [10, -45]


def test_nor_is_one_tied_to_a_signer(site):
    assert "distinguish_signed" in site.run("welcome", "--signer", "example.com", "ann@example.com", status=2).err
    site.configure(awl={"distinguish_signed": "yes"}, dkim={"authserv_ids": "mx"})
    site.run("welcome", "--signer", "example.com", "ann@example.com")
    site.write(
        "box", mbox(fields(10), fields(10, extra=[("Authentication-Results", "mx; dkim=pass header.d=example.com")]))
    )
    assert [row["adjusted"] for row in site.replay("box")] == [10, -45]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["welcome", "*@example.com"], "no wildcards"),
        (["block", "a@example.com,b@example.com"], "several addresses"),
        (["welcome", "--network", "10.1.1.1", ANN.address], "not a public address"),
        (["welcome", "--network", "198.0.0.0/8", ANN.address], "wider than the /16"),
        (["forget", KEY], "is a key"),
        (["welcome", "mail/ann@example.com.eml"], "No such file"),
        (["show", "--score", "100", ANN.address], "an override"),
        (["show", "--signer", "example.com", ANN.address], "ignores signers"),
        (["expire", "--days", "30d"], "expected a whole number"),
        (["--config", "a.ini", "replay"], "after the subcommand"),
    ],
)
def test_what_would_not_do_what_was_meant_is_refused(site, arguments, cause):
    assert cause in site.run(*arguments, status=2).err
    assert not (site.folder / "list").exists()


def test_several_networks_and_a_recipients_list_in_any_letter_case(site):
    site.run("welcome", "--network", "192.0.2.1", "--network", "198.51.100.0/24", ANN.address)
    site.run("copy", "--user", SITE, "--to-user", "Bo@Example.net", "list", "list")
    assert site.run("--user", "BO@example.net", "list", program="sa-awl").out.count("(-100.0/1)") == 2
    assert "become -47.500" in site.run("show", "--user", "bo@example.net", "--ip", "192.0", ANN.address).out
    assert "has no list cy" in site.run("copy", "--user", "cy", "list", "other", status=1).err


def test_users_recipients_and_bad_targets(site):
    site.configure(store={"per_recipient": "yes"})
    site.run("block", "--user", "Cy@example.net", "--all-addresses", "-", input=as_bytes(fields()))
    assert set(site.entries()) == {"ann@example.com|ip=none", "bo@example.test|ip=none"}
    site.write("box", mbox(fields(0), fields(0, extra=[("Delivered-To", "cy@example.net")])))
    assert [row["adjusted"] for row in site.replay("box")] == [0, 50]
    assert "neither" in site.run("forget", "--all-users", "ann@example.com", "typo.eml", status=2).err
    site.run("forget", "--all-users", "ann@example.com")
    assert set(site.entries()) == {"bo@example.test|ip=none"}


@pytest.mark.parametrize("model", ["awl", "reputation"])
def test_learn_finds_what_the_milter_used_from_the_delivered_copy(site, model):
    site.configure(awl={"model": model, "origin": "trusted"}, store={"per_recipient": "yes"}).start()
    envelope = {"client_ip": "203.0.113.9", "recipients": ["bo@example.test"]}
    with site.connect("203.0.113.9") as client:
        client.begin(["bo@example.test"])
        added = client.finish(headers := fields(3)).added
    delivered = as_bytes([received("192.0.2.1"), *headers, *added.items()])

    def after(*reports):
        for report in reports:
            site.run("learn", report, input=delivered)
        return site.run("show", "--user", "bo@example.test", "--score", 3, "ann@example.com").out

    assert after("--spam") == after("--spam") != after("--ham") == after("--spam", "--ham")
    shown = after("--spam")
    assert model == "awl" or all(name in shown for name in ("203.0.113.9", "address"))
    assert float(site.send(fields(3), **envelope)["score"]) > 5
    elsewhere = site.send(fields(3), "192.0.2.1", recipients=["bo@example.test"])
    assert (elsewhere["count"], elsewhere["score"]) == ("0", "3.000")


def test_expire_and_forget_cover_the_reputation_models_records(site):
    site.configure(awl={"model": "reputation"})
    site.run("replay", "--learn", site.write("old", fields(date="1 Jan 2020 10:00 +0000")))
    site.run(
        "replay",
        "--learn",
        site.write("new", fields(1, "bo@example.org", "203.0.113.9", date="1 Jan 2060 10:00 +0000")),
    )
    assert site.run(site.folder / "list", program="sa-awl").out == ""
    store = site.store()
    held = len(list(store.records()))
    old = sum(record.time < 1.6e9 for record in store.records())
    assert old > 2 and site.run("expire", "--days", 30).out == f"Removed {old} of {held} records.\n"
    assert site.run("expire", "--days", 30).out == f"Removed 0 of {held - old} records.\n"
    site.run("forget", "bo@example.org")
    assert {record.key.owner for record in store.records()} == {"!site", "!traits", "!orders@site"}


def test_expire_on_an_empty_store(site):
    site.store()
    assert site.run("expire", "--days", 30).out == "Removed nothing, since the store is empty.\n"


@pytest.mark.parametrize(
    ("undated", "left", "said"),
    [([], 2, "dated today"), (["--undated", "keep"], 2, "kept"), (["--undated", "remove"], 1, "removed")],
)
@pytest.mark.parametrize("kind", ["lmdb", "berkeley"])
def test_expire_says_what_it_does_with_undated_entries(site, kind, undated, left, said):
    store = site.configure(store={"format": kind}).store()
    store.merge(
        [Entry(ANN._replace(base=str(n)), 1, 1, used) for n, used in enumerate((NOW - 31 * DAY, NOW - 29 * DAY, None))]
    )
    assert "Would remove" in site.run("expire", "--days", 30, "--dry-run", *undated).out
    assert len(site.entries()) == 3
    assert said in site.run("expire", "--days", 30, *undated).out.partition("1 entry had no date")[2]
    assert len(site.entries()) == left
    assert [entry.used for entry in store.entries()].count(None) == (said == "kept")


def test_copy_carries_everything_through_every_store_and_does_not_double(site, new_store):
    slots = [
        ANN,
        ANN._replace(user="bo"),
        ANN._replace(signer="example.com"),
        ANN._replace(address="\udce9é@example.com"),
    ]
    entries = sorted(Entry(slot, 3, -1.234, NOW - DAY) for slot in slots)
    record = Record(record_key(SITE, ANN.address, "address:ip=198.51"), 1.5, 2.5, NOW, "198.51.100.7")
    site.store().merge([*entries, record])
    source = "list"
    for kind in ("berkeley", "sqlite", "postgresql", "mysql", "redis", "lmdb"):
        settings = new_store(kind)
        for _ in range(2):
            site.run("copy", "--format", settings.get("format", "lmdb"), source, settings["url"])
        source = settings["url"]
    with closing(open_store(StoreOptions(source))) as store:
        assert (sorted(store.entries()), list(store.records())) == (entries, [record])


def test_copy_refuses_to_drop_signers_silently(site):
    site.store().merge([Entry(ANN, 1, 1), Entry(ANN._replace(signer="example.com"), 1, 1)])
    with closing(sqlite3.connect(site.folder / "old.db")) as old:
        old.execute("CREATE TABLE awl (username, email, ip, count int, totscore float, UNIQUE (username, email, ip))")
        assert "--skip-signed" in site.run("copy", "list", "sqlite:///old.db", status=1).err
        assert old.execute("SELECT * FROM awl").fetchall() == []
        done = site.run("copy", "--skip-signed", "--user", SITE, "--to-user", "vscan", "list", "sqlite:///old.db")
        assert "Left out 1 signed entry" in done.out
        assert old.execute("SELECT * FROM awl").fetchall() == [("vscan", "ann@example.com", "198.51", 1, 1)]
    assert "same store" in site.run("copy", "list", "./list", status=2).err


@pytest.mark.parametrize("kind", ["lmdb", "berkeley", "sqlite"])
@pytest.mark.parametrize("harm", ["half", "stub", "text"])
def test_a_damaged_file_is_named_and_never_overwritten(site, new_store, kind, harm):
    settings = new_store(kind)
    with closing(open_store(StoreOptions(**settings), create=True)) as store:
        store.merge([Entry(ANN._replace(address=f"{n}@example.com"), 1, 1) for n in range(3000)])
        path = site.folder / os.path.basename(store.name)
    whole = path.read_bytes()
    path.write_bytes(
        damaged := {"half": whole[: len(whole) // 2], "stub": whole[:100], "text": b"Dear Ann,\n" * 999}[harm]
    )
    site.configure(store=settings).write("a.eml", fields())
    cause = "not a database" if harm == "text" else "cut short"
    for command in (["replay", "--learn", "a.eml"], ["block", "ann@example.com"], ["expire", "--days", 1]):
        error = site.run(*command, status=1).err
        assert path.name in error and cause in error
    assert cause in site.run("--clean", settings["url"], program="sa-awl", status=1).err
    milter = site.start()
    assert site.send(fields())["skipped"] == "store-error"
    milter.wait_for_log(cause)
    assert "cannot use its store" in site.run("check", "--no-postfix", status=1).out
    assert path.read_bytes() == damaged


def test_a_missing_or_unreadable_file_is_named_and_not_created(site):
    for command in (["show", "ann@example.com"], ["expire", "--days", 1], ["copy", "list", "new"], ["forget", "a@b"]):
        assert "list: no such file" in site.run(*command, status=1).err
    assert "is a directory" in site.run(".", program="sa-awl", status=1).err
    assert sorted(os.listdir(site.folder)) == ["awl-milter.ini"]
    site.run("block", "ann@example.com")
    (site.folder / "list").chmod(0)
    powerless = [need("setpriv"), "--bounding-set=-dac_override,-dac_read_search"] if os.geteuid() == 0 else []
    done = subprocess.run([*powerless, BIN / "sa-awl", site.folder / "list"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (1, f"sa-awl: {site.folder}/list: Permission denied\n")


both_models = pytest.mark.parametrize("model", ["awl", "reputation"])


@both_models
@pytest.mark.parametrize(("command", "score", "spam"), [("block", 1, True), ("welcome", 7, False)])
def test_min_count_holds_back_history_but_no_order(site, model, command, score, spam):
    site.configure(awl={"model": model, "min_count": 20}).run(command, ANN.address)
    others = [fields(points, "cy@example.org", "203.0.113.9") for points in (50, 50, 50, 1)]
    rows = site.replay(site.write("box", mbox(*(fields(score) for _ in range(4)), *others)))
    assert [row["spam"] for row in rows[:4]] == [spam] * 4
    assert rows[-1]["adjusted"] == 1


def test_an_order_says_what_limits_it(site):
    assert site.run("block", ANN.address).out.count("\n") == 2
    site.configure(awl={"max_adjustment": 2})
    assert all("max_adjustment limits this" in site.run(order, ANN.address).out for order in ("block", "welcome"))
    assert "max_adjustment" not in site.run("forget", ANN.address).out


@pytest.mark.parametrize("typed", ["ann@Bücher.example", "ann@BU\u0308CHER.example", "ann@xn--bcher-kva.example"])
def test_an_address_matches_in_both_spellings(site, typed):
    site.write("box", mbox(*(fields(0, f"ann@{name}.example") for name in ("bücher", "xn--bcher-kva"))))
    site.run("block", typed)
    assert [row["adjusted"] for row in site.replay("--learn", "box")] == [50, 50]
    assert site.run("show", typed).out.count("|ip=198.51 count=2") == 2
    site.run("forget", typed)
    assert site.entries() == {}


def to(*recipients, score=0, sender=ANN.address):
    return mbox(*(fields(score, sender, extra=[("Delivered-To", recipient)]) for recipient in recipients))


def test_a_tagged_address_can_share_its_mailboxs_list(site):
    site.configure(store={"per_recipient": "yes"}).write("box", to("bo@example.net", "Bo+shop-1@example.net"))
    assert [row["count"] for row in site.replay("box")] == [0, 0]
    site.configure(store={"recipient_delimiter": "-+"}).run("block", "--user", "bo+x@example.net", ANN.address)
    assert [row["count"] for row in site.replay("box")] == [1, 2]


@both_models
def test_a_block_for_the_site_reaches_every_recipient_until_it_is_lifted(site, model):
    site.configure(awl={"model": model}, store={"per_recipient": "yes"})
    site.run("replay", "--learn", site.write("past", to(*["bo@example.net"] * 30)))
    site.write("box", to("bo@example.net", "new@example.net", "cy@example.net"))
    site.run("block", ANN.address)
    site.run("welcome", "--user", "cy@example.net", ANN.address)
    assert [row["spam"] for row in site.replay("box")] == [True, True, False]
    assert "blocked for every recipient" in site.run("show", "--user", "new@example.net", ANN.address).out
    site.run("forget", ANN.address)
    assert [row["spam"] for row in site.replay("box")] == [False] * 3
    site.run("block", "--all-users", ANN.address)
    assert [row["spam"] for row in site.replay("box")] == [True] * 3
