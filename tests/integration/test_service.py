"""The files in conf/ and docs/man, given to the programs that read them."""

import imaplib
import os
import shutil
import subprocess

import pytest

from tests.support.mail import as_bytes, fields
from tests.support.process import BIN, ROOT, Process, call, free_port, listens, need, need_root, snippet, wait_for


def test_the_units_pass_systemds_checks(folder):
    for unit in (ROOT / "conf/systemd").iterdir():
        (folder / unit.name).write_text(unit.read_text().replace("/usr/local/bin", str(BIN)))
    done = subprocess.run([need("systemd-analyze"), "verify", *folder.iterdir()], capture_output=True, text=True)
    assert (done.returncode, [line for line in done.stderr.splitlines() if "awl-milter" in line]) == (0, [])
    for unit in folder.glob("*.service"):
        assert " OK " in call("systemd-analyze", "security", "--offline=true", unit).splitlines()[-1]


def test_the_alert_rules_are_valid():
    assert "SUCCESS: 5 rules" in call(need("promtool"), "check", "rules", ROOT / "conf/prometheus/alerts.yml")


@pytest.mark.parametrize(("name", "flag"), [("awl-milter", "--report-every"), ("sa-awl", "--dry-run")])
def test_the_man_pages_render(name, flag):
    done = subprocess.run(
        [need("man"), "--warnings", "-l", ROOT / f"docs/man/{name}.1"], capture_output=True, text=True
    )
    assert done.stderr == "" and flag in done.stdout


@pytest.mark.parametrize(
    ("typed", "offered"),
    [("awl-milter ex", "expire"), ("awl-milter replay --rep", "--report-every"), ("sa-awl --cl", "--clean")],
)
def test_bash_completes(typed, offered):
    name = typed.split()[0]
    script = (
        f"source {ROOT}/conf/completion/{name}.bash; COMP_WORDS=({typed}); COMP_CWORD={typed.count(' ')}; "
        f'_{name.replace("-", "_")}_completion {name}; echo "${{COMPREPLY[@]}}"'
    )
    assert call("bash", "-c", script, env=os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"}) == offered + "\n"


@pytest.mark.parametrize(
    ("headers", "junk"),
    [
        ([("X-AWL-Status", "Yes, score=6.000\n\tcount=1"), ("X-Spam-Status", "No, score=1")], True),
        ([("X-AWL-Status", "No, score=3.000"), ("X-Spam-Status", "Yes, score=6")], False),
        ([("X-Spam-Status", "Yes, score=6")], True),
        ([("X-AWL-Status", "skipped=no-score"), ("X-Spam-Flag", "YES")], True),
        ([("X-AWL-Status", "skipped=no-score"), ("X-Spam-Status", "No")], False),
        ([("X-Spam", "Yes")], True),
        ([("X-Rspamd-Action", "add header")], True),
        ([("X-AWL-Status", "No, score=3.000"), ("X-Spam", "Yes")], False),
    ],
)
def test_the_sieve_example_follows_the_adjusted_score(site, headers, junk):
    script = site.write("sieve/junk.sieve", (ROOT / "conf/dovecot/junk.sieve").read_bytes())
    script.parent.chmod(0o777)
    settings = site.write("dovecot.conf", f"mail_location = maildir:{script.parent}\n".encode())
    user = {"user": "nobody", "group": "nogroup"} if os.geteuid() == 0 else {}
    mail = site.write("a.eml", fields(None, extra=headers))
    assert ("folder: Junk" in call(need("sieve-test"), "-c", settings, script, mail, **user)) == junk


def test_moving_mail_to_and_from_junk_reports_it(site):
    need_root()
    home, scripts, port = site.folder / "home", site.folder / "scripts", free_port()
    shutil.copytree(ROOT / "conf/dovecot", scripts)
    call(need("visudo"), "-cf", scripts / "awl-milter.sudoers")
    home.mkdir()
    for path in (home, scripts):
        shutil.chown(path, "nobody")
    # In place of sudo and the installed command: keep the arguments and the message for us to pass on.
    keep = f"""sh -c 'cat >{home}/part && mv {home}/part "{home}/$*"' -"""
    wrapper = {"/usr/bin/sudo -n -u awl-milter /usr/local/bin/awl-milter": f"/usr/bin/env PATH=/usr/bin:/bin {keep}"}
    (scripts / "awl-milter-learn").write_text(snippet("dovecot/awl-milter-learn", wrapper))
    settings = f"""
base_dir = {site.folder}/run
state_dir = {site.folder}/state
log_path = /dev/stderr
protocols = imap
listen = 127.0.0.1
ssl = no
mail_location = maildir:~/mail
service imap-login {{
  inet_listener imap {{
    port = {port}
  }}
}}
passdb {{
  driver = static
  args = password=secret
}}
userdb {{
  driver = static
  args = uid=nobody gid=nogroup home={home}
}}
{snippet("dovecot/90-awl-milter.conf", {"/etc/dovecot/awl-milter": scripts})}
"""
    command = [need("dovecot"), "-F", "-c", site.write("dovecot.conf", settings.encode())]
    dovecot = site.enter_context(Process(command, site.folder / "log").wait_until(lambda: listens(port)))

    with imaplib.IMAP4("127.0.0.1", port, timeout=30) as imap:
        imap.login("bo", "secret")
        for name in ("Junk", "Trash"):
            imap.create(name)
        imap.append("INBOX", None, None, as_bytes(fields(3)))

        def move(source, target):
            imap.select(source)
            assert imap.uid("MOVE", "1:*", target)[0] == "OK"

        for source, target, flag, total in (("INBOX", "Junk", "--spam", 100), ("Junk", "INBOX", "--ham", -100)):
            move(source, target)
            report = home / f"learn {flag}"
            wait_for(report.exists, lambda: dovecot.log)
            site.run(*report.name.split(), input=report.read_bytes())
            report.unlink()
            assert site.entries() == {"ann@example.com|ip=198.51": (1, total)}
        move("INBOX", "Junk")
        move("Junk", "Trash")
    assert [path.name for path in home.glob("learn*")] == ["learn --spam"]
