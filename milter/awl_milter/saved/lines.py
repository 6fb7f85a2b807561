"""A file's text as lines and header blocks, in bounded memory.

Going line by line is right for any text. Ordinary headers are also read in one step, and a body can be
skimmed; both give what going line by line would.
"""

import io
import re
from collections.abc import Collection, Iterator
from typing import IO

from awl.message import MAX_HEADER_BYTES, MAX_HEADERS, Headers
from awl_milter.text import detect_encoding

FIELD = re.compile(r"([!-9;-~]+)[ \t]*:[ \t]*")
_FIELDS = re.compile(rf"\n(?:{FIELD.pattern}(.*(?:\n[ \t].*)*)|.)")  # any other line gives an empty name
_GAP = re.compile(r"\n\r?\n")
_CHUNK, _LONGEST_BLOCK, _LONGEST_LINE = 8192, MAX_HEADER_BYTES // 8, 2 * MAX_HEADER_BYTES


class Lines(Iterator[str]):
    def __init__(self, start: bytes, stream: IO[bytes]) -> None:
        # A lone CR ends a line only in a file that has no LF. Otherwise it is text, as it is to a milter.
        newline = "\n" if b"\n" in start or b"\r" not in start else None
        self._text = io.TextIOWrapper(stream, *detect_encoding(start), newline=newline)
        self._held, self._at = "", 0  # whole lines, but for one that is too long

    def __next__(self) -> str:
        if self._at == len(self._held) and not self._read_on():
            raise StopIteration
        start = self._at
        self._at = self._held.find("\n", start) + 1 or len(self._held)
        return self._held[start : self._at]

    def unread(self, line: str) -> None:
        """Put back the line that was given last."""
        self._at -= len(line)

    def peek(self) -> str:
        """The next line, which stays unread."""
        self.unread(line := next(self, ""))
        return line

    def skimmed(self) -> Iterator[str]:
        """Each line that starts with "From " and the one before it, and a few others."""
        while self._at < len(self._held) or self._read_on():
            if not self._held.startswith("From ", self._at):
                end = self._held.find("\nFrom ", self._at)
                self._at = max(self._at, self._held.rfind("\n", 0, end) + 1)
            yield next(self)

    def ordinary_headers(self) -> Headers | None:
        """Those ahead, if they are few, all well formed, and end in an empty line. Else nothing is taken."""
        while not (gap := _GAP.search(self._held, self._at, self._at + _LONGEST_BLOCK)):
            if len(self._held) - self._at > _LONGEST_BLOCK or not self._read_on():
                return None
        block = self._held[self._at : gap.start() + 1]
        if "\r" in block and "\r\n" in (block := block.replace("\r\n", "\n")):
            return None
        headers = Headers(fields := _FIELDS.findall("\n" + block))
        if len(fields) > MAX_HEADERS or block[0] == "\n" or "" in headers.names():
            return None
        self._at = gap.start() + 1
        return headers

    def _read_on(self) -> bool:
        more = self._text.read(_CHUNK)
        if more and not more.endswith("\n"):
            more += self._text.readline(_LONGEST_LINE)
        self._held, self._at = self._held[self._at :] + more, 0
        return bool(more)


def read_headers(lines: Iterator[str], spare: Collection[str] = ()) -> tuple[Headers, str]:
    """As mail servers do, end at a line that is no header. Returns that line too."""
    headers = Headers(spare=spare)
    name = value = last = ""
    for line in lines:
        if name and line[0] in " \t":
            if len(value) <= MAX_HEADER_BYTES:
                value += "\n" + line.rstrip("\r\n")
        elif match := FIELD.match(line):
            if name:
                headers.add(name, value)
            name, value = match[1], line[match.end() :].rstrip("\r\n")
        elif name or line.strip():
            last = line
            break
    if name:
        headers.add(name, value)
    return headers, last
