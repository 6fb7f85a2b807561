"""Reads files as text that keeps every byte, and replaces them in one step."""

import os
import stat
from contextlib import suppress

from awl.stores.dbm.files import install, sync


def read(path: str) -> str | None:
    try:
        with open(path, "rb") as file:
            return file.read().decode("utf-8", "surrogateescape")
    except FileNotFoundError:
        return None


def write(path: str, text: str | None, mode: int = 0o644) -> None:
    """None removes the file. One that is there keeps its owner, mode and ACL, and a link to it stays a link."""
    path = os.path.realpath(path)
    tidy(path)
    if text is None:
        for name in (path, path.replace(".sieve", ".svbin")):  # a script's compiled form goes with it
            with suppress(FileNotFoundError):
                os.unlink(name)
        with suppress(FileNotFoundError):
            sync(os.path.dirname(path))
        return
    try:
        _fill(_draft(path), text, path, mode)
        install(_draft(path), path)
    finally:
        tidy(path)


def tidy(path: str) -> None:
    """Removes what an interrupted `write` left."""
    if os.path.lexists(draft := _draft(os.path.realpath(path))):
        os.unlink(draft)


def missing_folders(path: str) -> list[str]:
    """Those that must be made for this file, the outermost first."""
    folder = os.path.dirname(os.path.realpath(path))
    return [] if os.path.isdir(folder) else [*missing_folders(folder), folder]


def can_write(path: str) -> bool:
    folder = os.path.dirname([*missing_folders(path), os.path.realpath(path)][0])
    is_ours = not os.path.exists(path) or os.geteuid() in (0, os.stat(path).st_uid)
    return is_ours and os.access(folder, os.W_OK | os.X_OK)


def _draft(path: str) -> str:
    """No server includes a file with such a name."""
    return os.path.join(os.path.dirname(path), f".{os.path.basename(path)}.awl-milter-new")


def _fill(draft: str, text: str, model: str, mode: int) -> None:
    with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(text.encode("utf-8", "surrogateescape"))
        file.flush()
        if os.path.exists(model):
            old = os.stat(model)
            mode = stat.S_IMODE(old.st_mode)
            os.fchown(file.fileno(), old.st_uid, old.st_gid)
            with suppress(OSError, AttributeError):  # not every system has them
                for name in os.listxattr(model):
                    os.setxattr(file.fileno(), name, os.getxattr(model, name))
        os.fchmod(file.fileno(), mode)
