"""Undoes what is around saved mail: compression, archives and Apple's framing.

A form is known by its first bytes, and its module is loaded only then. Nothing is held in memory whole.
Whatever is wrong with a file comes out as OSError.
"""

import errno
import io
import os
import re
import stat
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from types import ModuleType
from typing import IO, Any

from awl.stores.errors import how_to_install, import_either

_COMPRESSED = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](?:1AY&SY|\x17rE8P)",
    "lzma": rb"\xfd7zXZ\0|\x5d\0\0",
    "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd": rb"\x28\xb5\x2f\xfd|[P-_]\*M\x18",
    "lz4.frame": rb"\x04\x22\x4d\x18",
}
_DOVECOT_LZ4 = b"Dovecot-LZ4\x0d\x2a\x9b\xc5"
_LARGEST_CHUNK = 1 << 20  # as in Dovecot
_HEADER = re.compile(rb"From |[A-Za-z-]+:")
_EMLX = re.compile(rb"(\d{1,10}) *\n(?=[!-9;-~]+:|From )")
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1": "an Outlook .msg or another Office file; make an .eml with: msgconvert FILE",
    rb"!BDN....S[MO]": "an Outlook .pst or .ost file; make a folder of mboxes with: readpst -r -o FOLDER FILE",
    rb"2 M1e C": "Dovecot's dbox; make a Maildir with: doveadm backup -u USER maildir:FOLDER",
    rb"7z\xbc\xaf\x27\x1c|Rar!\x1a\x07": "a 7z or RAR archive; unpack it with: 7z x FILE",
    rb"\x1f\x9d": "packed by compress; unpack it with: gzip -d FILE",
    rb"LZIP\x01": "packed by lzip; unpack it with: lzip -d FILE",
    rb"\x89LZO\0": "packed by lzop; unpack it with: lzop -d FILE",
    rb"\x02\x21\x4c\x18": "in lz4's legacy format; unpack it with: lz4 -d FILE",
    rb"\x01{4}\r?\n": "an MMDF mailbox; save its messages as an mbox or a Maildir, as mutt can",
    rb"BABYL OPTIONS:": "a Babyl mailbox; make an mbox with Emacs's unrmail",
}
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_MOST_LAYERS = 4
_START, _BLOCK = 4096, 1 << 16
_MOST_XZ_MEMORY = 128 << 20  # twice what xz -9 needs, and zstd's own limit
_LONGEST_TAR_HEADER = 1 << 20
_LONGEST_ZIP_DIRECTORY = 16 << 20
_LONGEST_ZIP_COPY = 2 << 30
_LONGEST_NAME = 4096
_MOST_LINKS = 40  # in one path, as in Linux

# A small file can unpack to hours of work, so each file on disk has an allowance. It is counted in bytes of
# text, and work that is slower than reading a byte costs more. Real mail earns far more than it costs.
_FIRST_ALLOWANCE = 200 << 20
_EARNED_BY_BYTE, _EARNED_BY_MESSAGE = 500, 100_000
_COST_OF_COMPRESSED_BYTE, _COST_OF_LINE, _COST_OF_MEMBER = 100, 400, 10_000

_Read = Callable[[int], bytes]


class Excessive(Exception):
    """The reading is given up. It is no OSError, since that would let the next member of an archive be read."""


class Allowance:
    """What one file may still unpack to, with all that is inside it."""

    def __init__(self) -> None:
        self._left = _FIRST_ALLOWANCE

    def spend(self, cost: int) -> None:
        self._left -= cost
        if self._left < 0:
            raise Excessive("it unpacks to far more than the mail in it; if it is sound, unpack it first")

    def found_message(self) -> None:
        self._left += _EARNED_BY_MESSAGE

    def earning(self, read: _Read) -> _Read:
        return self.charging(read, -_EARNED_BY_BYTE)

    def as_text(self, start: bytes, stream: IO[bytes]) -> IO[bytes]:
        """What `unpacked` gave, with its lines charged for."""
        read = self.charging(stream.read, 0, _COST_OF_LINE)
        return _stream(read) if len(start) == _START else io.BytesIO(read(_START))

    def charging(self, read: _Read, byte_cost: int = 1, line_cost: int = 0) -> _Read:
        def charged(size: int) -> bytes:
            data = read(size)
            lines = max(data.count(b"\n"), data.count(b"\r")) if line_cost else 0
            self.spend(len(data) * byte_cost + lines * line_cost)
            return data

        return charged


