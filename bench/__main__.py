from __future__ import annotations

import click

from bench.accuracy import accuracy, tuning
from bench.fuzz import fuzz
from bench.mailboxes import mailboxes
from bench.modern import modern
from bench.moves import moves
from bench.parity import parity
from bench.soak import soak
from bench.speed import speed
from bench.stats import stats
from bench.stores import stores

click.Group(commands=[modern, speed, stores, stats, moves, mailboxes, soak, fuzz, parity, accuracy, tuning])(
    prog_name="./run bench"
)
