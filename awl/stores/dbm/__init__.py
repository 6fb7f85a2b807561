"""Lists in a DBM file. An existing file's format is recognised from its content."""

import os

from awl.stores.base import Store
from awl.stores.dbm.files import COMPANION, explained, file_format, make_folder
from awl.stores.errors import MissingStoreError
from awl.stores.location import StoreOptions, locate


def verify_lmdb(options: StoreOptions) -> None:
    """Look at every record in the store's LMDB file, if it has one. Raises DamagedStoreError."""
    location = locate(options)
    for path in (location.database, location.database + COMPANION) if location.kind == "file" else ():
        with explained(path):
            if file_format(path) != "lmdb":
                continue
        from awl.stores.dbm.lmdb_file import LmdbFile

        file = LmdbFile.acquire(path)
        try:
            file.verify()
        finally:
            file.release()


def open_dbm(path: str, options: StoreOptions, create: bool) -> Store:
    path = os.path.abspath(path)
    if path.endswith((".pag", ".dir")) and all(os.path.exists(path[:-4] + end) for end in (".pag", ".dir")):
        path = path[:-4]
    with explained(path):
        found = file_format(path)
        if found is None:
            if not create:
                cause = "the file is empty" if os.path.exists(path) else "no such file"
                raise MissingStoreError(f"{path}: {cause}")
            make_folder(os.path.dirname(path))
        if (found or options.format) == "lmdb":
            from awl.stores.dbm.lmdb_store import LmdbStore

            return LmdbStore(path, options.file_mode)
        from awl.stores.dbm.spamassassin import SpamAssassinStore

        return SpamAssassinStore(path, found or "berkeley", options)
