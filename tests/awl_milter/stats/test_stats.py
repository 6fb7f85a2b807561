"""A real serve counts, and the commands read what it wrote."""

import email
import json
import os
import signal
import subprocess
import time
from contextlib import closing
from html.parser import HTMLParser

import lmdb
import pytest

from awl.history import DAY, SITE
from awl_milter.stats.ledger import CONTRADICTED, MESSAGES, TO_HAM, UNCHANGED, Ledger
from awl_milter.text import width
from tests.support.mail import as_bytes, fields, mbox
from tests.support.process import BIN, ROOT, call, need, wait_for
from tests.support.site import Site

BO, CY = "bo@example.test", "cy@example.test"


def stats(site, *options):
    return json.loads(site.run("stats", "--json", *options).out)


def deliver(site, *arguments, **options):
    """The delivered copy."""
    with site.connect() as client:
        return as_bytes([*(headers := fields(*arguments, **options)), *client.send(headers).added.items()])


def rescue(site, sender="ann@example.com"):
    site.send(fields(0, sender))
    return deliver(site, 6, sender)


def test_a_fleet_counts_together_on_every_store_and_a_stop_loses_nothing(site, stack, any_store):
    other = stack.enter_context(Site(site.folder / "other")).configure(store=any_store)
    servers = [site.configure(store=any_store).start(), other.start()]
    for node in (site, other):
        node.send(fields(None))
        node.send(fields(1, None))
    rescued = rescue(site)
    other.send(fields(12, "cy@example.org"))
    other.send(fields(1, "cy@example.org"))
    site.run("learn", "--by", BO, "--spam", input=rescued)
    for server in servers:
        server.stop()
    found = stats(other)
    assert {name: count for name, count in found["skipped"].items() if count} == {"no-score": 2, "no-sender": 2}
    names = ("messages", "judged", "spam_to_ham", "ham_to_spam", "reports", "entries")
    assert [found[name] for name in names] == [8, 4, 1, 1, 1, 2]
    assert found["contradicted"] == {"spam_to_ham": 1, "ham_to_spam": 0, "unchanged": 0}
    latest = [[change[name] for name in ("address", "score", "adjusted", "spam")] for change in found["latest"]]
    assert latest == [["cy@example.org", 1, 6.5, True], ["ann@example.com", 6, 3, False]]
    assert len(found["days"]) == 30 and sum(day["messages"] for day in found["days"]) == 8
    assert "Hello" not in str(list(site.store().records()))


def test_a_running_milter_writes_by_itself_and_adds_no_transaction_to_a_message(site):
    def commits():
        with closing(lmdb.open(str(site.folder / "list"), subdir=False, readonly=True)) as file:
            return file.info()["last_txnid"]

    site.start()
    before = commits()
    for _ in range(200):
        site.send(fields())
    assert 200 <= commits() - before <= 202
    site.configure(milter={"socket": f"unix:{site.folder}/another-host"})
    wait_for(lambda: stats(site)["messages"] == 200, "the counts")


def test_it_says_whether_it_helps(site):
    def finding():
        return " ".join(site.run("stats").out.split())

    assert "counted no mail" in finding() and not (site.folder / "list").exists()
    site.start()
    copies, missed = [rescue(site, f"{name}@example.com") for name in "abc"], deliver(site, 3, "x@example.org")
    assert "changed 3 verdicts" in finding() and "too early" in finding()

    for by, kind, copy in [(BO, "--spam", copies[0]), (CY, "--spam", copies[0]), (BO, "--ham", copies[1])]:
        site.run("learn", "--by", by, kind, input=copy)
    for _ in range(2):
        site.run("learn", "--spam", input=missed)
    assert "early to judge: reports contradicted 1 of 3 changed verdicts (33.3%), and 1 of 4 unchanged" in finding()
    site.run("learn", "--by", CY, "--spam", input=copies[2])
    assert "too early to judge: reports contradicted 2 of 3" in finding()
    site.run("learn", "--by", CY, "--ham", input=copies[2])
    found = stats(site, "--days", 1)
    assert (found["reports"], found["withdrawn"], found["contradicted"]["spam_to_ham"]) == (5, 1, 1)
    for by, left in ((BO, 1), (CY, 0)):
        site.run("learn", "--by", by, "--undo", input=copies[0])
        assert stats(site)["contradicted"]["spam_to_ham"] == left


