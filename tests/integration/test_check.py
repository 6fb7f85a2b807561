"""What `check` finds in a real Postfix's settings."""

import pytest

from tests.support.mtas import Postfix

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
