"""The peer for the milter's speed: a pymilter that only adds a header. Its argument is the socket."""

from __future__ import annotations

import os
import sys

import Milter


class AddsHeader(Milter.Base):  # type: ignore[misc]
    def eom(self) -> int:
        self.addheader("X-Baseline", "yes")
        return int(Milter.CONTINUE)


if __name__ == "__main__":
    os.umask(0)
    Milter.factory = AddsHeader
    Milter.set_flags(Milter.ADDHDRS)
    Milter.setbacklog(1024)
    Milter.runmilter("baseline", sys.argv[1])
