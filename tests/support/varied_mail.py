"""Odd accounts in a Debian copy, the mail that troubles them, and where each message ends."""

import itertools
import json
from email.utils import formatdate
from typing import NamedTuple

from tests.support.mail_host import CLIENT
from tests.support.process import wait_for

SPAMMY = "golden turnips"
_SEND = f"""
import json, smtplib, subprocess, sys
for sender, recipient, text, way in json.load(sys.stdin):
    if way == "sendmail":
        subprocess.run(["sendmail", "-f", sender, recipient], input=text.encode(), check=True)
        continue
    with smtplib.SMTP("127.0.0.1", 25, "out.example.com", 60, ("{CLIENT}", 0)) as smtp:
        try:
            smtp.sendmail(sender, [recipient], text.encode().replace(b"\\n", b"\\r\\n"), way.split())
        except smtplib.SMTPException:
            print(sender)
"""
_numbers = itertools.count(1000)


class Mail(NamedTuple):
    to: str
    flagged: bool = False
    subject: str = "Minutes"
    way: str = ""  # "sendmail", or options of MAIL FROM
    sender: str = ""  # a stranger, if none is named


VARIED = {
    "clean": Mail("bo"),
    "flagged": Mail("bo", flagged=True),
    "SMTPUTF8": Mail("bo", subject="Büro", way="SMTPUTF8"),
    "cron": Mail("bo", subject="Büro", way="sendmail"),
    "local": Mail("bo", way="sendmail"),
    "alias": Mail("sales"),
    "tag": Mail("Bo+shop"),
    "flagged, to a user with rules": Mail("cy", flagged=True),
    "flagged, but allowed": Mail("cy", flagged=True, subject="Allowed"),
    "flagged, and redirected": Mail("cy", flagged=True, subject="Away"),
    **{name: Mail(name) for name in ("root", "robot", "homeless", "jailed", "closed", "filed", "full", "unknown")},
}


def add_accounts(debian):
    """`jailed` has root's home, as in an SFTP chroot. `closed` cannot write to theirs. `filed` has a file ~/mail."""
    for account in ("-m bo", "-m cy", "-m jailed", "-m closed", "-m filed", "-m full", "-M homeless", "--system robot"):
        debian.call("useradd", *account.split())
    script = "chown root: /home/jailed; chmod 755 /home/jailed; chmod 500 /home/closed; touch /home/filed/mail"
    debian.call("sh", "-ec", f"{script}; echo 'sales: bo' >>/etc/aliases; newaliases")
    debian.call("postconf", "default_transport = retry")  # bounces and redirected mail stay in sight, in the queue


def be_offline(debian):
    """One rule of the site's own, a log, and no look-ups, since the network leads nowhere."""
    debian.write("/etc/dovecot/conf.d/99-log.conf", "log_path = /var/log/dovecot.log\n")  # no syslog runs here
    debian.write("/etc/rspamd/rspamd.local.lua", f"config.regexp.TURNIPS = {{re = '/{SPAMMY}/P', score = 7}}\n")
    debian.write(
        "/etc/rspamd/local.d/options.inc", "dns { timeout = 0.05s; retransmits = 1; }\ndisable_hyperscan = true;\n"
    )
    for module in ("asn", "fuzzy_check", "hfilter", "rbl"):
        debian.write(f"/etc/rspamd/local.d/{module}.conf", "enabled = false;\n")


def send(host, mails, domain="localhost"):
    """For each name, where the message ended: mailboxes, "refused", "deferred", "bounced", "sent on", or nowhere.

    Each message with UTF-8 goes first and alone. Postfix bounces it on a new LMTP connection to Dovecot, but
    delivers it on one that it reuses, so among other mail its end would be a matter of chance.
    """
    ends = {}
    for name in (name for name, mail in mails.items() if not mail.subject.isascii()):
        ends |= _send_together(host, {name: mails[name]}, domain)
    return ends | _send_together(host, {name: mail for name, mail in mails.items() if name not in ends}, domain)


def _send_together(host, mails, domain):
    numbers = {name: next(_numbers) for name in mails}
    senders = {name: mail.sender or f"writer{numbers[name]}@example.com" for name, mail in mails.items()}
    jobs = []
    for name, mail in mails.items():
        text = (
            f"From: Ann <{senders[name]}>\nTo: {mail.to}@{domain}\nSubject: {mail.subject}\nDate: {formatdate()}\n"
            f"Message-ID: <letter{numbers[name]}@example.com>\nMIME-Version: 1.0\nContent-Type: text/plain\n\n"
            f"The minutes of our meeting on {SPAMMY if mail.flagged else 'the budget'} are ready.\n"
        )
        jobs.append((senders[name], f"{mail.to}@{domain}", text, mail.way))
    refused = host.python(_SEND, input=json.dumps(jobs)).split()
    waiting, ends = _settled_queue(host), {}
    host.call("postsuper", "-d", "ALL")
    for name, number in numbers.items():
        search = f"grep -rlsi '^Message-ID: <letter{number}@' /var/mail /home /srv --exclude='dovecot*'; true"
        ends[name] = sorted(path.partition("/new/")[0] for path in host.call("sh", "-c", search).split())
        ends[name] += ["refused"] * (senders[name] in refused)
        for sender, recipient in waiting:
            if senders[name] in (sender, recipient):
                is_ours = recipient.endswith(domain)
                ends[name].append("bounced" if recipient == senders[name] else "deferred" if is_ours else "sent on")
    return {name: " ".join(places) for name, places in ends.items()}


def _settled_queue(host):
    """The sender and recipient of all that waits, once nothing has been on its way for three looks."""
    looks = []

    def is_settled():
        looks.append([json.loads(line) for line in host.call("postqueue", "-j").splitlines()])
        return len(looks) > 2 and all(mail["queue_name"] == "deferred" for look in looks[-3:] for mail in look)

    wait_for(is_settled, lambda: host.log, 120)
    return [(mail["sender"], recipient["address"]) for mail in looks[-1] for recipient in mail["recipients"]]
