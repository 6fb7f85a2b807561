"""What `check` finds in a real Postfix's settings."""

import os
import shutil

import pytest

from awl_milter.check.servers import check_servers
from tests.support import releases
from tests.support.mtas import Postfix
from tests.support.process import ROOT, Process, call, free_port, need, wait_for
from tests.support.site import Site

STRIP = "header_checks = regexp:{checkout}/conf/postfix/awl-milter.header_checks"


def report(site, postfix, status):
    return site.run("check", "--postfix-config", postfix.write_settings().etc, status=status).out


def test_the_shipped_snippet_passes(site):
    postfix = Postfix.from_snippet(site.folder / "mta", site.guard_port, 11332, site.port)
    site.start()
    assert "start awl-milter guard" in report(site, postfix, 1)
    site.start("guard")
    assert "note  postfix" not in report(site, postfix, 0)


@pytest.mark.parametrize(
    ("settings", "finding"),
    [
        ("smtpd_milters = inet:127.0.0.1:11332", "missing from smtpd_milters; add inet:127.0.0.1:{port}"),
        ("smtpd_milters = inet:localhost:{port} inet:localhost:11332\n" + STRIP, "ahead of the scanner"),
        ("smtpd_milters = inet:localhost:{port}, inet:localhost:7\n" + STRIP, "ahead of inet:localhost:7"),
        ("smtpd_milters = unix:spamass/s, inet:localhost:{port}", "nothing deletes a sender's own X-Spam-Status"),
        ("smtpd_milters = unix:s, inet:localhost:{guard_port}, inet:localhost:{port}", "guard must be first"),
        ("smtpd_milters = unix:s, inet:localhost:{port}\nheader_checks = regexp:/none", "cannot read header_checks"),
        ("smtpd_milters = unix:s, inet:{port}@127.0.0.1\n" + STRIP, "libmilter's spelling"),
        ("smtpd_milters = unix:s, inet:localhost:{port}\n" + STRIP, None),
    ],
)
def test_the_usual_mistakes(site, settings, finding):
    site.start()
    names = {"port": site.port, "guard_port": site.guard_port, "checkout": site.checkout}
    found = report(site, Postfix(site.folder / "mta", settings.format(**names)), 1 if finding else 0)
    assert (finding or "mail stops while the milter is down").format(**names) in found


@pytest.mark.parametrize(
    ("inside", "mode", "finding"),
    [(False, "0666", "outside smtpd's chroot"), (True, "0660", "not writable by postfix"), (True, "0666", None)],
)
def test_a_unix_socket_that_postfix_cannot_use(site, inside, mode, finding):
    path = site.folder / ("mta/queue/socket" if inside else "socket")
    listed = "/socket" if inside else path
    postfix = Postfix(
        site.folder / "mta", f"smtpd_milters = unix:{listed}\n" + STRIP.format(checkout=site.checkout)
    ).write_settings()
    master = postfix.etc / "master.cf"
    master.write_text(master.read_text().replace("inet n - n", "inet n - y"))
    site.configure(milter={"socket": f"unix:{path}", "socket_mode": mode}).start()
    found = site.run("check", "--postfix-config", postfix.etc, status=1 if finding else 0).out
    assert (finding or "header_checks deletes") in found


