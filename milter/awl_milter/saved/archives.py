"""Opens a tar or zip file as a tree of folders, so that it is searched as the disk is."""

import errno
import io
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from typing import IO

from awl_milter.saved.packing import (
    BLOCK,
    COST_OF_LINE,
    COST_OF_MEMBER,
    EARNED_BY_BYTE,
    Allowance,
    Rejoined,
    as_os_error,
    blocks_of,
    stream_of,
)

_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_LONGEST_TAR_HEADER = 1 << 20
_LONGEST_ZIP_DIRECTORY = 16 << 20
_LONGEST_ZIP_COPY = 2 << 30
_LONGEST_NAME = 4096
_MOST_LINKS = 40  # in one path, as in Linux


class Archive:
    """An archive's members, as the tree that unpacking it at `path` would make. No link leads out of it."""

    def __init__(self, path: str, allowance: Allowance) -> None:
        self._path, self._allowance = path, allowance
        self._folders: dict[str, set[str]] = {"/": set()}
        self._files: dict[str, Callable[[], IO[bytes]]] = {}
        self._links: dict[str, str] = {}
        self._opened: set[object] = set()

    def add(self, name: str, content: Callable[[], IO[bytes]] | None = None, link: str | None = None) -> None:
        """Add a file, a symbolic link, or else a folder. It replaces an earlier member of that name."""
        if max(len(name), len(link or "")) > _LONGEST_NAME:
            raise OSError("it is damaged: a name in it is too long")
        self._allowance.spend(COST_OF_MEMBER)
        entry_path = _rooted(name)
        self._links.pop(entry_path, None)
        self._files.pop(entry_path, None)
        if link is not None:
            self._links[entry_path] = link
        elif content is not None:
            self._files[entry_path] = content
        else:
            self._folders.setdefault(entry_path, set())
        while entry_path != "/":
            entry_path, name = os.path.split(entry_path)
            is_known = entry_path in self._folders
            self._folders.setdefault(entry_path, set()).add(name)
            if is_known:
                break
            self._allowance.spend(COST_OF_MEMBER)

    def add_hard_link(self, name: str, target: str) -> None:
        self.add(name, self._files.get(_rooted(target), _nowhere), self._links.get(_rooted(target)))

    def entries(self, path: str) -> dict[str, bool]:
        entry_path = self._followed(path.removeprefix(self._path))
        return {
            name: self._followed(f"{entry_path}/{name}") in self._folders for name in self._folders.get(entry_path, ())
        }

    def real(self, path: str) -> str:
        return self._path + self._followed(path.removeprefix(self._path)).rstrip("/")

    def open(self, path: str) -> IO[bytes]:
        """A file is paid for when it is unpacked, and again each time that a link has it read again."""
        content = self._files.get(self._followed(path.removeprefix(self._path)), _nowhere)
        byte_cost = int(content in self._opened)
        self._opened.add(content)
        return stream_of(self._allowance.charging(content().read, byte_cost))

    def _followed(self, name: str) -> str:
        """The member that a name leads to, or "" if it leads outside or round in a circle."""
        entry_path, ahead, links = "", name.split("/")[::-1], 0
        while ahead:
            step = ahead.pop()
            self._allowance.spend(COST_OF_LINE // 4 + len(entry_path) // 8)
            if step == "..":
                if not entry_path:
                    return ""
                entry_path = entry_path.rpartition("/")[0]
            elif (target := self._links.get(f"{entry_path}/{step}")) is not None:
                if target.startswith("/") or (links := links + 1) > _MOST_LINKS:
                    return ""
                ahead += target.split("/")[::-1]
            elif step not in ("", "."):
                entry_path += f"/{step}"
        return entry_path or "/"


def _rooted(name: str) -> str:
    return os.path.normpath("/" + name.lstrip("/"))


def _nowhere() -> IO[bytes]:
    raise OSError(errno.ENOENT, "it is a link to something that is not in the archive")


def is_archive(start: bytes) -> bool:
    return start.startswith(_ZIP) or (start[257:263] in (b"ustar\0", b"ustar ") and b"\0" in start[:108])


@contextmanager
def opened_archive(
    path: str, start: bytes, stream: IO[bytes], file: IO[bytes], allowance: Allowance
) -> Iterator[Archive]:
    """All the names are needed before any member is read, so what is not a plain file is copied to a temporary one.

    A damaged archive gives the members before the damage, and then its error.
    """
    from tempfile import TemporaryFile

    archive, damage = Archive(path, allowance), None
    with ExitStack() as stack:
        plain = file if _is_on_disk(file, start) else None
        scratch = cache(lambda: stack.enter_context(TemporaryFile()))
        try:
            with as_os_error():
                (_list_zip if start.startswith(_ZIP) else _list_tar)(archive, stream, plain, scratch, allowance)
        except OSError as error:
            damage = error
        yield archive
    if damage:
        raise damage


def _list_zip(
    archive: Archive, stream: IO[bytes], file: IO[bytes] | None, scratch: Callable[[], IO[bytes]], allowance: Allowance
) -> None:
    import zipfile

    if file is None:
        file = scratch()
        file.writelines(blocks_of(stream, 0, _LONGEST_ZIP_COPY))
        file.flush()
        if stream.read(1):
            raise OSError("it is too large for a zip file that is piped or packed; save it as a file of its own")
    else:
        allowance.spend(-EARNED_BY_BYTE * os.fstat(file.fileno()).st_size)
    zipped = zipfile.ZipFile(_ZipSource(io.FileIO(file.fileno(), closefd=False)))

    def opened(info: zipfile.ZipInfo) -> IO[bytes]:
        if info.flag_bits & 1:
            raise OSError("it needs a password; unpack it with: unzip FILE")
        if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # zipfile bounds no other
            raise OSError("it is zipped by a method other than deflate; unpack it with: 7z x FILE")
        allowance.spend(info.compress_size + info.file_size)
        with as_os_error():
            return zipped.open(info)

    for info in zipped.infolist():
        if stat.S_ISLNK(info.external_attr >> 16):
            archive.add(info.filename, link=os.fsdecode(opened(info).read(_LONGEST_NAME + 1)))
        else:
            archive.add(info.filename, None if info.is_dir() else partial(opened, info))


class _ZipSource(io.BufferedReader):
    """zipfile takes an archive's whole directory into memory, in one read."""

    def read(self, size: int | None = -1, /) -> bytes:
        if size is not None and size > _LONGEST_ZIP_DIRECTORY:
            raise OSError("it lists too many files; unpack it with: unzip FILE")
        return super().read(size)


def _is_on_disk(file: IO[bytes], start: bytes) -> bool:
    try:
        return os.pread(file.fileno(), len(start), 0) == start
    except (OSError, AttributeError):
        return False


def _list_tar(
    archive: Archive, stream: IO[bytes], file: IO[bytes] | None, scratch: Callable[[], IO[bytes]], allowance: Allowance
) -> None:
    import tarfile

    position = next_header = 0

    def read(size: int) -> bytes:
        nonlocal position
        if position > next_header + _LONGEST_TAR_HEADER:  # tarfile would take one of any length into memory
            raise OSError("it is damaged: a tar header is too long")
        position += len(data := stream.read(size))
        return data

    with tarfile.open(fileobj=Rejoined(b"", read), mode="r|") as tar:
        while info := tar.next():
            next_header = tar.offset
            tar.members.clear()  # type: ignore[attr-defined]  # it would remember every one
            tar.pax_headers = {}
            if info.islnk():
                archive.add_hard_link(info.name, info.linkname)
            elif info.isdir() or info.issym():
                archive.add(info.name, link=info.linkname if info.issym() else None)
            elif info.isfile() and file and not info.issparse():
                archive.add(info.name, partial(_slice, file, info.offset_data, info.size))
            elif info.isfile() and (content := tar.extractfile(info)):
                allowance.spend(info.size if info.issparse() else 0)  # its holes come from no stream
                archive.add(info.name, partial(_slice, scratch(), scratch().tell(), info.size))
                scratch().writelines(blocks_of(content, 0, info.size))
        # tarfile takes a missing or broken header for the end, where there are only zeros.
        if position < next_header + tarfile.BLOCKSIZE or any(tar.fileobj.read(BLOCK)):
            raise OSError("it is damaged or cut short: a tar header is missing")


def _slice(file: IO[bytes], offset: int, length: int) -> IO[bytes]:
    end = offset + length

    def read(size: int) -> bytes:
        nonlocal offset
        file.flush()
        data = os.pread(file.fileno(), min(size, end - offset), offset)
        if not data and offset < end:
            raise OSError("it is cut short")
        offset += len(data)
        return data

    return stream_of(read)
