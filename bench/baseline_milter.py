"""The peer for the milter's speed: a pymilter that only adds a header.

Its arguments are the socket, and what it asks the mail server for: `nothing`, or `headers`.
"""

from __future__ import annotations

import os
import sys

import Milter


class AddsHeader(Milter.Base):  # type: ignore[misc]
    def eom(self) -> int:
        self.addheader("X-Baseline", "yes")
        return int(Milter.CONTINUE)


class AlsoGetsHeaders(AddsHeader):
    """With a reply to each step, which is pymilter's default for a callback."""

    def connect(self, *_: object) -> int:
        return int(Milter.CONTINUE)

    envfrom = envrcpt = header = connect


if __name__ == "__main__":
    os.umask(0)
    Milter.factory = {"nothing": AddsHeader, "headers": AlsoGetsHeaders}[sys.argv[2]]
    Milter.set_flags(Milter.ADDHDRS)
    Milter.setbacklog(1024)
    Milter.runmilter("baseline", sys.argv[1])
