"""Refusals, crashes, edits and --undo."""

import json
import os
import shutil
import signal
import subprocess

import pytest

from tests.support.process import BIN, ROOT, Process, need, wait_for
from tests.support.setup import JOURNAL, Trial
from tests.support.stock import StockDovecot, append
from tests.support.stock_scanners import StockAmavis

LINE = "smtpd_milters = inet:localhost:11332"


@pytest.fixture
def trial(folder):
    with Trial(folder) as trial:
        trial.dovecot = StockDovecot(folder / "dovecot")
        trial.postfix.deliver_to(trial.dovecot)
        (trial.dovecot.etc / "local.conf").rename(trial.dovecot.etc / "conf.d/91-site.conf")
        trial.folders["dovecot"] = trial.dovecot.etc
        append(trial.main, LINE)
        yield trial


def test_owner_mode_links_and_odd_bytes_are_kept(trial):
    real = trial.postfix.etc / "main.cf.real"
    trial.main.rename(real)
    trial.main.symlink_to(real.name)
    real.write_bytes(real.read_bytes() + b"# Gr\xfc\xdfe\r\nbiff = no")
    shutil.chown(trial.ini, "daemon", "mail")
    trial.ini.chmod(0o640)
    before = trial.state()
    trial.setup("--apply", umask=0o077)
    after = trial.state()
    assert trial.milters("smtpd_milters")[0] == "guard" and after[trial.main] == before[trial.main]
    assert [path for path in before if before[path][1:] != after[path][1:]] == []
    modes = {path.name: after[path][3] for path in after.keys() - before.keys()}
    assert (modes[JOURNAL], modes["awl-milter"], modes["junk.svbin"]) == (0o600, 0o755, 0o644)
    trial.setup("--undo")
    assert trial.state() == before
    assert trial.setup("--undo").out == "There is nothing to undo.\n"


def test_all_is_put_back_if_dovecot_refuses(trial):
    append(trial.dovecot.etc / "conf.d/90-sieve.conf", "plugin {\n  sieve_extensions = -fileinto\n}")
    before = trial.state()
    said = trial.setup("--apply", status=1).err
    assert "dovecot refuses" in said and "Everything was put back" in said
    assert trial.state() == before


def test_all_is_put_back_if_amavis_refuses(trial, folder):
    trial.folders["amavis"] = StockAmavis(folder / "amavis").etc
    trial.postfix.merge_main("content_filter = smtp:[127.0.0.1]:10024")
    append(trial.master, "127.0.0.1:10025 inet n - y - - smtpd -o content_filter=")
    append(trial.folders["amavis"] / "50-user", "this is no Perl {")
    before = trial.state()
    assert "amavis refuses" in trial.setup("--apply", status=1).err
    assert trial.state() == before


def test_undo_takes_out_only_its_own_values(trial):
    before = trial.state()
    trial.setup("--apply")
    milters = trial.postfix.command("postconf", "-h", "smtpd_milters").strip()
    trial.postfix.merge_main(f"message_size_limit = 5000\nsmtpd_milters = {milters}, inet:localhost:8891")
    append(trial.ini, "[dkim]\ntimeout = 3")
    trial.setup("--undo")
    assert trial.milters("smtpd_milters") == ["inet:localhost:11332", "inet:localhost:8891"]
    assert trial.postfix.command("postconf", "-h", "message_size_limit") == "5000\n"
    assert "timeout = 3" in trial.ini.read_text() and trial.config.policy.model == "awl"
    edited = dict.fromkeys((trial.main, trial.ini))
    assert trial.state() | edited == before | edited


def test_an_edit_in_a_file_of_our_own_stops_undo_before_it_starts(trial):
    before, conf = trial.state(), trial.dovecot.etc / "conf.d/96-awl-milter-junk.conf"
    trial.setup("--apply")
    append(conf, "mail_debug = yes")
    applied = trial.state()
    assert f"{conf} was edited" in trial.setup("--undo", status=1).err
    assert trial.state() == applied
    conf.unlink()
    trial.setup("--undo")
    assert trial.state() == before


