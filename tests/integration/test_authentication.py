"""Real scanners check real signatures against a name server on loopback. The milter has no [dkim] setting."""

import base64
import signal
import subprocess

import dkim
import pytest

from tests.support.dns import NameServer
from tests.support.layouts import LAYOUTS, Letter
from tests.support.mail import figures
from tests.support.process import need, wait_for
from tests.support.stock_scanners import DOUBTFUL, SPAMMY

HOME, NEXT_DOOR, ELSEWHERE = "198.51.100.7", "198.51.100.99", "203.0.113.9"
POLICIES = {"example.com": "none", "example.org": "reject", "example.net": None}
HISTORY = 10
SERVICE = "mailer.example"
NOTE = "the scanner reported no authentication"


@pytest.fixture(scope="module")
def key():
    return subprocess.check_output([need("openssl"), "genrsa", "2048"])


@pytest.fixture(scope="module")
def dns(key):
    public = subprocess.check_output([need("openssl"), "pkey", "-pubout", "-outform", "DER"], input=key)
    with NameServer() as server:
        for domain in (*POLICIES, SERVICE):
            server.hosts[f"{domain}."] = HOME
            server.records[f"s1._domainkey.{domain}."] = "v=DKIM1; k=rsa; p=" + base64.b64encode(public).decode()
            if policy := POLICIES.get(domain):
                server.records[f"_dmarc.{domain}."] = f"v=DMARC1; p={policy}"
        yield server


@pytest.fixture(scope="module", params=["rspamd", "spamass-milter"])
def servers(request, module_folder, dns):
    if request.param == "spamass-milter":
        need(*(f"/usr/share/perl5/Mail/{module}.pm" for module in ("DKIM", "DMARC", "SPF")))
    with LAYOUTS[request.param](module_folder / request.param, dns) as layout:
        layout.site.configure(awl={"model": "reputation"})
        layout.start().add_milter()
        yield layout


@pytest.fixture
def layout(servers, folder):
    """With an empty list."""
    servers.serve.stop(signal.SIGKILL)
    servers.serve = servers.site.configure(store={"url": folder / "list"}).start()
    assert "dkim" not in servers.site.settings
    return servers


def signed(letter, key, domain=None):
    raw, domain = letter.raw.replace(b"\n", b"\r\n"), domain or letter.sender.partition("@")[2]
    covered = [b"from", b"to", b"subject", b"date", b"message-id"]
    letter.raw = dkim.sign(raw, b"s1", domain.encode(), key, include_headers=covered) + raw
    return letter


def lands(layout, letter, client):
    """Its folder, whether the scanner flagged it, the milter's `auth`, and how many messages of history it had."""
    layout.send(letter, client)
    folder, message = layout.delivered(letter)
    print(message["X-Spamd-Result"] or message["X-Spam-Status"], message["X-AWL-Status"], sep="\n")
    status = figures(message["X-AWL-Status"])
    is_flagged = float(status.get("prescore", status["score"])) >= float(status["required"])
    return folder, is_flagged, status["auth"], int(status["count"])


def gain_history(layout, key, sender):
    for count in range(HISTORY):
        assert lands(layout, signed(Letter(sender=sender), key), HOME) == ("INBOX", False, "pass", count)


@pytest.mark.parametrize("domain", POLICIES)
def test_a_signed_false_alarm_is_delivered_and_a_forgery_is_not(layout, dns, key, domain):
    sender, unproven = f"ann@{domain}", "fail" if POLICIES[domain] else "none"
    gain_history(layout, key, sender)
    assert {f"s1._domainkey.{domain}.", f"_dmarc.{domain}."} <= set(dns.queries)

    altered = signed(Letter("A few words.", sender), key)
    altered.raw = altered.raw.replace(b"A few words.", SPAMMY.encode())
    for number, forgery in enumerate((Letter(SPAMMY, sender), altered, signed(Letter(SPAMMY, sender), key, SERVICE))):
        # Without a DMARC record, the forger is a sender with a history of their own.
        assert lands(layout, forgery, NEXT_DOOR) == ("Junk", True, unproven, 0 if POLICIES[domain] else number)

    assert lands(layout, signed(Letter(SPAMMY, sender), key), ELSEWHERE) == ("INBOX", True, "pass", HISTORY)
    # SPAMMY alone is so near rspamd's threshold that the half point for looking like good mail would decide.
    strangers = signed(Letter(f"{SPAMMY} {DOUBTFUL}", f"stranger@{domain}"), key)
    assert lands(layout, strangers, ELSEWHERE) == ("Junk", True, "pass", 0)


def test_check_notes_a_scanner_that_reports_no_authentication(layout, key):
    def check_after(count):
        def counted():
            said = layout.check()
            return f"of the latest {count} messages" in said and said

        return wait_for(counted, layout.check)

    for number in range(10):
        assert lands(layout, Letter(sender=f"writer{number}@example.net"), HOME)[2] == "none"
    assert NOTE in check_after(10)
    layout.send(signed(Letter(), key))
    assert NOTE not in check_after(11)
