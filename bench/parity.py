"""How often our keys and scores equal SpamAssassin's."""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path

import click

from awl.key import split_key, to_bytes
from awl.reading.received import parse_received
from awl_milter.saved.files import MailReader
from bench.common import FILE, Result, report, scratch, spamassassin, unzipped
from tests.support.site import Site


@click.command()
@click.argument("mail", type=FILE)
@click.option("--answers", type=FILE, help="SpamAssassin's answers as JSON lines, in place of running it.")
def parity(mail: Path, answers: Path | None) -> None:
    """Compare with SpamAssassin on an mbox whose messages have an X-Spam-Score."""
    theirs = [json.loads(line) for line in unzipped(answers).splitlines()] if answers else spamassassin("awl", mail)
    with scratch() as folder, Site(folder) as site:
        ours = site.replay(mail)
    apart = same_keys = same_scores = 0
    for our, their, message in zip(ours, theirs, MailReader(print).read([str(mail)]), strict=True):
        # Perl's JSON gives each byte as a character.
        key, their_key = our["key"] and to_bytes(our["key"]).decode("latin-1"), their.get("key")
        same_score = abs(our["adjusted"] - their["adjusted"]) <= 0.001 + 1e-9
        if key != their_key or not same_score:
            hops = [str(hop.address) for hop in map(parse_received, message.headers.all("received")) if hop]
            # It read the other lines as we did, and could not read the one that names our origin.
            unread = (
                bool(key and their_key and key != their_key and split_key(key)[0] == split_key(their_key)[0])
                and our["origin_ip"] not in their["relays"]
                and their["origin_ip"] in (None, *hops)
            )
            kind = "unread line" if unread else "key" if key != their_key else "score"
            number = our["source"].rpartition(":")[2]
            print(f"{kind:<12}{number:>6}  {key!a} {our['adjusted']}, not {their_key!a} {their['adjusted']}")
            if unread:
                apart += 1
                continue
        same_keys += key == their_key
        same_scores += same_score

    def results() -> Iterator[Result]:
        counted = len(ours) - apart
        yield Result("messages with a line that SpamAssassin misses", apart, f"of {len(ours)}, counted apart")
        yield Result("equal keys, %", 100 * same_keys / counted, f"{same_keys} of {counted}", at_least=99.5)
        yield Result("equal scores, %", 100 * same_scores / counted, f"{same_scores} of {counted}", at_least=99.5)

    report(results())
