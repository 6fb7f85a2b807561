"""The files in conf/ and docs/man, given to the programs that read them."""

import os
import subprocess

import pytest

from tests.support.mail import fields
from tests.support.process import BIN, ROOT, call, need


def test_the_units_pass_systemds_checks(folder):
    for unit in (ROOT / "conf/systemd").iterdir():
        (folder / unit.name).write_text(unit.read_text().replace("/usr/local/bin", str(BIN)))
    done = subprocess.run([need("systemd-analyze"), "verify", *folder.iterdir()], capture_output=True, text=True)
    assert (done.returncode, [line for line in done.stderr.splitlines() if "awl-milter" in line]) == (0, [])
    for unit in folder.glob("*.service"):
        assert " OK " in call("systemd-analyze", "security", "--offline=true", unit).splitlines()[-1]


def test_the_alert_rules_are_valid():
    assert "SUCCESS: 5 rules" in call(need("promtool"), "check", "rules", ROOT / "conf/prometheus/alerts.yml")


@pytest.mark.parametrize(
    ("name", "word"), [("awl-milter.1", "--report-every"), ("sa-awl.1", "--dry-run"), ("awl-milter.ini.5", "factor")]
)
def test_the_man_pages_render(name, word):
    done = subprocess.run([need("man"), "--warnings", "-l", ROOT / f"docs/man/{name}"], capture_output=True, text=True)
    assert done.stderr == "" and word in done.stdout


@pytest.mark.parametrize(
    ("typed", "offered"),
    [("awl-milter ex", "expire"), ("awl-milter replay --report-e", "--report-every"), ("sa-awl --cl", "--clean")],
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