class Stock:
    """Debian's own main.cf and master.cf, edited with postconf."""

    def __init__(self, site, folder):
        self.site, self.folder, self.etc = site, folder, folder / "postfix"
        self.postconf = need("postconf")
        self.etc.mkdir()
        shutil.copy("/usr/share/postfix/main.cf.debian", self.etc / "main.cf")
        shutil.copy("/usr/share/postfix/master.cf.dist", self.etc / "master.cf")
        self.names = {
            "SERVE": f"inet:127.0.0.1:{site.port}",
            "GUARD": f"inet:127.0.0.1:{site.guard_port}",
            "RSPAMD": "inet:127.0.0.1:11332",
            "STRIP": f"regexp:{ROOT}/conf/postfix/awl-milter.header_checks",
            "BACK": "127.0.0.1:10025/inet",
            "HERE": str(folder),
        }
        (folder / "own").write_text("/name=.*exe/ REJECT\n")
        (folder / "clients").write_text("# ours\n192.0.2.0/24\n  DISABLE\n")
        (folder / "filter").write_text('#!/bin/sh\n/usr/bin/spamc | /usr/sbin/sendmail -i "$@"\n')
        self.edit("myhostname = mx.example.test", "milter_default_action = accept")

    def fill(self, text):
        for name, value in self.names.items():
            text = text.replace(name, value)
        return text

    def edit(self, *lines):
        """A line is `name = value`, `service/type/name = value`, or a line of master.cf."""
        for line in map(self.fill, lines):
            name, second = line.split()[:2]
            edit = ["-M", f"{name}/{second}={line}"] if second != "=" else ["-P" if "/" in name else "-e", line]
            call(self.postconf, "-c", self.etc, *edit)
            for file in self.etc.iterdir():  # Postfix waits for fresh files to settle
                os.utime(file, (1e9, 1e9))
        return self

    def rspamd(self, headers):
        """The packaged settings, less the module that looks up servers."""
        folder = self.folder / "rspamd"
        need("rspamadm")
        shutil.copytree("/etc/rspamd", folder, ignore=shutil.ignore_patterns("local.d", "override.d"))
        (folder / "local.d").mkdir()
        (folder / "modules.d/fuzzy_check.conf").unlink()
        (folder / "local.d/milter_headers.conf").write_text(headers)
        return folder

    def check(self, rspamd=None, spamassassin=None):
        folders = (path and str(path) for path in (self.etc, rspamd, spamassassin))
        return [f"{level} {text}" for level, text, _ in check_servers(self.site.config, *folders)]

    def expect(self, *wanted, **folders):
        """Each is the start of a finding, with ... for a gap. Nothing else may fail."""
        found = self.check(**folders)
        others = list(found)
        for start, *parts in (self.fill(text).split("...") for text in wanted):
            matches = [line for line in found if line.startswith(start) and all(part in line for part in parts)]
            assert matches, "\n".join([start, *found])
            others = [line for line in others if line not in matches]
        assert [line for line in others if line.startswith("FAIL")] == []
        return found


@pytest.fixture(scope="module")
def running(module_folder):
    with Site(module_folder) as site:
        site.start()
        site.start("guard")
        yield site


@pytest.fixture
def stock(running, folder):
    return Stock(running, folder)


MILTER = ["smtpd_milters = GUARD, RSPAMD, SERVE", "non_smtpd_milters = $smtpd_milters"]
SPAMASS = ["smtpd_milters = { GUARD, default_action=accept }, unix:spamass/spamass.sock, SERVE"]
AMAVIS = [
    "smtp-amavis unix - - y - 2 smtp",
    "127.0.0.1:10025 inet n - y - - smtpd -o content_filter= -o smtpd_milters=SERVE",
    "BACK/receive_override_options = no_header_body_checks,no_unknown_recipient_checks",
    "content_filter = smtp-amavis:[127.0.0.1]:10024",
    "smtpd_milters = GUARD",
    "non_smtpd_milters = GUARD",
]
PIPE = "scan unix - n n - - pipe user=debian-spamd argv="
SPAMC = [
    PIPE + "/usr/bin/spamc -f -e /usr/sbin/sendmail -oi -f ${sender} ${recipient}",
    "smtp/inet/content_filter = scan",
    "pickup/unix/receive_override_options = no_header_body_checks",
    "smtpd_milters = GUARD",
    "non_smtpd_milters = SERVE",
]
GATEWAY = ["smtpd_milters = SERVE"]
GATEWAY_PORT = [*MILTER, "2525 inet n - y - - smtpd -o smtpd_milters=SERVE"]
SUBMISSION = "submission inet n - y - - smtpd -o smtpd_milters="
INHERITING = "127.0.0.1:10025 inet n - y - - smtpd -o content_filter="
OWN_CLEANUP = "clean2 unix n - y - 0 cleanup"

