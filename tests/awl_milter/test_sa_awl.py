import os
import subprocess

import lmdb
import pytest

from awl.history import SITE, Entry, EntrySlot
from awl.stores.dbm.berkeley import BerkeleyFile
from tests.support.process import BIN
from tests.support.stores import observe

PAIRS = {
    b"good|ip=1": b"3",
    b"good|ip=1|totscore": b"-4.5",
    b"zero|ip=1": b"0",
    b"minus|ip=1": b"-2",
    b"nan|ip=1": b"1",
    b"half|ip=1": b"1",
    b"zero|ip=1|totscore": b"1",
    b"minus|ip=1|totscore": b"1",
    b"nan|ip=1|totscore": b"NaN",
    b"other|ip=1|totscore": b"1",
}


@pytest.mark.parametrize("kind", ["lmdb", "berkeley"])
def test_damaged_entries_are_reported_and_passed_over(site, kind):
    path = str(site.folder / "list")
    if kind == "berkeley":
        BerkeleyFile.write_new(path, 0o600, PAIRS.items())
    else:
        with lmdb.open(path, subdir=False) as env, env.begin(write=True) as transaction:
            transaction.cursor().putmulti(PAIRS.items())
    for flags, out in ((["--clean"], ""), ([], "    -1.5        (-4.5/3)  --  good|ip=1\n")):
        done = site.run(*flags, path, program="sa-awl")
        assert done.out == out
        assert sorted(line.split("entry ")[1].split("|")[0] for line in done.err.splitlines()) == [
            "half",
            "minus",
            "nan",
            "other",
            "zero",
        ]
    assert [observe(site.store(), EntrySlot(SITE, "nan", "1"), 2) for _ in "12"] == [(0, 0), (1, 2)]


def test_the_default_files(site):
    home = {"env": {"HOME": str(site.folder)}, "program": "sa-awl"}
    assert ".spamassassin/auto-welcomelist: no such file" in site.run(status=1, **home).err
    for name in ("auto-whitelist", "auto-welcomelist"):
        site.configure(store={"url": site.folder / ".spamassassin" / name}).run("block", f"{name}@example.com")
        assert f"{name}@example.com" in site.run(**home).out


@pytest.mark.parametrize(("flags", "left"), [([], 5000), (["--clean"], 0)])
def test_a_closed_pipe_is_quiet_and_does_not_stop_a_cleaning(site, flags, left):
    site.store().merge([Entry(EntrySlot(SITE, f"{n}@example.com", "1"), 1, 1) for n in range(5000)])
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([BIN / "sa-awl", *flags, site.folder / "list"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr, len(site.entries())) == (0, b"", left)
