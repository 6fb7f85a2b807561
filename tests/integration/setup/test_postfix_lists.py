"""What setup makes of a site's own main.cf and master.cf, as Postfix then reads them."""

import pytest

from tests.support.process import BIN, call, need
from tests.support.setup import Trial, flowed
from tests.support.stock import append
from tests.support.stock_scanners import StockRspamd

RSPAMD, DKIM = "inet:localhost:11332", "inet:localhost:8891"
AMAVIS = """
amavisfeed unix - - y - 2 smtp
127.0.0.1:10025 inet n - y - - smtpd
# Ours, since 2019.
    -o content_filter= -o { receive_override_options = no_milters, no_address_mappings }
"""


@pytest.fixture
def trial(folder):
    with Trial(folder) as trial:
        yield trial


def applied(trial, *arguments):
    """And a second time changes nothing."""
    said = trial.setup("--apply", *arguments).out
    state = trial.state()
    assert "There is nothing to change." in trial.setup(*arguments).out and trial.state() == state
    assert "FAIL  postfix" not in said
    return said


def test_other_milters_comments_and_local_mail_stay_as_they_were(trial):
    append(trial.main, f"# Ours.\nsigner = {DKIM}\nsmtpd_milters = {RSPAMD},\n# Signs.\n  $signer")
    append(trial.main, "non_smtpd_milters = ${smtpd_milters}\nmilter_mail_macros = i")
    append(trial.master, f"127.0.0.1:587 inet n - y - - smtpd\n  -o smtpd_milters={DKIM}")
    master = trial.master.read_text()
    said = applied(trial)
    assert trial.milters("smtpd_milters") == ["guard", RSPAMD, DKIM, "serve"]
    assert trial.milters("non_smtpd_milters") == [RSPAMD, DKIM]
    assert trial.postfix.command("postconf", "-h", "milter_mail_macros") == "i, {auth_authen}\n"
    assert all(word in trial.main.read_text() for word in ("# Ours.", "# Signs.", "$signer"))
    assert trial.master.read_text() == master
    assert "rspamd is left alone, since there is no --rspamd-config" in said and "    extended_spam_headers" in said


def test_a_list_in_master_cf_is_changed_there_and_a_port_without_the_scanner_is_not(trial):
    trial.postfix.merge_master(f"{trial.postfix.smtp_service} inet n - y - - smtpd -o smtpd_milters={RSPAMD}")
    append(trial.master, "127.0.0.1:2525 inet n - y - - smtpd")
    applied(trial)
    assert trial.milters(f"{trial.postfix.smtp_service}/inet/smtpd_milters") == ["guard", RSPAMD, "serve"]
    assert trial.milters("smtpd_milters") == []


def test_ours_are_moved_if_they_are_in_the_wrong_place(trial):
    append(trial.main, f"smtpd_milters = {trial.serve} {RSPAMD} {trial.guard}")
    applied(trial)
    assert trial.milters("smtpd_milters") == ["guard", RSPAMD, "serve"]


def test_milters_that_no_milters_kept_off_the_return_port_stay_off(trial):
    append(trial.main, f"content_filter = amavisfeed:[127.0.0.1]:10024\nsmtpd_milters = {DKIM}")
    append(trial.master, AMAVIS)
    applied(trial)
    assert trial.milters("smtpd_milters") == ["guard", DKIM]
    assert trial.milters("127.0.0.1:10025/inet/smtpd_milters") == ["serve"]
    options = trial.postfix.command("postconf", "-Ph", "127.0.0.1:10025/inet/receive_override_options")
    assert options == "no_address_mappings\n" and "# Ours, since 2019." in trial.master.read_text()


def test_guard_does_not_reach_the_return_port_of_a_virus_filter(trial):
    append(trial.main, f"content_filter = clamsmtp:[127.0.0.1]:10030\nsmtpd_milters = {RSPAMD}")
    append(trial.master, "clamsmtp unix - - y - 2 smtp\n127.0.0.1:10031 inet n - y - - smtpd -o content_filter=")
    applied(trial)
    assert trial.milters("smtpd_milters") == ["guard", RSPAMD]
    assert trial.milters("127.0.0.1:10031/inet/smtpd_milters") == [RSPAMD, "serve"]


def test_a_socket_in_the_chroot_is_named_from_there(trial):
    trial.configure(milter={"socket": f"unix:{trial.postfix.queue}/awl-milter/serve"})
    append(trial.main, "smtpd_milters = unix:/spamass/spamass.sock")
    assert "Found Postfix, spamass-milter." in applied(trial)
    assert trial.milters("smtpd_milters") == ["guard", "unix:/spamass/spamass.sock", "unix:awl-milter/serve"]


def test_an_rspamd_that_postfix_does_not_ask_is_put_in_only_if_named(trial, folder):
    rspamd = StockRspamd(folder / "rspamd")
    trial.folders["rspamd"] = rspamd.etc
    (rspamd.local / "milter_headers.conf").write_text('use = ["authentication-results"]; # Ours.\n')
    (rspamd.local / "actions.conf").write_text("add_header = 7.5;\n")
    append(trial.main, f"smtpd_milters = {DKIM}\nmilter_protocol = 2")
    before = trial.state()
    assert "--scanner rspamd" in flowed(trial.setup("--apply", status=1).out) and trial.state() == before
    said = applied(trial, "--scanner", "rspamd")
    assert f"{rspamd.port}, default_action=accept, protocol=6" in trial.postfix.command("postconf", "smtpd_milters")
    assert trial.milters("smtpd_milters") == ["guard", DKIM, f"inet:127.0.0.1:{rspamd.port}", "serve"]
    assert trial.postfix.command("postconf", "smtpd_milters").count("default_action=accept") == 3
    assert "ok    rspamd: writes its score" in said and "rspamd: not running" in said
    assert (
        '"authentication-results", "x-spam-status", "awl-escape"]; # Ours.'
        in (rspamd.local / "milter_headers.conf").read_text()
    )
    assert trial.config.policy.score.required == 7.5


@pytest.mark.parametrize(
    ("lines", "why"),
    [
        ("", "no scanner sees the mail"),
        ("smtpd_milters = inet:localhost:7000", "cannot tell whether inet:localhost:7000 is the scanner"),
        ("smtpd_proxy_filter = 127.0.0.1:10024", "smtpd_proxy_filter"),
        ("content_filter = smtp:[127.0.0.1]:10024", "cannot tell where mail comes back"),
        (f"smtpd_milter_maps = static:{RSPAMD}", "smtpd_milter_maps chooses"),
        (f"smtpd_milters = {RSPAMD}\nmilter_header_checks = static:IGNORE", "milter_header_checks deletes"),
    ],
)
def test_an_unknown_layout_gets_only_the_lines_to_add(trial, lines, why):
    append(trial.main, lines)
    before = trial.state()
    said = flowed(trial.setup("--apply", status=1).out)
    assert why in said and f"{{ {trial.serve}, default_action=accept" in said
    assert trial.state() == before


def test_sendmail_gets_only_the_lines_to_add(site):
    """Postfix's programs are out of sight in a mount namespace."""
    script = 'mount -t tmpfs none /usr/sbin; PATH=/usr/bin "$@"'
    said = call(need("unshare"), "-m", "sh", "-ec", script, "-", BIN / "awl-milter", "setup", "--config", site.ini)
    assert f"INPUT_MAIL_FILTER(`awl-milter', `S=inet:{site.port}@127.0.0.1" in said
