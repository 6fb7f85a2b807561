"""A bounded, coverage-guided run over our own parsers."""

from __future__ import annotations

import os
import shutil
import sys
from contextlib import suppress

import click

from bench.common import HERE, scratch
from tests.support.parsers import SEEDS, exercise


@click.command()
@click.option("--seconds", default=120, show_default=True, type=click.IntRange(1, 86400))
def fuzz(seconds: int) -> None:
    """Run atheris. An input that fails is saved as crash-* or timeout-* in the current folder."""
    import atheris

    from awl_milter.errors import ConfigError
    from awl_milter.saved.files import MailReader
    from awl_milter.settings.ini import load_config

    with scratch() as folder:
        corpus = folder / "corpus"
        shutil.copytree(HERE.parent / "examples", corpus)
        for number, seed in enumerate(SEEDS):
            (corpus / str(number)).write_bytes(seed)
        file = folder / "input"

        def one_input(data: bytes) -> None:
            exercise(data)
            file.write_bytes(data)
            list(MailReader(lambda _: None, raw_limit=2000).read([str(file)]))
            if b"password_file" not in data.lower().replace(b"-", b"_"):  # it would open the file named
                with suppress(ConfigError):
                    load_config(str(file))

        if child := os.fork():  # libFuzzer ends its process, which would leave the folder behind
            raise click.exceptions.Exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
        for name, module in list(sys.modules.items()):
            if name.partition(".")[0] in ("awl", "awl_milter"):
                for owner in (module, *(item for item in vars(module).values() if isinstance(item, type))):
                    for item in list(vars(owner).values()):
                        if hasattr(item, "__code__") and item.__module__ == name:
                            atheris.instrument_func(item)
        atheris.Setup(["fuzz", str(corpus), f"-max_total_time={seconds}", "-timeout=2", "-max_len=4096"], one_input)
        atheris.Fuzz()