RIGHT = {
    "rspamd": (MILTER, "ok postfix: smtp/inet, pickup/unix: guard comes first"),
    "spamass-milter": (SPAMASS, "ok postfix: smtp/inet: smtpd_milters lists"),
    "amavis": (AMAVIS, "ok postfix: BACK: smtpd_milters lists"),
    "amavis, with header_checks": ([*AMAVIS, "smtpd_milters =", "header_checks = STRIP"], "ok ...header_checks del"),
    "amavis, with a cleanup of its own": (
        [
            *AMAVIS,
            "header_checks = STRIP",
            OWN_CLEANUP + " -o header_checks=",
            "BACK/receive_override_options =",
            "BACK/cleanup_service_name = clean2",
        ],
        "ok postfix: BACK",
    ),
    "amavis, on other ports": (
        [*AMAVIS, "content_filter = smtp-amavis:[127.0.0.1]:2000", "127.0.0.1:2001 inet n - y - - smtpd"],
        "ok postfix: BACK",
    ),
    "spamc": (SPAMC, "ok postfix: pickup/unix: non_smtpd_milters lists"),
    "spamc in a script": ([*SPAMC, PIPE + "HERE/filter"], "note spamassassin: its settings were not read"),
    "gateway": (GATEWAY, "note postfix: smtp/inet: no scanner is listed"),
    "gateway's port": (GATEWAY_PORT, "note postfix: 2525/inet: no scanner is listed"),
    "gateway and DKIM": (["smtpd_milters = inet:localhost:8891, SERVE"], "note ...earlier hop"),
    "gateway by address": (
        ["smtpd_milters = GUARD, SERVE", "smtpd_milter_maps = inline:{ 192.0.2.1=SERVE }"],
        "ok postfix: smtp/inet for 192.0.2.1: no scanner",
    ),
    "postscreen": ([*MILTER, "smtp inet n - y - 1 postscreen", "smtpd pass - - y - - smtpd"], "ok postfix: smtpd/pass"),
    "a filter for viruses": ([*MILTER, *AMAVIS[:4], "BACK/smtpd_milters ="], "note ...if that writes the score"),
    "some clients exempt": (
        [*MILTER, "smtpd_milter_maps = cidr:HERE/clients"],
        "note postfix: smtp/inet for 192.0.2.0/24: ...not adjusted",
    ),
    "a port for local programs": (
        [*MILTER, "127.0.0.1:2526 inet n - y - - smtpd -o receive_override_options=no_milters"],
        "note postfix: 127.0.0.1:2526/inet: no_milters",
    ),
    "a filter on another host": (
        [*AMAVIS[:1], "content_filter = smtp-amavis:[192.0.2.9]:10024", *MILTER],
        "note ...cannot tell where mail comes back",
    ),
}


@pytest.mark.parametrize("name", RIGHT)
def test_a_right_layout_passes_also_with_submission_that_has_no_milters(stock, name):
    settings, finding = RIGHT[name]
    stock.edit(*settings, SUBMISSION).expect(finding)


