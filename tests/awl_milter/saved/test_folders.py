import gzip
import os
import random
import shutil
import stat
import tarfile
import zipfile

import pytest

from awl_milter.saved.files import MailReader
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


def pack(folder, form, chance):
    """Packs what is in the folder, in any order."""
    paths = sorted(os.path.join(top, name) for top, folders, files in os.walk(folder) for name in folders + files)
    chance.shuffle(paths)
    packed = f"{folder}.{form}"
    with zipfile.ZipFile(packed, "w") if form == "zip" else tarfile.open(packed, f"w:{form}") as archive:
        for path in paths:
            name = os.path.relpath(path, folder)
            if form != "zip":
                archive.add(path, chance.choice(["", "./"]) + name, recursive=False)
            elif os.path.islink(path):
                (info := zipfile.ZipInfo(name)).external_attr = stat.S_IFLNK << 16
                archive.writestr(info, os.readlink(path))
            else:
                archive.write(path, name)
    return packed


def read(path, subfolders=False):
    """The messages' places and scores, the places complained of, and the number of failures."""
    complaints = []
    reader = MailReader(complaints.append, subfolders=subfolders)
    found = [(m.source.removeprefix(str(path)), m.headers.first("x-spam-score")) for m in reader.read([str(path)])]
    return found, [line.removeprefix(str(path)).partition(": ")[0] for line in complaints], reader.failures


FOLDERS = [
    "cur",
    "cur",
    "new",
    "tmp",
    "Junk",
    ".Junk",
    ".Junk.Old",
    ".maildir",
    ".git",
    "a",
    "a b",
    "sieve",
    "__MACOSX",
]
FILES = ["1", "9.", "10.", "a.eml", "a-z", ".hidden", "Inbox.msf", "cyrus.index", "x.sieve", "prefs.js", "\u00e9"]


@pytest.mark.parametrize("seed", range(10))
def test_an_archive_reads_as_its_folder(tmp_path, seed):
    chance, messages = random.Random(seed), 0
    for number in range(20):
        (root := tmp_path / str(number)).mkdir()
        folders, files = [root], []
        for score in range(chance.randrange(60)):
            kind = chance.choice(["folder"] * 4 + ["file"] * 6 + ["hard", "soft", "soft folder"])
            path = chance.choice(folders) / chance.choice(FOLDERS if "folder" in kind else FILES)
            if os.path.lexists(path):
                continue
            if kind == "folder":
                path.mkdir()
                folders.append(path)
            elif kind == "file" or not files:
                mail = as_bytes(fields(score))
                path.write_bytes(
                    chance.choice([mail, mail, gzip.compress(mail), mbox(fields(score), fields()), b"", b"?"])
                )
                files.append(path)
            elif kind == "hard":
                os.link(chance.choice(files), path)
            else:
                targets = folders if "folder" in kind else [*files, root / "missing", path]
                path.symlink_to(os.path.relpath(chance.choice(targets), path.parent))
        for packed in [pack(root, form, chance) for form in ("", "gz", "zip")]:
            for subfolders in (False, True):
                expected = read(root, subfolders)
                assert read(packed, subfolders) == expected, packed
                messages += len(expected[0])
    assert messages > 100


LAYOUTS = {
    "LAYOUT=fs": (["M/cur/1", "M/Junk/cur/spam"], [], 1),
    "maildir": ([".maildir/cur/1", ".maildir/.Junk/cur/spam"], [], 1),
    "thunderbird": ([".thunderbird/p/Mail/1"], [".thunderbird/profiles.ini", ".thunderbird/p/logins.txt"], 0),
    "takeout": (["Takeout/Mail/1"], ["Takeout/archive_browser.html", "Takeout/Mail/User Settings/Filters.json"], 0),
    "cyrus": (["bo/1."], ["bo/cyrus.header", "bo/cyrus.index", "bo/cyrus.cache"], 0),
    "sieve": (["M/cur/1"], ["M/sieve/filter", "sieve/a.sieve", "sieve/a.svbin"], 0),
}


@pytest.mark.parametrize("form", [None, "gz", "zip"])
@pytest.mark.parametrize(("mail", "side", "left_out"), LAYOUTS.values(), ids=LAYOUTS)
def test_each_programs_layout_gives_its_mail_and_no_error(site, form, mail, side, left_out):
    for name in mail + side:
        site.write(f"top/{name}", fields() if name in mail else b"{}")
    top = site.folder / "top"
    found, complaints, failures = read(pack(top, form, random.Random(1)) if form else top)
    assert (found, len(complaints), failures) == ([(f"/{mail[0]}", "1.0")], left_out, 0)


def test_links_are_followed_but_never_out_of_an_archive(site):
    top = site.write("top/a", fields(1)).parent
    os.link(top / "a", top / "b")
    (top / "c").symlink_to(site.write("elsewhere/1", fields(2)).parent)
    (top / "d").symlink_to("../elsewhere/1")
    (top / "up").symlink_to(".")
    assert read(top) == ([("/a", "1"), ("/b", "1"), ("/c/1", "2"), ("/d", "2")], [], 0)
    assert read(pack(top, "", random.Random(1))) == ([("/a", "1"), ("/b", "1")], ["/c", "/d"], 2)


@pytest.mark.parametrize("form", [None, "zip"])
def test_mh_files_are_read_by_number_and_no_other_name_moves(site, form):
    names = ["mh/1", "mh/1.eml", "mh/2", "mh/10.eml", "mh/10", "mh/11", "mh/2.eml", "years/10/a", "years/9/a"]
    for score, name in enumerate(names, 1):
        site.write(f"mail/{name}", fields(score))
    site.write("mail/mh/.mh_sequences", b"unseen: 1-2\n")
    path = shutil.make_archive(site.folder / "packed", form, site.folder / "mail") if form else "mail"
    assert scores(site, path) == list(range(1, 10))


@pytest.mark.parametrize("form", [None, "zip"])
def test_windows_thumbnails_are_passed_over_but_an_outlook_message_is_named(site, form):
    site.write("mail/a.eml", fields(1))
    for name in ("Thumbs.db", "thumbs.db", "THUMBS.DB", "ehthumbs_vista.db", "old\\Thumbs.db", "b.msg"):
        site.write(f"mail/{name}", b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(600))
    path = shutil.make_archive(site.folder / "packed", form, site.folder / "mail") if form else "mail"
    (complaint,) = site.run("learn", "--ham", path, status=1).err.splitlines()
    assert "b.msg: it is an Outlook .msg" in complaint
