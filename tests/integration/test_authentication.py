"""Real scanners check real signatures against a name server on loopback. The milter has no [dkim] setting."""

import base64
import re
import signal
import subprocess

import dkim
import pytest

from tests.support.dns import NameServer
from tests.support.layouts import LAYOUTS, Letter
from tests.support.mail import figures
from tests.support.process import need, wait_for
from tests.support.stock import append, edit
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
        server.records["spf.example.org."] = f"v=spf1 ip4:{HOME} -all"
        server.records["_dmarc.spf.example.org."] = "v=DMARC1; p=reject"
        server.hosts["spf.example.org."] = HOME
        yield server


@pytest.fixture(scope="module", params=["rspamd", "spamass-milter"])
def servers(request, module_folder, dns):
    if request.param != "rspamd":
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
    raw, domain = re.sub(rb"\r?\n", b"\r\n", letter.raw), domain or letter.sender.partition("@")[2]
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


def auth(layout, letter, client=ELSEWHERE):
    return lands(layout, letter, client)[2]


def test_a_second_address_in_from_does_not_lend_its_signature(layout, key):
    for name in (
        f"Ann (a(b) <x@{SERVICE}>)",
        f'"<x@{SERVICE}>"',
        f'"x@{SERVICE}, (Ann"',
        f"=?utf-8?q?=3Cx=40{SERVICE}=3E=2C?=",
    ):
        letter = Letter(sender="ann@example.net", extra=[("From", f"{name} <ann@example.net>")])
        assert auth(layout, signed(letter, key, SERVICE)) == "none", name


def test_a_forgers_own_arc_seal_proves_nothing(layout, key):
    letter = signed(Letter(sender="ann@example.org"), key, SERVICE)
    raw = f"Authentication-Results: {SERVICE}; arc=none; dkim=pass header.d=example.org\r\n".encode() + letter.raw
    seal = dkim.arc_sign(raw, b"s1", SERVICE.encode(), key, SERVICE.encode(), include_headers=[b"from", b"to"])
    letter.raw = b"".join(seal) + raw
    assert auth(layout, letter) != "pass"
    message = layout.delivered(letter)[1]
    assert "ARC_ALLOW" in message.get("X-Spamd-Result", "") or "ARC_VALID" in message["X-Spam-Status"]


@pytest.mark.parametrize("domain", ["example.org", "example.net"])
def test_a_good_signature_counts_beside_a_broken_one(layout, key, domain):
    letter = signed(Letter("A few words.", f"ann@{domain}"), key, SERVICE)
    letter.raw = letter.raw.replace(b"A few words.", b"Other words.")
    assert auth(layout, signed(letter, key)) == "pass"


def quoting(text, sender):
    return Letter(sender=sender, extra=[("Reply-To", f'<"{text}"@{SERVICE}>'), ("DKIM-Signature", "x")])


@pytest.mark.parametrize("servers", ["rspamd"], indirect=True)
def test_text_that_rspamd_quotes_is_no_symbol(layout, key):
    def tricks():
        signature = "]; R_DKIM_ALLOW(-0.20)[example.net:s=s1]; X(0.00)["
        forgery = quoting(signature, "ann@example.net")
        assert auth(layout, forgery) == "none"
        encoded = "=?utf-8?b?" + base64.b64encode(signature.encode()).decode() + "?="
        full_width = signature.translate({ord(mark): ord(mark) + 0xFEE0 for mark in "];()["})
        for text in (encoded, full_width, "x" + "é" * 400):
            assert auth(layout, quoting(text, "ann@example.net")) == "none"
        assert auth(layout, quoting("]; X(0.00){", "ann@example.org")) == "fail"
        for text in ("]; AWL(0.00)[", "]; GTUBE(0.00)[", "a (whitelisted), b"):
            assert layout.send(quoting(text, "pest@example.net")) == "Junk"
        assert auth(layout, signed(quoting("[a]; b", "ann@example.net"), key)) == "pass"
        return layout.delivered(forgery)[1].get_all("X-Spamd-Result")

    layout.site.run("block", "pest@example.net")
    file = layout.scanner.local / "milter_headers.conf"
    file.write_text('use = ["x-spam-status"];\nextended_spam_headers = true;\n')
    layout.scanner.restart()
    assert "R_DKIM_ALLOW(-0.20)[example.net" in tricks()[0]
    assert "setup adds awl-escape" in layout.check()

    mend(layout)
    assert "awl-escape" not in layout.check()
    (result,) = tricks()
    assert "R_DKIM_ALLOW(-0.20)_example.net" in result
    assert auth(layout, signed(quoting("]; X(0.00)[", "ann@example.net"), key)) == "pass"


def mend(layout):
    layout.postfix._settle()
    options = ["--postfix-config", layout.postfix.etc, *layout.check_options]
    layout.site.run("setup", "--apply", *options)
    assert "+++" not in layout.site.run("setup", *options).out
    layout.scanner.restart()
    layout.postfix.restart()


@pytest.mark.parametrize("servers", ["amavis"], indirect=True)
def test_setup_mends_large_signed_mail_behind_amavis(layout, key):
    def large():
        return auth(layout, signed(Letter("Item by item, as we said.\n" * 9000, "ann@example.org"), key))

    (layout.scanner.etc / "60-awl-milter").write_text("use strict;\n$sa_tag_level_deflt = -999;\n\n1;\n")
    layout.scanner.restart()
    assert large() == "fail" and "taken for a forgery" in layout.check()
    mend(layout)
    assert large() == "pass" and "enable_dkim_verification" not in layout.check()


@pytest.mark.parametrize("servers", ["spamc"], indirect=True)
def test_setup_mends_mail_that_relies_on_spf_behind_a_pipe(layout):
    edit(layout.postfix.etc / "master.cf", {"flags=R ": ""})
    layout.postfix.restart()
    assert auth(layout, Letter(sender="ann@spf.example.org"), HOME) == "fail" and "flags=R" in layout.check()
    mend(layout)
    assert auth(layout, Letter(sender="ann@spf.example.org"), HOME) == "pass" and "flags=R" not in layout.check()
    assert auth(layout, Letter(sender="ann@spf.example.org")) == "fail"


@pytest.mark.parametrize("servers", ["spamc"], indirect=True)
def test_a_rule_set_with_other_names_for_dmarcs_results(layout, key):
    assert "DMARC_NONE" not in layout.check()
    rules = ["header DMARC_NONE eval:check_dmarc_missing()", "header DMARC_FAIL_REJECT eval:check_dmarc_reject()"]
    append(
        layout.scanner.etc / "local.cf", "\n".join([*rules, "priority DMARC_FAIL_REJECT 500", "score DMARC_REJECT 0"])
    )
    layout.scanner.restart()
    letter = signed(Letter(sender="ann@example.net"), key)
    assert auth(layout, letter) == "pass" and "DMARC_NONE" in layout.delivered(letter)[1]["X-Spam-Status"]
    assert auth(layout, Letter(sender="ann@example.org")) == "fail"
    assert "has its own DMARC_NONE" in layout.check()