def unpacked(read: _Read, allowance: Allowance | None) -> tuple[bytes, IO[bytes]]:
    """The first bytes of what a file holds, and a stream of all of it. Without an allowance, compression is refused."""
    for _ in range(_MOST_LAYERS):
        start = _checked(read, _START)
        stream: IO[bytes] = _stream(read, start) if len(start) == _START else io.BytesIO(start)
        if _HEADER.match(start):  # as nearly all mail does
            return start, stream
        module = next((name for name, magic in _COMPRESSED.items() if re.match(magic, start)), None)
        if module or start.startswith(_DOVECOT_LZ4):
            if allowance is None:
                raise OSError("it is compressed, and nothing in a message or a report is unpacked")
            stream = _stream(allowance.charging(stream.read, _COST_OF_COMPRESSED_BYTE))
            read = allowance.charging(_decompressed(stream, module))
        elif length := _EMLX.match(start):
            read = _joined(_blocks(stream, length.end(), int(length[1])))
        elif form := next((form for magic, form in _FOREIGN.items() if re.match(magic, start, re.DOTALL)), None):
            raise OSError(f"it is {form}")
        else:
            return start, stream
    raise OSError("it is compressed too many times over")


def _decompressed(stream: IO[bytes], module: str | None) -> _Read:
    if module is None:
        return _joined(_dovecot_chunks(stream, _load("lz4.block")))
    library = _load(module)
    own_reader = {"lzma": _xz_blocks, "zstandard": _zstandard_blocks}.get(library.__name__)
    return _joined(own_reader(stream, library)) if own_reader else library.open(stream).read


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
        self._allowance.spend(_COST_OF_MEMBER)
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
            self._allowance.spend(_COST_OF_MEMBER)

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
        return _stream(self._allowance.charging(content().read, byte_cost))

    def _followed(self, name: str) -> str:
        """The member that a name leads to, or "" if it leads outside or round in a circle."""
        entry_path, ahead, links = "", name.split("/")[::-1], 0
        while ahead:
            step = ahead.pop()
            self._allowance.spend(_COST_OF_LINE // 4 + len(entry_path) // 8)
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
            with _as_os_error():
                (_list_zip if start.startswith(_ZIP) else _list_tar)(archive, stream, plain, scratch, allowance)
        except OSError as error:
            damage = error
        yield archive
    if damage:
        raise damage


def spool() -> IO[bytes]:
    """A scratch file, in memory while it is small."""
    from tempfile import SpooledTemporaryFile

    return SpooledTemporaryFile(1 << 20)


def _list_zip(
    archive: Archive, stream: IO[bytes], file: IO[bytes] | None, scratch: Callable[[], IO[bytes]], allowance: Allowance
) -> None:
    import zipfile

    if file is None:
        file = scratch()
        file.writelines(_blocks(stream, 0, _LONGEST_ZIP_COPY))
        file.flush()
        if stream.read(1):
            raise OSError("it is too large for a zip file that is piped or packed; save it as a file of its own")
    else:
        allowance.spend(-_EARNED_BY_BYTE * os.fstat(file.fileno()).st_size)
    zipped = zipfile.ZipFile(_ZipSource(io.FileIO(file.fileno(), closefd=False)))

    def opened(info: zipfile.ZipInfo) -> IO[bytes]:
        if info.flag_bits & 1:
            raise OSError("it needs a password; unpack it with: unzip FILE")
        if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # zipfile bounds no other
            raise OSError("it is zipped by a method other than deflate; unpack it with: 7z x FILE")
        allowance.spend(info.compress_size + info.file_size)
        with _as_os_error():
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

    with tarfile.open(fileobj=_Rejoined(b"", read), mode="r|") as tar:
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
                scratch().writelines(_blocks(content, 0, info.size))
        # tarfile takes a missing or broken header for the end, where there are only zeros.
        if position < next_header + tarfile.BLOCKSIZE or any(tar.fileobj.read(_BLOCK)):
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

    return _stream(read)


def _load(module: str) -> ModuleType:
    try:
        return import_either(module)
    except ImportError:
        if not module.startswith(("backports.", "lz4.")):
            raise OSError(f"it is compressed, and this Python was built without {module}") from None
        form = module.removeprefix("backports.").partition(".")[0]
        raise OSError(
            f"it is compressed with {form}, and the Python module {module} is missing. {how_to_install('compressed')}"
        ) from None


def _xz_blocks(stream: IO[bytes], lzma: ModuleType) -> Iterator[bytes]:
    """lzma.open would let the file choose how much memory it takes."""
    data = b""
    while data := data or stream.read(_BLOCK):
        if not (data := data.lstrip(b"\0")):  # padding between streams
            continue
        decoder = lzma.LZMADecompressor(memlimit=_MOST_XZ_MEMORY)
        while not decoder.eof:
            if decoder.needs_input and not (data := data or stream.read(_BLOCK)):
                raise EOFError("the xz stream has no end")
            try:
                block, data = decoder.decompress(data, _BLOCK), b""
            except lzma.LZMAError as error:
                if "limit" in str(error):
                    raise OSError("it takes too much memory to read; unpack it with: xz -d FILE") from None
                raise
            if block:
                yield block
        data = decoder.unused_data


def _zstandard_blocks(stream: IO[bytes], zstandard: ModuleType) -> Iterator[bytes]:
    """zstandard.open would take a file that is cut short for whole. Small reads bound what one can unfold to."""
    data = b""
    while data := data or stream.read(256):
        decoder = zstandard.ZstdDecompressor().decompressobj()
        while not decoder.eof:
            if not (data := data or stream.read(256)):
                raise EOFError("the zstd stream has no end")
            block, data = decoder.decompress(data), b""
            if block:
                yield block
        data = decoder.unused_data


def _dovecot_chunks(stream: IO[bytes], lz4: ModuleType) -> Iterator[bytes]:
    """Dovecot frames LZ4 in its own way: the size of a chunk, then blocks, each after its length."""
    size = int.from_bytes(stream.read(len(_DOVECOT_LZ4) + 4)[-4:], "big")
    while prefix := stream.read(4):
        length = int.from_bytes(prefix, "big")
        if size > _LARGEST_CHUNK or length > 2 * _LARGEST_CHUNK:
            raise OSError("it is damaged: an LZ4 block is too long")
        yield lz4.decompress(stream.read(length), uncompressed_size=size)


def _blocks(stream: IO[bytes], offset: int, length: int) -> Iterator[bytes]:
    stream.read(offset)
    while block := stream.read(min(length, _BLOCK)):
        length -= len(block)
        yield block


def _joined(blocks: Iterator[bytes]) -> _Read:
    return _stream(lambda _: next(blocks, b"")).read


def _stream(read: _Read, start: bytes = b"") -> IO[bytes]:
    return io.BufferedReader(_Rejoined(start, read), _BLOCK)


def _checked(read: _Read, size: int) -> bytes:
    try:
        return read(size)
    except Exception:
        with _as_os_error():  # only now, since entering it costs more than a read
            raise


@contextmanager
def _as_os_error() -> Iterator[None]:
    """Each library has errors of its own for a damaged file, and lets others through."""
    try:
        yield
    except Excessive:
        raise
    except Exception as error:
        if isinstance(error, OSError) and (error.errno or str(error).startswith("it ")):  # the system's, or ours
            raise
        raise OSError(f"it is damaged or cut short: {error}") from error


class _Rejoined(io.RawIOBase):
    """A stream whose first bytes were read to look at them. A pipe cannot seek back."""

    def __init__(self, start: bytes, read: _Read) -> None:
        self._held, self._read = memoryview(start), read

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not self._held:
            self._held = memoryview(_checked(self._read, len(buffer)))
        data, self._held = self._held[: len(buffer)], self._held[len(buffer) :]
        buffer[: len(data)] = data
        return len(data)
