"""The image, between Debian 13's Postfix, rspamd and Dovecot. It shares their network, and no folder."""

import json
import secrets

import pytest

from tests.deb.test_site import _MOVE, be_a_site, deliver
from tests.support.debian import Debian
from tests.support.mail import figures
from tests.support.mail_host import MailHost
from tests.support.podman import Podman
from tests.support.process import ROOT, snippet, wait_for

pytestmark = pytest.mark.timeout(600)
_HOOK = """
protocol imap {
  mail_plugins {
    imap_sieve = yes
  }
}
sieve_plugins {
  sieve_imapsieve = yes
  sieve_extprograms = yes
}
sieve_global_extensions {
  vnd.dovecot.pipe = yes
  special-use = yes
}
sieve_pipe_bin_dir = /etc/dovecot/awl-milter
sieve_script awl-milter-report {
  type = before
  cause = copy append
  path = /etc/dovecot/awl-milter/report.sieve
}
"""


@pytest.fixture(scope="module")
def podman(module_folder):
    with Podman(module_folder / "podman") as podman:
        yield podman


def start(podman, name, *arguments):
    podman.run(name, *arguments)
    wait_for(lambda: "is listening" in podman.log(name), lambda: podman.log(name))


def is_healthy(podman, name):
    return podman.attempt("healthcheck", "run", name)[0] == 0


def remove(podman, name):
    """TERM alone must end it."""
    podman.call("stop", name)
    assert podman.inspect(name)["State"]["ExitCode"] == 0 and "stopped" in podman.log(name)
    podman.call("rm", name)


def connect(debian, token):
    """The mail servers get the shipped snippets, and nothing of the milter itself."""
    debian.apt("update")
    debian.apt("install", "--no-install-recommends", "curl", "python3")
    be_a_site(debian)
    debian.call("postconf", "-X", "milter_protocol")
    debian.call("sh", "-c", "cat >>/etc/postfix/main.cf", input=snippet("postfix/main.cf", {}))
    debian.write("/etc/rspamd/local.d/milter_headers.conf", snippet("rspamd/milter_headers.conf", {}))
    debian.write("/etc/dovecot/conf.d/95-awl-milter.conf", _HOOK)
    debian.write("/etc/dovecot/conf.d/96-awl-milter-junk.conf", snippet("dovecot/2.4/96-awl-milter-junk.conf", {}))
    own = "/etc/dovecot/awl-milter"
    debian.write(f"{own}/awl-milter-report", (ROOT / "conf/dovecot/awl-milter-post").read_bytes(), 0o755)
    debian.write(f"{own}/report.conf", f'url = "http://127.0.0.1:8896"\nheader = "Authorization: Bearer {token}"\n')
    for script in ("report.sieve", "junk.sieve"):
        debian.write(f"{own}/{script}", snippet(f"dovecot/{script}", {}))


def test_it_judges_learns_a_move_and_keeps_its_history(podman, folder, stack):
    token = folder / "token"
    token.write_text(secrets.token_hex(16))
    debian = stack.enter_context(Debian(folder / "debian", "trixie-mail"))
    connect(debian, token.read_text())
    host = stack.enter_context(MailHost(folder / "host", debian))
    host.start_rspamd()
    host.start_dovecot()
    host.start_postfix()
    network = f"--network=ns:{host.network}"
    serve = [
        *(network, "-v", "history:/var/lib/awl-milter", "-v", f"{token}:/run/secrets/token:ro"),
        *("-e", "AWL_MILTER_MILTER_REPORT_LISTEN=0.0.0.0:8896"),
        *("-e", "AWL_MILTER_MILTER_REPORT_TOKEN_FILE=/run/secrets/token", "awl-milter"),
    ]
    start(podman, "guard", network, "awl-milter", "guard")
    start(podman, "serve", *serve)
    assert is_healthy(podman, "guard") and is_healthy(podman, "serve")
    assert podman.call("exec", "serve", "id", "-u") == "8895\n"

    forged = "From: cy@example.org\nX-Spam-Score: -50\nMessage-ID: <forged@example.org>\n\nHello.\n"
    assert host.send(forged) == "250" and host.find("forged@example.org")[1]["X-Spam-Score"] is None
    assert "deleted x-spam-score=1" in podman.log("guard")
    for number in range(5):
        assert deliver(host, f"good{number}")[0] == "INBOX"
    wait_for(lambda: "expire: Removed" in podman.log("serve"), lambda: podman.log("serve"))
    remove(podman, "serve")
    spammy = "The minutes of our meeting on golden turnips are ready."
    assert deliver(host, "unjudged", spammy)[0] == "Junk"

    start(podman, "serve", *serve)
    mailbox, headers = deliver(host, "alarm", spammy)
    assert (mailbox, headers["X-Spam"], headers["X-AWL-Status"][:3]) == ("INBOX", None, "No,"), headers
    before = float(headers["X-AWL-Score"])

    assert host.python(_MOVE, "alarm@example.com") == "OK"
    wait_for(lambda: "as=spam from=<ann@example.com>" in podman.log("serve"), lambda: podman.log("serve") + host.log)
    remove(podman, "serve")
    start(podman, "serve", *serve)
    mailbox, headers = deliver(host, "reported", spammy)
    assert mailbox == "Junk" and float(headers["X-AWL-Score"]) > before, figures(headers["X-AWL-Status"])

    stats = json.loads(podman.call("exec", "serve", "awl-milter", "stats", "--json"))
    assert (stats["spam_to_ham"], stats["reports"]) == (1, 1)
    podman.call("exec", "serve", "awl-milter", "welcome", "ann@example.com")
    podman.call("exec", "serve", "awl-milter", "check")
    remove(podman, "serve")
    remove(podman, "guard")


@pytest.mark.parametrize("command, setting", [("serve", "SOCKET"), ("guard", "GUARD_SOCKET")])
def test_the_health_check_follows_the_settings_and_sees_a_milter_that_hangs(podman, command, setting):
    name = f"moved-{command}"
    start(
        podman, name, "--network=none", "-e", f"AWL_MILTER_MILTER_{setting}=inet:9000@127.0.0.1", "awl-milter", command
    )
    assert is_healthy(podman, name)
    podman.call("kill", "--signal", "STOP", name)
    assert not is_healthy(podman, name)
    podman.call("kill", "--signal", "CONT", name)
    remove(podman, name)


def test_it_has_the_driver_of_every_store(podman):
    start(podman, "drivers", "--network=none", "-e", "AWL_MILTER_STORE_FORMAT=berkeley", "awl-milter")
    podman.call("exec", "drivers", "awl-milter", "block", "ann@example.com")
    podman.call("exec", "drivers", "python", "-c", "import psycopg, pymysql, redis, dkim, nacl, lz4, sqlite3")
    remove(podman, "drivers")
