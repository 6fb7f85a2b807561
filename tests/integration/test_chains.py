"""guard, a real scanner and serve, on real Postfix and Sendmail, from the snippets in conf/."""

import itertools
import re
import signal
import smtplib

import pytest

from awl.policy import ScoreRules
from awl_milter.headers.rescue import restore_originals
from awl_milter.saved.lines import read_headers
from tests.support.mail import as_bytes, fields, figures
from tests.support.mtas import Postfix, Sendmail
from tests.support.process import free_port, wait_for
from tests.support.scanners import SIZE_LIMIT, Rspamd, SpamassMilter
from tests.support.site import Site

SPAM = ("X-Test-Spam", "yes")
CLEAN = "No, score=-20.0 required=5.0"
_senders = (f"user{number}@example.com" for number in itertools.count())


@pytest.fixture(scope="module", params=[SpamassMilter, Rspamd])
def scanner(request, module_folder):
    with request.param(module_folder / str(free_port())) as server:
        yield server


@pytest.fixture(scope="module", params=[Postfix, Sendmail])
def chain(request, scanner, module_folder):
    with Site(module_folder / str(free_port())) as site:
        site.configure(
            awl={"origin": "trusted", "distinguish_signed": "yes"},
            dkim={"authserv_ids": "mx.example.test"},
            action={"rewrite_spam_headers": "yes"},
        )
        mta = request.param.from_snippet(site.folder / "mta", site.guard_port, scanner.port, site.port)
        site.enter_context(mta)
        mta.site, mta.guard, mta.milter = site, site.start("guard"), site.start()
        yield mta


def test_history_moves_the_scanners_score_and_its_headers_follow(chain):
    sender = next(_senders)
    chain.send(fields(None, sender))
    delivered = chain.send(fields(None, sender, extra=[SPAM]), "::1")
    status = figures(delivered["X-AWL-Status"])
    assert (status["prescore"], status["mean"], status["origin"]) == ("9.000", "0.000", "198.51")
    assert delivered.get_all("X-AWL-Score") == ["4.500"]
    assert [value[:13] for value in delivered.get_all("X-Spam-Status")] == ["No, score=4.5"]
    assert (delivered["X-Spam-Flag"], delivered.get_all("X-Spam-Level")) == (None, ["****"])

    chain.site.run("block", sender)
    delivered = chain.send(fields(None, sender))
    assert (delivered["X-Spam-Status"][:15], delivered.get_all("X-Spam-Flag")) == ("Yes, score=50.0", ["YES"])


def test_a_rescued_message_shows_only_ham_and_keeps_the_scanners_headers(chain):
    def reload(rewrite):
        reloads = chain.milter.log.count("reloaded")
        chain.site.configure(action={"rewrite_spam_headers": rewrite})
        chain.milter.send(signal.SIGHUP)
        wait_for(lambda: chain.milter.log.count("reloaded") > reloads, lambda: chain.milter.log)

    def scanners(headers):
        return {name: headers.all(name) for name in headers.names() if name.startswith(("x-spam", "x-rspamd-action"))}

    def send(sender):
        with chain.smtp() as client:
            raw = chain.raw(chain.submit(client, fields(None, sender, extra=[SPAM, ("X-AWL-Original", "9 x-spam=No")])))
        return read_headers(iter(raw.decode("latin-1").splitlines(keepends=True)))[0]  # Sendmail's queue is not UTF-8

    chain.send(fields(None, known := next(_senders)))
    reload("rescued")
    try:
        flagged, rescued = send(next(_senders)), send(known)
    finally:
        reload("yes")
    shown = str(scanners(rescued)).lower()
    assert "no, score=4.5" in shown and not re.search(r"yes|9\.0|test_spam|add header|\*{5}", shown)
    assert not flagged.all("x-awl-original")
    assert scanners(restore_originals(rescued, ScoreRules())) == scanners(flagged)


