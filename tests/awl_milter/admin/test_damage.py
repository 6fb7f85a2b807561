"""LMDB files with zeroed pages."""

import mmap
import random
import re
import shlex
import subprocess
import time
from contextlib import closing

import pytest

from awl.history import SITE, Entry, EntrySlot
from awl.stores import StoreOptions, open_store
from tests.support.mail import fields
from tests.support.process import BIN, wait_for

PAGE = mmap.PAGESIZE
SENDERS = [EntrySlot(SITE, "ann@example.com", "198.51")] + [
    EntrySlot(SITE, f"sender{n}@example.com", "198.51") for n in range(600)
]


def fill(site, kind="lmdb"):
    """Returns the list's LMDB file."""
    site.configure(store={"format": kind})
    with closing(open_store(StoreOptions(str(site.folder / "list"), format=kind), create=True)) as store:
        for part in range(3):
            store.merge([Entry(slot, 3, 3.0, time.time()) for slot in SENDERS[part::3]])
    return site.folder / ("list" if kind == "lmdb" else "list.awl-milter")


def zero(path, start, size=PAGE):
    with path.open("r+b") as file:
        file.seek(start)
        file.write(bytes(size))


def zero_pages_with(path, text):
    for page in {found.start() // PAGE for found in re.finditer(text, path.read_bytes())}:
        zero(path, page * PAGE)


def entries(path):
    with closing(open_store(StoreOptions(str(path)))) as store:
        return sorted(store.entries())


@pytest.mark.parametrize("kind", ["lmdb", "berkeley"])
@pytest.mark.parametrize("while_serving", [False, True])
def test_mail_passes_and_the_advice_restores_the_list(site, kind, while_serving):
    path = fill(site, kind)
    site.run("copy", "list", "backup")
    milter = site.start() if while_serving else None
    zero_pages_with(path, b"ann@example.com")
    milter = milter or site.start()
    assert [site.send(fields())["skipped"] for _ in range(3)] == ["store-error"] * 3
    milter.wait_for_log("damaged. Move it aside")
    said = site.run("check", status=1).out
    assert f"{path}: the LMDB file is cut short or damaged" in said and "this user can write" not in said
    for target in ("new", "backup"):
        assert "damaged" in site.run("copy", "list", target, status=1).err
    assert not list(site.folder.glob("new*"))

    move, restore = re.search(r"\((mv .*?)\).*\(awl-milter (.*?)\)", said).groups()
    subprocess.run(shlex.split(move), check=True)
    site.run(*shlex.split(restore.replace("BACKUP", "backup")))
    assert len(entries(site.folder / "list")) == len(SENDERS)
    wait_for(lambda: site.send(fields()).get("count") == "3", "the restored history")


def test_copy_and_compaction_see_records_zeroed_inside_a_page(site):
    path = fill(site)
    for found in re.finditer(b"sender300@", path.read_bytes()):
        zero(path, found.start() - 8, 18)
    for command in (["copy", "list", "new"], ["expire", "--days", "90", "--compact"]):
        assert "damaged" in site.run(*command, status=1).err
    assert "damaged" in site.run("check", status=1).out


@pytest.mark.parametrize("seed", range(6))
def test_no_command_dies_of_zeroed_pages(site, seed):
    path = fill(site, "berkeley" if seed % 3 == 2 else "lmdb")
    whole = entries(site.folder / "list")
    pages = range(path.stat().st_size // PAGE)
    for page in [seed] if seed < 2 else random.Random(seed).sample(pages, seed - 1):
        zero(path, page * PAGE)
    for command in ("copy list new", "list orders", "stats", "check", "forget sender7@example.com", "expire --days 90"):
        name, *arguments = command.split()
        done = subprocess.run(
            [BIN / "awl-milter", name, "--config", site.ini, *arguments],
            cwd=site.folder,
            capture_output=True,
            text=True,
            check=False,
        )
        assert done.returncode in (0, 1), (command, done.stderr)
        assert not done.returncode or name == "check" or "Move it aside" in done.stderr
        if name == "copy":
            assert not (site.folder / "new").exists() if done.returncode else entries(site.folder / "new") == whole