# The settings, what check says, and its advice as an admin would follow it.
WRONG = {
    "guard on the return port": (
        [*AMAVIS, INHERITING],
        ["BACK: guard deletes the real score...its own -o smtpd_milters=", "BACK: the milter is missing...-o smtpd_m"],
        ["BACK/smtpd_milters = SERVE"],
    ),
    "header_checks on the return port": (
        [*AMAVIS, "header_checks = STRIP", "BACK/receive_override_options ="],
        ["BACK: header_checks deletes the real X-Spam-Status...add no_header_body_checks"],
        ["BACK/receive_override_options = no_header_body_checks"],
    ),
    "header_checks in the return port's cleanup": (
        [
            *AMAVIS,
            OWN_CLEANUP + " -o header_checks=STRIP",
            INHERITING + " -o cleanup_service_name=clean2 -o smtpd_milters=SERVE",
        ],
        ["BACK: header_checks deletes the real"],
        ["BACK/receive_override_options = no_header_body_checks"],
    ),
    "amavis's usual no_milters": (
        [*AMAVIS, INHERITING + " -o receive_override_options=no_header_body_checks,no_milters"],
        ["BACK: no_milters...set -o smtpd_milters=SERVE, and only then remove"],
        ["BACK/smtpd_milters = SERVE", "BACK/receive_override_options = no_header_body_checks"],
    ),
    "serve ahead of amavis": (
        [*AMAVIS, "smtpd_milters = GUARD, SERVE", "BACK/smtpd_milters ="],
        ["smtp/inet: the milter is ahead of the scanner smtp-amavis...on BACK add SERVE"],
        ["smtpd_milters = GUARD", "BACK/smtpd_milters = SERVE"],
    ),
    "serve ahead of amavis for local mail": (
        [*AMAVIS, "non_smtpd_milters = SERVE"],
        ["pickup/unix: the milter is ahead...out of non_smtpd_milters here, and keep it on BACK"],
        ["non_smtpd_milters ="],
    ),
    "no guard ahead of amavis": (
        [*AMAVIS, "smtpd_milters ="],
        ["smtp/inet: nothing deletes...for this service only"],
        ["smtp/inet/smtpd_milters = GUARD"],
    ),
    "no way back": (
        [AMAVIS[0], *AMAVIS[3:]],
        ["the milter is missing...where scanned mail comes in"],
        AMAVIS[1:3],
    ),
    "a loop": (
        [*AMAVIS, "127.0.0.1:10025 inet n - y - - smtpd -o smtpd_milters="],
        ["BACK: mail back from...add -o content_filter=", "the milter is missing"],
        ["BACK/content_filter =", "BACK/smtpd_milters = SERVE"],
    ),
    "no transport": (
        [*MILTER, "content_filter = none:[127.0.0.1]:1"],
        ["smtp/inet, pickup/unix: master.cf has no transport"],
        ["content_filter ="],
    ),
    "a map that disables the return port": (
        [*AMAVIS, "smtpd_milter_maps = cidr:{ {127.0.0.0/8 DISABLE} }"],
        ["BACK: the milter is missing from smtpd_milter_maps...-o smtpd_milter_maps="],
        ["BACK/smtpd_milter_maps ="],
    ),
    "guard behind spamc": (
        [*SPAMC, "non_smtpd_milters = GUARD, SERVE"],
        ["pickup/unix: guard deletes the real score...out of non_smtpd_milters"],
        ["non_smtpd_milters = SERVE"],
    ),
    "guard in pickup's cleanup": (
        [*SPAMC, OWN_CLEANUP + " -o non_smtpd_milters=GUARD,SERVE", "pickup/unix/cleanup_service_name = clean2"],
        ["pickup/unix: guard deletes the real score"],
        ["clean2/unix/non_smtpd_milters = SERVE"],
    ),
    "header_checks behind spamc": (
        [*SPAMC, "header_checks = STRIP", "pickup/unix/receive_override_options ="],
        ["pickup/unix: header_checks deletes the real"],
        ["pickup/unix/receive_override_options = no_header_body_checks"],
    ),
    "serve ahead of spamc": (
        [*SPAMC, "smtpd_milters = GUARD, SERVE", "non_smtpd_milters ="],
        ["smtp/inet: the milter is ahead of the scanner scan...on pickup/unix add SERVE"],
        ["smtpd_milters = GUARD", "non_smtpd_milters = SERVE"],
    ),
    "guard behind a gateway": (
        ["smtpd_milters = GUARD, SERVE"],
        ["smtp/inet: guard deletes an earlier hop's score...smtpd_milter_maps"],
        ["smtpd_milter_maps = cidr:{ {192.0.2.25 { SERVE, default_action=accept }} }"],
    ),
    "header_checks behind a gateway": (
        ["smtpd_milters = GUARD, SERVE", "smtpd_milter_maps = cidr:{ {192.0.2.25 SERVE} }", "header_checks = STRIP"],
        ["smtp/inet for 192.0.2.25: header_checks deletes an earlier hop's score"],
        ["header_checks ="],
    ),
    "header_checks on a gateway's port": (
        [*GATEWAY_PORT, "header_checks = STRIP"],
        ["2525/inet: header_checks deletes an earlier hop's score"],
        ["header_checks ="],
    ),
    "no_milters": (
        [*MILTER, "receive_override_options = no_milters"],
        ["smtp/inet: no_milters keeps the milter from running; remove no_milters"],
        ["receive_override_options ="],
    ),
    "a service's own list": (
        [*MILTER, "smtp/inet/smtpd_milters = RSPAMD", "2525 inet n - y - - smtpd"],
        ["smtp/inet: the milter is missing from smtpd_milters; add SERVE last"],
        ["smtp/inet/smtpd_milters = GUARD,RSPAMD,SERVE"],
    ),
    "a map for everyone": (
        [*MILTER, "smtpd_milter_maps = static:RSPAMD"],
        ["smtp/inet: the milter is missing from smtpd_milter_maps"],
        ["smtpd_milter_maps = static:{ GUARD, RSPAMD, SERVE }"],
    ),
    "a map in the wrong order": (
        [*MILTER, "smtpd_milter_maps = cidr:{ {192.0.2.0/24 GUARD, SERVE, RSPAMD} }"],
        ["smtp/inet for 192.0.2.0/24: the milter is ahead of the scanner"],
        ["smtpd_milter_maps = cidr:{ {192.0.2.0/24 GUARD, RSPAMD, SERVE} }"],
    ),
    "smtpd_proxy_filter": (
        [*MILTER, "smtp/inet/smtpd_proxy_filter = 127.0.0.1:10024"],
        ["smtp/inet: with smtpd_proxy_filter"],
        ["smtp/inet/smtpd_proxy_filter ="],
    ),
    "no login macro": (
        [*MILTER, "submission inet n - y - - smtpd", "milter_mail_macros = i {mail_addr}"],
        ["smtp/inet, submission/inet: ...add {auth_authen} to milter_mail_macros"],
        ["milter_mail_macros = i {mail_addr} {auth_authen}"],
    ),
    "milter_header_checks": (
        [*MILTER, "milter_header_checks = STRIP"],
        ["smtp/inet, pickup/unix: milter_header_checks deletes the real"],
        ["milter_header_checks ="],
    ),
    "serve twice": (
        [*AMAVIS[:2], "content_filter = smtp-amavis:[127.0.0.1]:10024", "smtpd_milters = GUARD, RSPAMD, SERVE"],
        ["smtp/inet: ...keep it on BACK"],
        ["smtpd_milters = GUARD, RSPAMD"],
    ),
}


