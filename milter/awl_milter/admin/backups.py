"""Opens the target of a copy, so that a backup is whole or is not there.

A file is written under another name, and takes its own only when it is complete. An older backup is first
duplicated, with its writers held off, so a failure leaves it as it was. An SQLite file that is there gets one
transaction. A server, and the file that the milter uses, must be written in place while mail goes on.

Whatever is being filled or replaced is marked as unfinished until the copy ends.
"""

import glob
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace

from awl.records import Record, RecordKey
from awl.stores.base import Store
from awl.stores.dbm.files import explained, file_format, install, make_folder, scratch_beside
from awl.stores.dbm.lmdb_file import install_lmdb
from awl.stores.dbm.spamassassin import COMPANION
from awl.stores.errors import StoreError
from awl.stores.location import StoreOptions, locate
from awl_milter.admin.lists import open_for_command

UNFINISHED = RecordKey("", "!site", "unfinished-copy")


@contextmanager
def open_target(goal: StoreOptions, is_live: bool) -> Iterator[Store]:
    location = locate(goal)
    path = os.path.realpath(location.database)
    is_there = os.path.exists(path) and os.path.getsize(path) > 0
    with explained(path):
        is_dbm = location.kind == "file" and file_format(path) in (None, "lmdb", "berkeley")
        if (is_dbm or (location.kind == "sqlite" and not is_there)) and not (is_live and is_there):
            with _beside(goal, path, is_there) as scratch, closing(open_for_command(scratch, create=True)) as store:
                yield store
            return
    with closing(open_for_command(goal, create=True)) as store, ExitStack() as stack:
        if location.kind == "sqlite" and not is_live:
            stack.enter_context(store.batch())
        yield store


@contextmanager
def _beside(goal: StoreOptions, path: str, is_there: bool) -> Iterator[StoreOptions]:
    """The options of a scratch store, which takes the place of `path` if all goes well."""
    is_sqlite = locate(goal).kind == "sqlite"
    make_folder(os.path.dirname(path))
    with ExitStack() as stack:
        scratch = stack.enter_context(scratch_beside(path, goal.file_mode))
        stack.callback(_remove_side_files, scratch)
        if is_there:
            stack.enter_context(stack.enter_context(closing(open_for_command(goal))).batch())
            shutil.copyfile(path, scratch)
            if os.path.exists(path + COMPANION):
                with scratch_beside(path) as companion:
                    os.rename(shutil.copyfile(path + COMPANION, companion), scratch + COMPANION)
        try:
            yield replace(goal, url=f"sqlite:///{scratch}" if is_sqlite else scratch)
        except StoreError as error:
            raise StoreError(f"{str(error).replace(scratch, path)}. {path} is as it was") from None
        if os.path.exists(scratch + COMPANION):
            install_lmdb(scratch + COMPANION, path + COMPANION)
        (install if is_sqlite or file_format(scratch) == "berkeley" else install_lmdb)(scratch, path)


def _remove_side_files(path: str) -> None:
    for name in glob.glob(glob.escape(path) + "?*"):
        os.unlink(name)


def is_unfinished(store: Store) -> bool:
    return bool(store.find_records([UNFINISHED]))


def mark_unfinished(store: Store) -> None:
    with suppress(StoreError):  # SpamAssassin's login can take entries, but no record
        store.merge([Record(UNFINISHED, 1.0, 0.0, time.time())])


def mark_finished(store: Store) -> None:
    store.discard(list(store.find_records([UNFINISHED]).values()), if_unchanged=False)
