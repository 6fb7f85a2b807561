"""A site whose Dovecot has the shipped hook, installed as docs/dovecot.rst says."""

import os
import pwd
import shutil
import signal
from contextlib import ExitStack

from tests.support.debian import Debian
from tests.support.layouts import Letter
from tests.support.process import ROOT, snippet, wait_for
from tests.support.site import Site
from tests.support.stock import StockDovecot, StockDovecot24, StockPostfix

SERVICE_USER = "daemon"  # stands for awl-milter: neither root, nor the owner of the mail


def install_hook(dovecot, spool, changes=None):
    """Before Dovecot starts. Only the paths and the service's user differ."""
    scripts = dovecot.etc / "awl-milter"
    scripts.mkdir()
    for name in ("report.sieve", "awl-milter-report"):
        shutil.copy(ROOT / "conf/dovecot" / name, scripts)
    spool.parent.mkdir(mode=0o750)
    shutil.chown(spool.parent, SERVICE_USER)
    names = {
        "/etc/dovecot/awl-milter": scripts,
        "/var/lib/awl-milter/reports": spool,
        "user = awl-milter": f"user = {SERVICE_USER}",
        **(changes or {}),
    }
    name = "95-awl-milter.conf"
    (dovecot.etc / "conf.d" / name).write_text(snippet(f"dovecot/{dovecot.version}/{name}", names))
    dovecot.call("sievec", "-c", dovecot.conf, scripts / "report.sieve")


def move(imap, source, target):
    """All that is in `source`."""
    imap.create(target)
    assert imap.select(source)[0] == imap.uid("MOVE", "1:*", target)[0] == "OK"


class HookedSite(ExitStack):
    """Postfix, serve and Dovecot. Letters bring their own score, so there is no scanner and no guard."""

    def __init__(self, folder, version="2.3"):
        super().__init__()
        self.folder, self.version, self.spool = folder, version, folder / "state/reports"
        self.site = self.enter_context(Site(folder / "awl"))
        self.site.configure(milter={"report_spool": self.spool}, awl={"origin": "trusted"})
        self.serve = None
        self.callback(self.kill_serve)

    def start(self):
        self.postfix = StockPostfix(self.folder / "postfix")
        if self.version == "2.3":
            self.dovecot = StockDovecot(self.folder / "dovecot")
        else:
            debian = self.enter_context(Debian(self.folder / "debian", "trixie-mail", [self.folder]))
            debian.call("usermod", "--non-unique", "--uid", pwd.getpwnam("postfix").pw_uid, "postfix")
            self.dovecot = StockDovecot24(self.folder / "dovecot", debian)
        self.postfix.deliver_to(self.dovecot)
        self.postfix.merge_main(f"smtpd_milters = inet:127.0.0.1:{self.site.port}")
        self.dovecot.file_by(snippet("dovecot/junk.sieve", {}))
        install_hook(self.dovecot, self.spool)
        self.enter_context(self.postfix)
        self.enter_context(self.dovecot)
        return self

    def start_serve(self, **settings):
        self.kill_serve()
        self.serve = self.site.configure(**settings).start()

    def kill_serve(self):
        if self.serve:
            self.serve.stop(signal.SIGKILL)

    def deliver(self, sender, user, score):
        """The folder in which it ends."""
        letter = Letter(sender=sender, to=[user], extra=[("X-Spam-Score", score)])
        self.postfix.receive(letter.raw, sender, letter.recipients)
        found = wait_for(lambda: self.dovecot.find(user, letter.id), lambda: self.postfix.log + self.dovecot.log)
        return found[0]

    def move(self, user, source, target):
        with self.dovecot.imap(user) as imap:
            move(imap, source, target)

    def waiting(self):
        """Each report's KIND.USER, in order."""
        names = sorted(os.listdir(self.spool)) if self.spool.exists() else []
        return [name.split(".", 2)[2].removesuffix(".eml") for name in names]

    def learned(self):
        wait_for(lambda: not self.waiting(), lambda: self.serve.log)
