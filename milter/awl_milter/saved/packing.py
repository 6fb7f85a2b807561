"""Undoes what is around saved mail: compression and Apple's framing.

A form is known by its first bytes, and its module is loaded only then. Nothing is held in memory whole.
Whatever is wrong with a file comes out as OSError.
"""

import io
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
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
    rb"2 M1e C": (
        "Dovecot's dbox; make a Maildir with: doveadm backup -u USER maildir:FOLDER:LAYOUT=fs "
        "(from Dovecot 2.4: doveadm backup -u USER -p mailbox_list_layout=fs maildir:FOLDER)"
    ),
    rb"7z\xbc\xaf\x27\x1c|Rar!\x1a\x07": "a 7z or RAR archive; unpack it with: 7z x FILE",
    rb"\x1f\x9d": "packed by compress; unpack it with: gzip -d FILE",
    rb"LZIP\x01": "packed by lzip; unpack it with: lzip -d FILE",
    rb"\x89LZO\0": "packed by lzop; unpack it with: lzop -d FILE",
    rb"\x02\x21\x4c\x18": "in lz4's legacy format; unpack it with: lz4 -d FILE",
    rb"\x01{4}\r?\n": "an MMDF mailbox; save its messages as an mbox or a Maildir, as mutt can",
    rb"BABYL OPTIONS:": "a Babyl mailbox; make an mbox with Emacs's unrmail",
}
_MOST_LAYERS = 4
_START, BLOCK = 4096, 1 << 16
_MOST_XZ_MEMORY = 128 << 20  # twice what xz -9 needs, and zstd's own limit

# A small file can unpack to hours of work, so each file on disk has an allowance. It is counted in bytes of
# text, and work that is slower than reading a byte costs more. Real mail earns far more than it costs.
_FIRST_ALLOWANCE = 200 << 20
EARNED_BY_BYTE, _EARNED_BY_MESSAGE = 500, 100_000
_COST_OF_COMPRESSED_BYTE, COST_OF_LINE, COST_OF_MEMBER = 100, 400, 10_000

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
        return self.charging(read, -EARNED_BY_BYTE)

    def as_text(self, start: bytes, stream: IO[bytes]) -> IO[bytes]:
        """What `unpacked` gave, with its lines charged for."""
        read = self.charging(stream.read, 0, COST_OF_LINE)
        return stream_of(read) if len(start) == _START else io.BytesIO(read(_START))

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
        stream: IO[bytes] = stream_of(read, start) if len(start) == _START else io.BytesIO(start)
        if _HEADER.match(start):  # as nearly all mail does
            return start, stream
        module = next((name for name, magic in _COMPRESSED.items() if re.match(magic, start)), None)
        if module or start.startswith(_DOVECOT_LZ4):
            if allowance is None:
                raise OSError("it is compressed, and nothing in a message or a report is unpacked")
            stream = stream_of(allowance.charging(stream.read, _COST_OF_COMPRESSED_BYTE))
            read = allowance.charging(_decompressed(stream, module))
        elif length := _EMLX.match(start):
            read = _joined(blocks_of(stream, length.end(), int(length[1])))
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


def spool() -> IO[bytes]:
    """A scratch file, in memory while it is small."""
    from tempfile import SpooledTemporaryFile

    return SpooledTemporaryFile(1 << 20)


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
    while data := data or stream.read(BLOCK):
        if not (data := data.lstrip(b"\0")):  # padding between streams
            continue
        decoder = lzma.LZMADecompressor(memlimit=_MOST_XZ_MEMORY)
        while not decoder.eof:
            if decoder.needs_input and not (data := data or stream.read(BLOCK)):
                raise EOFError("the xz stream has no end")
            try:
                block, data = decoder.decompress(data, BLOCK), b""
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


def blocks_of(stream: IO[bytes], offset: int, length: int) -> Iterator[bytes]:
    stream.read(offset)
    while block := stream.read(min(length, BLOCK)):
        length -= len(block)
        yield block


def _joined(blocks: Iterator[bytes]) -> _Read:
    return stream_of(lambda _: next(blocks, b"")).read


def stream_of(read: _Read, start: bytes = b"") -> IO[bytes]:
    return io.BufferedReader(Rejoined(start, read), BLOCK)


def _checked(read: _Read, size: int) -> bytes:
    try:
        return read(size)
    except Exception:
        with as_os_error():  # only now, since entering it costs more than a read
            raise


@contextmanager
def as_os_error() -> Iterator[None]:
    """Each library has errors of its own for a damaged file, and lets others through."""
    try:
        yield
    except Excessive:
        raise
    except Exception as error:
        if isinstance(error, OSError) and (error.errno or str(error).startswith("it ")):  # the system's, or ours
            raise
        raise OSError(f"it is damaged or cut short: {error}") from error


class Rejoined(io.RawIOBase):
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