@pytest.mark.parametrize(
    ("changed", "wrong", "missed", "opening"),
    [
        (3, 0, 50, "It is too early to judge"),
        (3, 3, 50, "It is too early to judge"),
        (500, 1, 2, "It is too early to judge"),
        (40, 2, 8, "It seems to help"),
        (400, 160, 50, "It is unclear whether it helps"),
        (400, 210, 50, "It is unclear whether it helps"),
        (20, 16, 0, "It is doing harm"),
    ],
)
def test_it_claims_help_or_harm_only_on_enough_evidence(site, changed, wrong, missed, opening):
    now = time.time()
    counts = {MESSAGES: 5000, TO_HAM: changed, CONTRADICTED + TO_HAM: wrong, CONTRADICTED + UNCHANGED: missed}
    Ledger(site.store(), SITE).add([((int(now // DAY), name), count) for name, count in counts.items()], (), (), now)
    assert f"{opening}: reports contradicted {wrong} of {changed} " in " ".join(site.run("stats").out.split())


def test_reports_on_older_mail_prove_nothing_and_expire_leaves_the_counts(site):
    site.start()
    copy, then = rescue(site), time.time() - 60 * DAY
    for name in (b"bo@", b"cy@"):
        site.run("learn", "--spam", input=copy.replace(b"Hello", name))
    out = site.run("stats").out
    assert "mail from before this time" in out and "200" not in out.partition("Latest")[0]
    Ledger(site.store(), SITE).add([((int(then // DAY), "messages"), 100)], (), (), then)
    site.run("expire", "--days", 30)
    assert stats(site, "--days", 90)["messages"] == 102


def test_what_was_counted_while_the_store_was_down_is_written_later(site, stack):
    from tests.support.databases import Redis

    redis = stack.enter_context(Redis(site.folder / "redis"))
    serve = site.configure(store={"url": redis.empty_store()}).start()
    redis.stop()
    assert [site.send(fields())["skipped"] for _ in range(3)] == ["store-error"] * 3
    redis.start()
    serve.wait_for_log("answers again")
    assert stats(site)["skipped"]["store-error"] == 3
    redis.stop()
    site.send(fields())
    serve.stop(signal.SIGTERM)
    assert "the counts of 1 message" in serve.log


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.texts = set(), set(), []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes.update(dict(attributes))

    def handle_data(self, data):
        self.texts.append(data)


def test_markup_in_an_address_stays_text_in_a_browser_and_at_a_terminal(site):
    need("chromium", "mounts")
    site.start()
    for sender in (
        '"<img src=x onerror=alert(1)>"@example.com',
        '"\x1b[2J\u202e[b]&amp;"@example.com',
        "x" * 60 + "猫猫@example.com",
    ):
        rescue(site, sender)
    addresses = [sender["address"] for sender in stats(site)["senders"]]
    assert len(addresses) == 3 and any("&" in address for address in addresses)
    text = site.run("stats").out
    assert all(line.isprintable() and width(line) <= 80 for line in text.splitlines()) and "猫@example.com" in text

    assert site.run("stats", "--html", "page.html").out == ""
    source = (site.folder / "page.html").read_bytes()
    assert source.isascii() and max(map(len, source.splitlines())) < 998
    options = ["--headless", "--no-sandbox", f"--user-data-dir={site.folder}/browser", "--dump-dom"]
    command = ["unshare", "--net", need("chromium"), *options, f"file://{site.folder}/page.html"]
    page = Page(subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout)
    assert not page.tags & {"img", "script", "link", "b"} and not page.attributes & {"src", "href", "onerror"}
    assert all(address in page.texts for address in addresses if address.isprintable())


@pytest.mark.parametrize(
    ("mail", "status", "said"),
    [
        (
            {"score": None},
            1,
            "FAIL  mail: skipped 20 of the latest 21 messages, most as no-score. Likely cause: the scan",
        ),
        ({"score": 500}, 1, "most as override"),
        ({}, 0, "note  mail: 20 of the latest 21 messages have the one origin 198.51: if that is your backup MX"),
        ({"ip": None}, 0, "the one origin none: it shows no public address"),
    ],
)
def test_check_sees_what_is_wrong_with_the_mail(site, mail, status, said):
    site.start()
    site.send(fields(ip="203.0.113.9"))
    for _ in range(20):
        site.send(fields(**mail))
        site.send(fields(None), macros={"{auth_authen}": "bo"})
    assert said in site.run("check", "--no-postfix", status=status).out
    for _ in range(4):
        site.send(fields(ip="192.0.2.1"))
    assert "one origin" not in site.run("check", "--no-postfix").out


def test_the_manuals_cron_line_makes_a_whole_mime_message(site):
    (line,) = (
        line for line in (ROOT / "docs/operations.rst").read_text().splitlines() if "| /usr/sbin/sendmail" in line
    )
    command = line.split(maxsplit=6)[6].rpartition("|")[0]
    environment = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}", "AWL_MILTER_CONFIG": str(site.ini)}
    mail = email.message_from_string(call("sh", "-c", command, env=environment))
    assert (mail["To"], mail["MIME-Version"], mail.get_content_type()) == ("postmaster", "1.0", "text/html")
    assert "counted no mail" in mail.get_payload()
    assert "%" not in line  # cron would end the command there


def test_it_names_a_reporter_who_is_far_from_the_others(site):
    def report(user, count):
        site.run("learn", "--by", user, "--spam", site.write("junk", mbox(*(fields() for _ in range(count)))))
        return json.loads(site.run("stats", "--json").out)["outliers"]

    assert report("bo@example.test", 30) == []
    assert report("cy@example.test", 2) == [{"user": "bo@example.test", "kind": "spam", "reports": 30, "others": 2}]
    assert "forget --reports-by bo@example.test" in " ".join(site.run("stats").out.split())
    assert report("di@example.test", 20) == []
