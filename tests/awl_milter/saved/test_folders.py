import shutil

import pytest

from tests.support.mail import as_bytes, fields, mbox


def scores(site, *arguments):
    return [row["score"] for row in site.replay(*arguments)]


def test_thunderbirds_deleted_mail_indexes_and_empty_folders_are_passed_over(site):
    moved, mark = fields(2, "eve@example.org"), "X-Mozilla-Status"
    site.write("tb/Inbox", mbox([(mark, "0001"), *fields(1)], [(mark, "0009"), *moved], [*fields(3), (mark, "0008")]))
    site.write("tb/subscriptions", mbox(fields(4)))
    for name, content in {"Inbox.msf": b"// <!-- mork", "Trash": b"", "Trash.msf": b"//", "popstate.dat": b"#"}.items():
        site.write(f"tb/{name}", content)
    (site.folder / "tb/Inbox.sbd").mkdir()
    assert scores(site, "tb") == scores(site, *sorted(site.folder.glob("tb/*"))) == [1, 3, 4]
    site.run("learn", "--spam", input=as_bytes(moved))
    assert site.run("learn", "--ham", "tb").err == ""
    assert site.entries()["eve@example.org|ip=198.51"] == (1, 100)


@pytest.fixture
def maildir(site):
    for score, name in enumerate(["cur/1", ".Archive/cur/2", ".Junk/new/3", ".Junk.Old/cur/4"], 1):
        site.write(f"Maildir/{name}", fields(score))
    site.write("Maildir/dovecot.index.log", b"\1\2")
    (site.folder / "Maildir/.Empty/cur").mkdir(parents=True)


@pytest.mark.parametrize("form", [None, "zip", "gztar"])
def test_subfolders_are_named_or_read(site, maildir, form):
    path = shutil.make_archive(site.folder / "packed", form, site.folder / "Maildir") if form else "Maildir"
    done = site.run("learn", "--ham", path)
    assert done.err.endswith("left out 3 subfolders (see --subfolders): .Archive, .Junk, .Junk.Old\n")
    assert done.out.count("\n") == done.err.count("\n") == 1
    assert site.run("learn", "--ham", "--subfolders", path).out.count("\n") == 4
    site.write("labels", b"ham\n" * 4)
    assert sorted(scores(site, "--subfolders", "--labels", "labels", path)) == [1, 2, 3, 4]


def test_the_spam_folder_is_not_also_ham(site, maildir):
    done = site.run("replay", "--subfolders", "--ham", "Maildir", "--spam", "Maildir/.Junk")
    assert "on 4 messages:\n  before: 2 (0 false positives, 2 false negatives)" in done.out


@pytest.mark.parametrize("command", [["replay"], ["learn", "--spam"]])
def test_reading_no_message_fails(site, maildir, command):
    site.write("deleted", mbox([("X-Mozilla-Status", "0008"), *fields()]))
    for path in ("Maildir/.Empty", "deleted", "Maildir/dovecot.index.log"):
        assert site.run(*command, path, status=1).err.endswith(f"{path}: there is no message to read\n")
