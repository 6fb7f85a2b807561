"""An SDBM file pair, as Perl's SDBM_File writes it. Python has no library for the format.

`FILE.pag` is pages of 1,024 bytes. A page starts with 16-bit numbers: how many follow, then the
offset of each key and value, which are packed from the page's end. `FILE.dir` is a bitmap of a
binary tree, with a bit set for each page that has been split by the next bit of the hash.
"""

import os
import struct
from collections.abc import Iterator

from awl.stores.dbm.formats import HashFile

_PAGE = 1024


class SdbmFile(HashFile):
    label = "SDBM"
    suffixes = (".pag", ".dir")

    def __init__(self, path: str, write: bool, *, walking: bool = False) -> None:
        with open(path + ".dir", "rb") as directory:
            self._splits = directory.read()
        if os.path.getsize(path + ".pag") % _PAGE:
            raise ValueError("the SDBM file is cut short")
        self._pages = os.open(path + ".pag", os.O_RDWR if write else os.O_RDONLY)

    def get(self, key: bytes) -> bytes | None:
        return self._find(key)[1].get(key)

    def delete(self, key: bytes) -> None:
        number, pairs = self._find(key)
        if pairs.pop(key, None) is None:
            return
        offsets, data = [], b""
        for item in (item for pair in pairs.items() for item in pair):
            data = item + data
            offsets.append(_PAGE - len(data))
        index = struct.pack(f"={len(offsets) + 1}H", len(offsets), *offsets)
        os.pwrite(self._pages, index.ljust(_PAGE - len(data), b"\0") + data, number * _PAGE)

    def items(self) -> Iterator[tuple[bytes, bytes]]:
        for number in range(os.fstat(self._pages).st_size // _PAGE):
            yield from self._page(number).items()

    def close(self) -> None:
        os.close(self._pages)

    def _find(self, key: bytes) -> tuple[int, dict[bytes, bytes]]:
        # The hash is over C's chars, which are signed on some processors and not on others.
        for chars in (memoryview(key).cast("b"), key):
            code = 0
            for char in chars:
                code = (char + 65599 * code) & 0xFFFFFFFF
            node = depth = 0
            while node // 8 < len(self._splits) and self._splits[node // 8] >> node % 8 & 1:
                node = 2 * node + 1 + (code >> depth & 1)
                depth += 1
            number = code & ((1 << depth) - 1)
            pairs = self._page(number)
            if key in pairs or key.isascii():
                break
        return number, pairs

    def _page(self, number: int) -> dict[bytes, bytes]:
        page = os.pread(self._pages, _PAGE, number * _PAGE).ljust(_PAGE, b"\0")
        numbers = memoryview(page).cast("H")
        count = numbers[0]
        ends = [_PAGE, *numbers[1 : count + 1]]
        if count % 2 or ends != sorted(ends, reverse=True) or ends[-1] < 2 * (count + 1):
            raise ValueError(f"not an SDBM database, or damaged at page {number}")
        return {page[ends[i + 1] : ends[i]]: page[ends[i + 2] : ends[i + 1]] for i in range(0, count, 2)}