def test_undo_and_apply_keep_the_model_and_the_history(trial):
    trial.setup("--apply")
    chosen = trial.config.policy
    trial.replay("--learn", ROOT / "examples/1-hello.eml")
    trial.setup("--undo")
    trial.setup("--apply")
    assert trial.config.policy == chosen and trial.replay(ROOT / "examples/2-minutes.eml")[0]["count"] == 1


def test_two_applies_are_undone_together(trial):
    before = trial.state()
    trial.run("setup", "--apply", "--postfix-config", trial.postfix.etc)
    trial.setup("--apply")
    assert (trial.dovecot.etc / "conf.d/95-awl-milter.conf").exists()
    trial.setup("--undo")
    assert trial.state() == before


@pytest.mark.parametrize("then", ["--undo", "--apply"])
def test_a_kill_half_way_is_mended(trial, then):
    before, old = trial.state(), trial.ini.read_text()
    command = [BIN / "awl-milter", "setup", "--apply", "--config", trial.ini, *trial.options]
    with Process(command, trial.folder / "log") as process:
        wait_for(lambda: trial.ini.read_text() != old, lambda: process.log)
        process.send(signal.SIGSTOP)
        assert "another setup is at work" in trial.setup("--undo", status=1).err
        os.killpg(process.child.pid, signal.SIGKILL)
    if then == "--apply":
        assert "was interrupted" in trial.setup("--apply").out
        assert trial.milters("smtpd_milters")[-1] == "serve" and trial.config.policy.origin == "trusted"
    trial.setup("--undo")
    assert trial.state() == before


@pytest.mark.parametrize(("text", "said"), [(json.dumps({"version": 2}), "a later awl-milter"), ("{", "is damaged")])
def test_a_journal_that_cannot_be_read_stops_it(trial, text, said):
    (trial.postfix.etc / JOURNAL).write_text(text)
    before = trial.state()
    assert said in trial.setup("--undo", status=1).err and said in trial.setup("--apply", status=1).err
    assert trial.state() == before


@pytest.mark.parametrize("server", ["postfix", "dovecot"])
def test_without_permission_it_says_so_and_changes_nothing(trial, server):
    """Root without its powers, since another user may not be able to reach this Python."""
    shutil.chown(trial.folders[server], "daemon")
    before = trial.state()
    powerless = [need("setpriv"), "--bounding-set=-all", "--inh-caps=-all"]
    command = [*powerless, BIN / "awl-milter", "setup", "--apply", "--config", trial.ini, *trial.options]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1 and "run setup as root" in done.stderr
    assert trial.state() == before


def test_a_copy_of_a_running_servers_folder_does_not_reload_it(trial, folder, stack):
    stack.enter_context(trial.postfix)
    stack.enter_context(trial.dovecot)
    serve = trial.start()
    trial.folders = {name: shutil.copytree(path, folder / f"{name}-copy") for name, path in trial.folders.items()}
    said = trial.setup("--apply", "--config", shutil.copy(trial.ini, folder)).out
    assert ": reloaded" not in said and "The changes are made" in said
    assert "reload" not in trial.postfix.log + trial.dovecot.log + serve.log


def test_a_link_into_the_machines_own_settings_is_not_followed(trial):
    """Only a preview, so that no failure of this test can change them."""
    trial.folders["spamassassin"] = trial.write("spamassassin/init.pre", b"").parent
    (trial.folders["spamassassin"] / "local.cf").symlink_to("/etc/spamassassin/local.cf")
    trial.postfix.merge_main("smtpd_milters = unix:spamass/spamass.sock")
    assert "this machine's own" in trial.setup(status=1).err


def test_bad_usage(trial, folder):
    assert "not both" in trial.setup("--apply", "--undo", status=2).err
    assert "is not a folder" in trial.run("setup", "--postfix-config", folder / "none", status=2).err
    assert "add --postfix-config" in trial.run("setup", "--dovecot-config", trial.dovecot.etc, status=2).err