@pytest.mark.parametrize("name", WRONG)
def test_a_mistake_fails_and_the_advice_mends_it(stock, name):
    settings, findings, advice = WRONG[name]
    stock.edit(*settings).expect(*(f"FAIL postfix: {finding}" for finding in findings))
    stock.edit(*advice).expect("ok postfix: ...lists the milter")


def test_the_harm_of_header_checks_is_noted(stock):
    stock.edit(*MILTER, "header_checks = STRIP", "mime_header_checks =", "nested_header_checks =")
    assert "attachments" not in str(stock.expect("note postfix: pickup/unix: ...postsuper -r"))
    stock.edit("header_checks = regexp:HERE/own, STRIP")
    stock.expect(
        "note ...attachments; if they should, set mime_header_checks and nested_header_checks to regexp:HERE/own"
    )
    stock.edit("mime_header_checks = regexp:HERE/own", "nested_header_checks = regexp:HERE/own")
    stock.edit("pickup/unix/receive_override_options = no_header_body_checks")
    assert "note postfix" not in str(stock.expect())


@pytest.mark.parametrize(
    ("headers", "finding"),
    [
        ("", "FAIL rspamd: writes no score;"),
        ((ROOT / "conf/rspamd/milter_headers.conf").read_text(), "ok rspamd"),
        ("extended_spam_headers = true;", "ok rspamd: writes its score in X-Spamd-Result"),
        ('use = ["x-spam-status"]; enabled = false;', "FAIL rspamd: writes no score;"),
        ('use = "x-spam-status"; routines { x-spam-status { header = "X-Mine"; } }', "FAIL ...add X-Mine to [score]"),
        ('use = ["mine"]; custom { mine = "return function() end"; }', "note rspamd: only a custom routine"),
        ("use = [", "note rspamd: cannot read"),
    ],
)
def test_whether_rspamd_writes_a_score(stock, headers, finding):
    stock.edit(*MILTER).expect(finding, rspamd=stock.rspamd(headers))


def test_rspamd_is_known_by_its_own_settings(stock):
    folder = stock.rspamd("")
    (folder / "local.d/worker-proxy.inc").write_text('bind_socket = "*:4000";')
    stock.edit("smtpd_milters = inet:localhost:4000, SERVE").expect("note ...if inet:localhost:4000 is the scanner")
    stock.expect("FAIL rspamd: writes no score", "FAIL ...nothing deletes", rspamd=folder)