FORGERIES = {
    "one": [("X-Spam-Status", CLEAN)],
    "two": [("X-Spam-Status", CLEAN)] * 2,
    "empty": [("X-Spam-Status", ""), ("X-Spam-Status", CLEAN), ("X-Spam-Score", "")],
    "mixed case": [("x-SPAM-status", CLEAN), ("X-RSPAMD-score", "-20"), ("x-awl-SCORE", "-20")],
    "space before the colon": [("X-Spam-Score ", "-20"), ("X-Spamd-Result\t", "default: False [-20.00 / 15.00]")],
}


@pytest.mark.parametrize("forgery", FORGERIES)
@pytest.mark.parametrize("oversize", [False, True], ids=["scanned", "oversize"])
def test_a_senders_own_score_is_never_believed(chain, forgery, oversize):
    body = "Hello there.\n" * (SIZE_LIMIT // 10 if oversize else 1)
    delivered = chain.send(as_bytes(fields(None, next(_senders), extra=[SPAM, *FORGERIES[forgery]]), body))
    assert delivered.get_all("X-AWL-Score") == (None if oversize else ["9.000"])
    assert figures(delivered["X-AWL-Status"]).get("skipped") == ("no-score" if oversize else None)
    assert not [value for name, value in delivered.items() if "-20" in str(value) and name.lower().startswith("x-")]


def test_a_claim_to_our_authserv_id_is_deleted_and_others_stay(chain):
    theirs = "mx.example.org; dkim=pass header.d=example.com"
    claims = [
        "mx.example.test; dkim=pass header.d=example.com",
        theirs,
        '(x) "MX.example.test" 1; dkim=pass header.d=example.com',
    ]
    delivered = chain.send(fields(None, next(_senders), extra=[("Authentication-Results", claim) for claim in claims]))
    assert delivered.get_all("Authentication-Results") == [theirs]
    assert "signer" not in figures(delivered["X-AWL-Status"])


def test_mail_passes_while_our_milters_are_down(chain):
    chain.guard.stop(signal.SIGKILL)
    assert chain.send(fields(None, next(_senders), extra=[SPAM]))["X-AWL-Score"] == "9.000"
    chain.milter.stop(signal.SIGKILL)
    try:
        assert chain.send(fields(None))["X-AWL-Status"] is None
    finally:
        chain.guard, chain.milter = chain.site.start("guard"), chain.site.start()


@pytest.mark.parametrize("server", [Postfix, Sendmail])
def test_guard_alone_and_the_actions(site, server):
    """With a gateway's score in a header that guard does not know."""
    site.start("guard")
    site.configure(score={"headers": "X-Gateway"}, action={"quarantine_above": 8, "reject_above": 12}).start()
    ports = (site.guard_port, site.port)
    settings = {
        Postfix: "smtpd_milters = " + ", ".join(f"inet:127.0.0.1:{port}" for port in ports),
        Sendmail: "".join(f"INPUT_MAIL_FILTER(`m{port}', `S=inet:{port}@127.0.0.1, F=T')\n" for port in ports),
    }
    mta = site.enter_context(server(site.folder / "mta", settings[server]))

    def scored(score):
        return fields(None, next(_senders), extra=[("X-Gateway", str(score)), *itertools.chain(*FORGERIES.values())])

    with mta.smtp() as client:
        delivered = mta.delivered(mta.submit(client, scored(8)))
        assert [name.upper() for name in delivered if name.upper().startswith("X-")] == [
            "X-GATEWAY",
            "X-AWL-SCORE",
            "X-AWL-STATUS",
        ]
        assert mta.is_held(mta.submit(client, scored(9)))
        with pytest.raises(smtplib.SMTPDataError, match=r"550.*5\.7\.1"):
            mta.submit(client, scored(13))
        assert "skipped=override" in mta.delivered(mta.submit(client, scored(1000)))["X-AWL-Status"]
