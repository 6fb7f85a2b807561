"""Undoes what is around saved mail: compression, archives and Apple's framing.

A form is known by its first bytes, and its module is loaded only then. All is read as a stream. Whatever
is wrong with a file comes out as OSError.
"""

import io
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from types import ModuleType
from typing import IO, Any, NamedTuple

from awl.stores.errors import how_to_install, import_either

_COMPRESSED = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](?:1AY&SY|\x17rE8P)",
    "lzma": rb"\xfd7zXZ\0",
    "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd": rb"\x28\xb5\x2f\xfd",
    "lz4.frame": rb"\x04\x22\x4d\x18",
}
_DOVECOT_LZ4 = b"Dovecot-LZ4\x0d\x2a\x9b\xc5"
_LARGEST_CHUNK = 1 << 20  # as in Dovecot
_EMLX = re.compile(rb"(\d{1,10}) *\n(?=[!-9;-~]+:|From )")
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1": "an Outlook .msg or another Office file; make an .eml with: msgconvert FILE",
    rb"!BDN....S[MO]": "an Outlook .pst or .ost file; make a folder of mboxes with: readpst -r -o FOLDER FILE",
    rb"2 M1e C": "Dovecot's dbox; make a Maildir with: doveadm backup -u USER maildir:FOLDER",
    rb"7z\xbc\xaf\x27\x1c|Rar!\x1a\x07": "a 7z or RAR archive; unpack it with: 7z x FILE",
}
_MOST_LAYERS = 4
_BLOCK = 1 << 16
_MOST_XZ_MEMORY = 128 << 20  # twice what xz -9 needs, and zstd's own limit
_LONGEST_TAR_HEADER = 1 << 20
_LONGEST_ZIP_DIRECTORY = 16 << 20
_LONGEST_ZIP_COPY = 2 << 30


class Member(NamedTuple):
    name: str
    open: Callable[[], IO[bytes]]


def unpacked(binary: IO[bytes]) -> tuple[bytes, IO[bytes]]:
    """The first bytes of what the file holds, and a stream of all of it."""
    read: Callable[[int], bytes] = binary.read
    for _ in range(_MOST_LAYERS):
        start = _checked(read, 4096)
        stream = io.BufferedReader(_Rejoined(start, read), _BLOCK) if len(start) == 4096 else io.BytesIO(start)
        if start[:1].isalpha() and start[:3] not in (b"BZh", b"Dov", b"Rar"):  # as nearly all mail does
            return start, stream
        if module := next((name for name, magic in _COMPRESSED.items() if re.match(magic, start)), None):
            library = _load(module)
            own_reader = {"lzma": _xz_blocks, "zstandard": _zstandard_blocks}.get(library.__name__)
            read = _joined(own_reader(stream, library)) if own_reader else library.open(stream).read
        elif start.startswith(_DOVECOT_LZ4):
            read = _joined(_dovecot_chunks(stream, _load("lz4.block")))
        elif length := _EMLX.match(start):
            read = _joined(_blocks(stream, length.end(), int(length[1])))
        elif form := next((form for magic, form in _FOREIGN.items() if re.match(magic, start, re.DOTALL)), None):
            raise OSError(f"it is {form}")
        else:
            return start, stream
    raise OSError("it is compressed too many times over")


def members(start: bytes, stream: IO[bytes], file: IO[bytes]) -> Iterator[Member] | None:
    """The files in an archive, each to be read before the next. None if it is no archive."""
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _zip_members(start, stream, file)
    if start[257:263] in (b"ustar\0", b"ustar ") and b"\0" in start[:108]:
        return _tar_members(stream)
    return None


def in_order(path: str) -> tuple[str, str]:
    """A key for name order. A Maildir's cur and new go together, and Apple's 9.emlx is before 10.emlx."""
    folder, _, name = path.rpartition("/")
    if name.endswith(".emlx"):
        name = name.partition(".")[0].zfill(12) + name
    return folder[:-3] if folder.rpartition("/")[2] in ("cur", "new") else folder, name


def spool() -> IO[bytes]:
    """A scratch file, in memory while it is small."""
    from tempfile import SpooledTemporaryFile

    return SpooledTemporaryFile(1 << 20)


def _zip_members(start: bytes, stream: IO[bytes], file: IO[bytes]) -> Iterator[Member]:
    import tempfile
    import zipfile

    with _as_os_error(), ExitStack() as stack:
        # Its directory is at the end, so what is not a plain file must be copied first.
        if not _is_on_disk(file, start):
            file = stack.enter_context(tempfile.TemporaryFile())
            file.writelines(_blocks(stream, 0, _LONGEST_ZIP_COPY))
            file.flush()
            if stream.read(1):
                raise OSError("it is too large for a zip file that is piped or packed; save it as a file of its own")
        archive = stack.enter_context(zipfile.ZipFile(_ZipSource(io.FileIO(file.fileno(), closefd=False))))

        def opened(info: zipfile.ZipInfo) -> IO[bytes]:
            if info.flag_bits & 1:
                raise OSError("it needs a password; unpack it with: unzip FILE")
            if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # zipfile bounds no other
                raise OSError("it is zipped by a method other than deflate; unpack it with: 7z x FILE")
            with _as_os_error():
                return archive.open(info)

        for info in sorted(archive.infolist(), key=lambda info: in_order(info.filename)):
            if not info.is_dir():
                yield Member(info.filename, partial(opened, info))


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


def _tar_members(stream: IO[bytes]) -> Iterator[Member]:
    import tarfile

    position = next_header = 0

    def read(size: int) -> bytes:
        nonlocal position
        if position > next_header + _LONGEST_TAR_HEADER:  # tarfile would take one of any length into memory
            raise OSError("it is damaged: a tar header is too long")
        position += len(data := stream.read(size))
        return data

    with _as_os_error(), tarfile.open(fileobj=_Rejoined(b"", read), mode="r|") as archive:
        while info := archive.next():
            next_header = archive.offset
            archive.members.clear()  # type: ignore[attr-defined]  # it would remember every one
            archive.pax_headers = {}
            if info.isfile():
                yield Member(info.name.removeprefix("./"), partial(archive.extractfile, info))  # type: ignore[arg-type]
        # tarfile takes a missing or broken header for the end, where there are only zeros.
        if position < next_header + tarfile.BLOCKSIZE or any(archive.fileobj.read(_BLOCK)):
            raise OSError("it is damaged or cut short: a tar header is missing")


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


def _joined(blocks: Iterator[bytes]) -> Callable[[int], bytes]:
    return io.BufferedReader(_Rejoined(b"", lambda _: next(blocks, b""))).read


def _checked(read: Callable[[int], bytes], size: int) -> bytes:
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
    except Exception as error:
        if isinstance(error, OSError) and (error.errno or str(error).startswith("it ")):  # the system's, or ours
            raise
        raise OSError(f"it is damaged or cut short: {error}") from error


class _Rejoined(io.RawIOBase):
    """A stream whose first bytes were read to look at them. A pipe cannot seek back."""

    def __init__(self, start: bytes, read: Callable[[int], bytes]) -> None:
        self._held, self._read = memoryview(start), read

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not self._held:
            self._held = memoryview(_checked(self._read, len(buffer)))
        data, self._held = self._held[: len(buffer)], self._held[len(buffer) :]
        buffer[: len(data)] = data
        return len(data)