@pytest.mark.parametrize(
    ("files", "finding"),
    [
        ({}, "FAIL spamassassin: report_safe 1...set report_safe 0 in HERE/sa/local.cf"),
        ({"local.cf": "report_safe 0 # plain"}, "ok spamassassin"),
        ({"local.cf": "report_safe 0", "z.cf": "report_safe\t2"}, "FAIL spamassassin: report_safe 2...z.cf"),
        ({"local.cf": "include more", "more": "report_safe 0\ninclude local.cf"}, "ok spamassassin"),
        ({"local.cf": "ifplugin Mine\nreport_safe 0\nendif"}, "note spamassassin: ...under a condition"),
    ],
)
def test_report_safe_matters_only_behind_a_pipe(stock, files, finding):
    (folder := stock.folder / "sa").mkdir()
    need("spamassassin")
    shutil.copy("/usr/share/spamassassin/local.cf", folder)
    for name, text in files.items():
        (folder / name).write_text(text)
    stock.edit(*SPAMC).expect(finding, spamassassin=folder)
    stock.edit("smtp/inet/content_filter =", "non_smtpd_milters =", *SPAMASS).expect(spamassassin=folder)
    stock.edit(*AMAVIS, "smtp/inet/content_filter = smtp-amavis:[::1]:10024").expect(spamassassin=folder)


def test_what_it_cannot_know_is_a_note(stock):
    missing = stock.folder / "missing"
    stock.edit(*MILTER).expect("note rspamd: ...not the default Postfix")
    stock.expect("note rspamd: cannot read", rspamd=missing)
    stock.edit("smtpd_milters = GUARD, inet:192.0.2.9:11332, SERVE").expect("note rspamd: ...another host")
    stock.edit(*SPAMC).expect("note spamassassin: cannot read", spamassassin=missing)
    stock.edit(PIPE + "/usr/bin/spamc -d 192.0.2.9 -e /usr/sbin/sendmail").expect("note spamassassin: ...another host")


def test_an_indexed_milter_map_is_read(stock):
    (stock.folder / "map").write_text(stock.fill("192.0.2.1 GUARD, SERVE, RSPAMD\n"))
    call(need("postmap"), "-c", stock.etc, f"hash:{stock.folder}/map")
    stock.edit(*MILTER, "smtpd_milter_maps = hash:HERE/map").expect("FAIL postfix: smtp/inet for 192.0.2.1: ...ahead")


def test_files_that_only_this_user_cannot_read_are_notes(stock):
    need("root")
    rspamd = stock.edit(*MILTER, "header_checks = regexp:HERE/own", "smtpd_milter_maps = cidr:HERE/clients").rspamd("")
    for file in (stock.folder / "own", stock.folder / "clients", rspamd / "local.d/milter_headers.conf"):
        file.chmod(0o600)
    os.setresuid(65534, 65534, 0)
    try:
        stock.expect(
            "note ...cannot read header_checks",
            "note ...cannot read smtpd_milter_maps",
            "note rspamd: cannot read",
            rspamd=rspamd,
        )
    finally:
        os.setresuid(0, 0, 0)


def test_amavis_wants_count_once(site):
    site.start("guard")
    stock = Stock(site, site.folder).edit(*AMAVIS)
    stock.expect("note amavis: ...count_once")
    site.configure(awl={"count_once": "yes"})
    assert "count_once" not in str(stock.expect())


def test_the_command_takes_the_scanners_folders(stock):
    def run(*arguments):
        return stock.site.run("check", "--postfix-config", stock.etc, *arguments, status=1).out

    stock.edit(*MILTER)
    assert "FAIL  rspamd: writes no score" in run("--rspamd-config", stock.rspamd(""))
    stock.edit(*SPAMC)
    assert "FAIL  spamassassin: report_safe 1" in run("--spamassassin-config", stock.folder)


def test_a_scanner_that_does_not_answer_fails_a_running_postfix(site):
    site.start(), site.start("guard")
    with Postfix.from_snippet(site.folder / "mta", site.guard_port, port := free_port(), site.port) as postfix:
        said = site.run("check", "--postfix-config", postfix.etc, status=1).out
    assert f"FAIL  scanner: no answer on inet:127.0.0.1:{port}" in said


def test_mail_that_release_1_1_counted_is_not_taken_for_unauthenticated(site):
    site.configure(awl={"model": "reputation"})
    old = releases.program(releases.check_out(releases.VERSION_1_1, site.folder / "1.1"))

    def check_after_ten(count):
        for number in range(10):
            site.send([("From", f"writer{number}@example.com"), ("X-Spam-Score", "1")], "203.0.113.9")
        return wait_for(
            lambda: f"latest {count} " in (said := site.run("check", "--no-postfix").out) and said, "counts"
        )

    with Process([*old, "serve", "--config", site.ini], site.folder / "old.log") as serve:
        serve.wait_for_log("is listening")
        assert "no authentication" not in check_after_ten(10)
    site.start()
    assert "no authentication" in check_after_ten(20)
