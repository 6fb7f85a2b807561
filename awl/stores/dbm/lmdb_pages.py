"""Finds damage in an LMDB file without mapping it.

LMDB trusts its pages: a damaged one can kill the process, or end a walk early and in silence. The library has no
check of its own, so this follows both trees, of records and of free pages, with plain reads. The layout is that of
LMDB 0.9 (mdb.c), in the machine's own word size and byte order. There are no checksums, so a changed value passes.
"""

import os
from collections.abc import Iterator
from struct import Struct
from struct import error as StructError
from typing import NamedTuple

_PAGE = Struct("NHHHH")  # its number, padding, its kind, and where its free space begins and ends
_NODE = Struct("IHH")  # the value's size, flags, the key's size; in a branch, the first two are the child's number
_META = Struct("IIPN")  # magic, version, address, map size; then come two trees, the last page and the transaction
_TREE = Struct("IHHNNNNN")
_WORD = Struct("N")
_MAGIC, _VERSION = 0xBEEFC0DE, 1
_BRANCH, _LEAF, _OVERFLOW = 1, 2, 4
_BIG_VALUE = 1
_META_PAGES = 2


class _Tree(NamedTuple):
    padding: int
    flags: int
    depth: int
    branch_pages: int
    leaf_pages: int
    overflow_pages: int
    entries: int
    root: int


class _DamageError(Exception):
    pass


def is_damaged(path: str, page_size: int, *, thorough: bool, locked: bool) -> bool:
    """Read the head of each page in use; with `thorough`, look at each record too.

    The caller holds a transaction, which keeps writers off these pages if it is `locked`. If it is not, what looks
    like damage counts only if nobody wrote meanwhile.
    """
    with open(path, "rb", buffering=0) as file:
        pages = _Pages(file.fileno(), page_size)
        try:
            pages.check(thorough)
        except (_DamageError, StructError):
            return locked or pages.metas == pages.read_metas()
    return False


def _require(condition: object) -> None:
    if not condition:
        raise _DamageError


class _Pages:
    def __init__(self, descriptor: int, page_size: int) -> None:
        self._descriptor, self._page_size = descriptor, page_size
        self.metas = self.read_metas()
        while (again := self.read_metas()) != self.metas:  # a commit was writing one
            self.metas = again
        self._count = os.fstat(descriptor).st_size // page_size  # a sound file can lack free pages at its end

    def read_metas(self) -> list[bytes]:
        size = _META.size + 2 * _TREE.size + 2 * _WORD.size
        return [os.pread(self._descriptor, size, n * self._page_size + _PAGE.size) for n in range(_META_PAGES)]

    def check(self, thorough: bool) -> None:
        known = [_META.unpack_from(meta)[:2] == (_MAGIC, _VERSION) for meta in self.metas]
        if not any(known):  # LMDB has opened it, so it has a later layout
            return
        _require(all(known))
        meta = max(self.metas, key=lambda meta: _WORD.unpack(meta[-_WORD.size :]))
        free, main = (_Tree(*_TREE.unpack_from(meta, _META.size + n * _TREE.size)) for n in range(2))
        (last_page,) = _WORD.unpack_from(meta, _META.size + 2 * _TREE.size)
        for value in self._values(free):
            _require(value and len(value) % _WORD.size == 0)
            length, *numbers = (word for (word,) in _WORD.iter_unpack(value))
            del numbers[length:]
            _require(length == len(numbers) and all(_META_PAGES <= number <= last_page for number in numbers))
        if thorough or main.overflow_pages:
            _require(sum(1 for _ in self._values(main)) == main.entries)
        else:
            heads = (self._read(number, _LEAF, _PAGE.size) for number in self._leaves(main))
            _require(sum(nodes for _, nodes in heads) == main.entries)

    def _leaves(self, tree: _Tree) -> list[int]:
        """In the file's order, which a disk reads fastest."""
        level = [tree.root] if tree.depth else []
        for _ in range(tree.depth - 1):
            children = []
            for number in level:
                page, offsets = self._nodes(number, _BRANCH)
                for offset in offsets:
                    low, high, _ = _NODE.unpack_from(page, offset)
                    children.append(low | high << 32)
            _require(len(children) <= self._count)
            level = sorted(children)
        return level

    def _values(self, tree: _Tree) -> Iterator[bytes]:
        for number in self._leaves(tree):
            page, offsets = self._nodes(number, _LEAF)
            previous = b""
            for offset in offsets:
                size, flags, key_size = _NODE.unpack_from(page, offset)
                start = offset + _NODE.size + key_size
                key = page[start - key_size : start]
                _require(key > previous or (key and tree.flags))  # a flag gives keys another order
                previous = key
                if flags & _BIG_VALUE:
                    yield self._overflow(_WORD.unpack_from(page, start)[0], size)
                else:
                    _require(start + size <= self._page_size)
                    yield page[start : start + size]

    def _overflow(self, number: int, size: int) -> bytes:
        start = number * self._page_size
        _require(start + _PAGE.size + size <= self._count * self._page_size)
        pages = os.pread(self._descriptor, _PAGE.size + size, start)
        found, _, kind, _, _ = _PAGE.unpack_from(pages)
        _require(found == number and kind & _OVERFLOW)
        return pages[_PAGE.size :]

    def _nodes(self, number: int, kind: int) -> tuple[bytes, memoryview]:
        page, nodes = self._read(number, kind, self._page_size)
        offsets = memoryview(page)[_PAGE.size : _PAGE.size + 2 * nodes].cast("H")
        _require(min(offsets) >= _PAGE.size + 2 * nodes)
        return page, offsets

    def _read(self, number: int, kind: int, size: int) -> tuple[bytes, int]:
        """The page's first bytes, and how many nodes it has."""
        _require(number < self._count)
        page = os.pread(self._descriptor, size, number * self._page_size)
        found, _, found_kind, lower, upper = _PAGE.unpack_from(page)
        _require(found == number and found_kind & kind and _PAGE.size + 2 <= lower <= upper <= self._page_size)
        return page, (lower - _PAGE.size) // 2
