"""What each release wrote opens whole, and what was written for it still works."""

import shutil
from dataclasses import replace
from pathlib import Path

import pytest

from awl_milter.settings.declared import Config
from awl_milter.settings.ini import load_config
from tests.released.write import JUNKED, MODELS, REPORTED, STORES, letter, settings
from tests.support.mail import as_bytes, fields
from tests.support.story import scanned

DAY = "Sun, 20 Dec 2026 11:00:00 +0000"
RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/stores.tar.gz"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


@each_release
@pytest.mark.parametrize("kind", STORES)
@pytest.mark.parametrize("model", MODELS)
def test_its_entries_records_and_reports_count(site, release, kind, model, monkeypatch):
    shutil.unpack_archive(release / "stores.tar.gz", site.folder)
    monkeypatch.chdir(site.folder)
    site.ini.write_text(settings(kind, model))
    keys = ("ann@example.com|ip=198.51", "cy@example.com|ip=203.0", "di@example.com|ip=none")
    assert site.entries() == dict(zip(keys, [(6, 3), (2, 103), (1, 100)], strict=True))
    assert len(list(site.store().records())) == {"8357fd6": 19, "e250339": 54, "e306792": 107}[release.name]
    assert "already reported as spam" in site.run("learn", "--spam", input=REPORTED.encode()).out

    def spam(name, ip, score):
        return site.replay("-", input=letter(name, ip, score, 99).encode())[0]["spam"]

    if model == "reputation":  # so that only its own records can speak
        site.store().discard([entry for entry in site.store().entries() if entry.slot.base != "none"])
        # Before 1.2 the /24 raised a stranger. Since then traits do, but little on so new a list.
        assert spam("stranger", "203.0.113.10", 4.99 if release.name == "e306792" else 3.5)
    assert not spam("ann", "198.51.100.7", 7)
    assert spam("cy", "203.0.113.9", 1) and spam("di", "192.0.2.1", 1)


@each_release
def test_its_settings_load(release):
    loaded = load_config(str(release / "awl-milter.ini"))
    assert replace(loaded, path=None) == Config(store=replace(Config().store, url=loaded.store.url))
    assert loaded.policy.score.is_auto == (release.name != "8357fd6")


def test_imports_that_programs_use():
    import awl
    from awl.message import Client, Headers, Message
    from awl.verdict import Skip, Verdict

    assert (awl.Client, awl.Headers, awl.Message, awl.Skip, awl.Verdict) == (Client, Headers, Message, Skip, Verdict)


@each_release
@pytest.mark.parametrize("kind", STORES)
def test_its_report_under_the_reputation_model_can_be_reversed_and_taken_back(site, release, kind, monkeypatch):
    shutil.unpack_archive(release / "stores.tar.gz", site.folder)
    monkeypatch.chdir(site.folder)
    site.ini.write_text(settings(kind, "reputation"))
    site.store().discard(list(site.store().entries()))

    def after(*arguments):
        site.run("learn", *arguments, input=REPORTED.encode())
        (row,) = site.replay("-", input=letter("cy", "203.0.113.9", 3, 99).encode())
        return row["count"], row["spam"]

    assert [after("--spam"), after("--ham"), after("--undo")] == [(11, True), (11, False), (1, False)]


@pytest.mark.parametrize("kind", STORES)
def test_histories_orders_and_users_reports_of_1_1_still_act_on_proven_mail(site, kind, monkeypatch):
    shutil.unpack_archive(Path(__file__).parent / "e250339/stores.tar.gz", site.folder)
    monkeypatch.chdir(site.folder)
    site.ini.write_text(settings(kind, "reputation"))
    site.store().discard([entry for entry in site.store().entries() if entry.slot.base != "none"])

    def spam(name, score, ip="198.51.100.7", auth="pass"):
        mail = [
            ("Delivered-To", "bo@example.test"),
            *fields(None, f"{name}@example.com", ip, [scanned(score, auth)], DAY),
        ]
        return site.replay("--learn", "-", input=as_bytes(mail))[0]["spam"]

    assert [spam("ann", 7), spam("ann", 7, "192.0.2.1"), spam("ann", 7, auth=None)] == [False, False, True]
    assert all(spam("di", -3) for _ in range(8)) and spam("pest", 0)
    site.run("learn", "--by", "bo@example.test", "--undo", input=JUNKED.encode())
    assert not spam("pest", 0)


@each_release
@pytest.mark.parametrize("kind", STORES)
@pytest.mark.parametrize("auth", [None, "pass"], ids=["unproven", "proven"])
def test_its_report_can_be_undone_after_the_sender_has_written_again(site, release, kind, auth, monkeypatch):
    """Release 1.0 added a report to the sender's history, which their first proven message inherits."""
    shutil.unpack_archive(release / "stores.tar.gz", site.folder)
    monkeypatch.chdir(site.folder)
    site.ini.write_text(settings(kind, "reputation"))
    site.store().discard(list(site.store().entries()))

    def judged(*options):
        mail = fields(None, "cy@example.com", "203.0.113.9", [scanned(3, auth)], DAY)
        (row,) = site.replay(*options, "-", input=as_bytes(mail))
        return row["count"], row["spam"]

    assert [judged("--learn"), judged()] == [(11, True), (12, True)]
    assert "the report is withdrawn" in site.run("learn", "--undo", input=REPORTED.encode()).out
    assert judged() == (2, False)
