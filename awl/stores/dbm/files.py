"""What file stores share: telling formats apart, and making files with the right owner."""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from awl.stores.errors import StoreError

COMPANION = ".awl-milter"
"""Ends the name of the LMDB file beside a list of SpamAssassin's."""
NO_SPACE = "No space left on device"
_LMDB_MAGIC = 0xBEEFC0DE
_BERKELEY_HASH, _BERKELEY_BTREE = 0x061561, 0x053162
_GDBM_MAGICS = {0x13579ACE, 0x13579ACD, 0x13579ACF, 0x13579AD0, 0x13579AD1}


@contextmanager
def explained(path: str, *errors: type[Exception]) -> Iterator[None]:
    """Turn the system's errors, and a driver's, into a StoreError that names the file."""
    try:
        yield
    except OSError as error:
        raise StoreError(f"{error.filename or path}: {error.strerror or error}") from error
    except errors as error:
        cause = str(error.args[-1] if error.args else error).removeprefix(f"{path}: ")
        if is_nearly_full(path) and NO_SPACE not in cause:  # LMDB calls a short write an I/O error
            cause += f" ({NO_SPACE})"
        raise StoreError(f"{path}: {cause}") from error


def is_nearly_full(path: str) -> bool:
    """Whether the file's disk has less than a megabyte free. Some file systems do not say."""
    try:
        disk = os.statvfs(path)
    except OSError:
        return False
    return bool(disk.f_blocks) and (disk.f_bfree if os.geteuid() == 0 else disk.f_bavail) * disk.f_frsize < 1 << 20


def file_format(path: str) -> str | None:
    """lmdb, berkeley, gdbm or sdbm; None if there is no file, or nothing in it."""
    try:
        status = os.stat(path)
    except FileNotFoundError:
        return "sdbm" if os.path.exists(path + ".pag") else None
    if not stat.S_ISREG(status.st_mode):
        raise StoreError(f"{path}: is a {'directory' if os.path.isdir(path) else 'special file'}, not a database")
    with open(path, "rb") as file:
        head = file.read(32)
        if head and not any(head):  # LMDB repeats its head on the second page, so a damaged file is still known
            head = os.pread(file.fileno(), 32, os.sysconf("SC_PAGESIZE")) or head
    if not head:
        return None

    def word(offset: int) -> set[int]:
        return {int.from_bytes(head[offset : offset + 4], order) for order in ("little", "big")}

    if _BERKELEY_HASH in word(12):
        return "berkeley"
    if _LMDB_MAGIC in word(16) | word(12) | word(24):
        return "lmdb"
    if word(0) & _GDBM_MAGICS:
        return "gdbm"
    if head.startswith(b"SQLite format 3"):
        raise StoreError(f"{path}: is an SQLite database, not a DBM file; name it sqlite:///{path}")
    if _BERKELEY_BTREE in word(12):
        raise StoreError(f"{path}: is a Berkeley DB B-tree, not the hash that SpamAssassin writes")
    raise StoreError(f"{path}: not a database (LMDB, Berkeley DB, GDBM or SDBM), or cut short or damaged")


def adopt(descriptor: int, model: str, mode: int = 0o600) -> None:
    """Give a file that we have just made the owner and mode of `model`.

    If that is not there yet it gets `mode`, and under root its folder's owner: so an admin's
    command never leaves a file that the milter cannot open.
    """
    try:
        status = os.stat(model)
        mode = stat.S_IMODE(status.st_mode)
    except FileNotFoundError:
        status = os.stat(os.path.dirname(model) or ".")
        if os.geteuid() != 0:
            os.fchmod(descriptor, mode)
            return
    with suppress(PermissionError):
        os.fchown(descriptor, status.st_uid if os.geteuid() == 0 else -1, status.st_gid)
    os.fchmod(descriptor, mode)


def make_folder(path: str) -> None:
    """With its parents. Under root, each belongs to the owner of the one above."""
    if not os.path.isdir(path):
        parent = os.path.dirname(path)
        make_folder(parent)
        with suppress(FileExistsError):
            os.mkdir(path)
            if os.geteuid() == 0:
                os.chown(path, os.stat(parent).st_uid, os.stat(parent).st_gid, follow_symlinks=False)


def create_like(path: str, model: str, mode: int = 0o600) -> None:
    """Make an empty file that belongs with `model`, unless one is there."""
    if not os.path.lexists(path):
        with scratch_beside(model, mode) as scratch, suppress(FileExistsError):
            os.link(scratch, path)


@contextmanager
def scratch_beside(model: str, mode: int = 0o600) -> Iterator[str]:
    """An empty file that belongs with `model`, and is gone afterwards unless it was renamed."""
    folder, path = os.path.dirname(model), f"{model}.new.{os.urandom(6).hex()}"  # tempfile is slow to load
    try:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600)
    except OSError as error:
        raise OSError(error.errno, f"cannot make a file in this folder: {error.strerror}", folder) from error
    try:
        try:
            adopt(descriptor, model, mode)
        finally:
            os.close(descriptor)
        yield path
    finally:
        with suppress(FileNotFoundError):
            os.unlink(path)


def sync(path: str) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def install(scratch: str, path: str) -> None:
    """Put a finished file in place, so that a power cut leaves either it or the old one."""
    sync(scratch)
    os.replace(scratch, path)
    sync(os.path.dirname(path))
