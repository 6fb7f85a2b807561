"""Scanners on Debian's settings and rules, offline, each with the same few choices of a site's own:

two phrases that score, a block list, a welcome list, and two users with thresholds of their own.
"""

import re
import shutil
import signal
from pathlib import Path

from tests.support.dns import NameServer
from tests.support.process import Server, free_port, listens, need
from tests.support.stock import DOMAIN, append, edit

SPAMMY, DOUBTFUL = "seven golden turnips", "three silver turnips"
# The stock rules add about 0 in rspamd, and 1.3 in SpamAssassin, which knows our addresses for examples.
PHRASES = {"SITE_SPAMMY": (SPAMMY, 6.7), "SITE_DOUBTFUL": (DOUBTFUL, 3.0)}
BLOCKED, WELCOME = "blocked@example.org", "welcome@example.org"
THRESHOLDS = {"strict": 2.5, "lax": 12}


def spamassassin_site(etc):
    """A copy of /etc/spamassassin. The rules are the package's own."""
    shutil.copytree("/etc/spamassassin", etc, ignore=shutil.ignore_patterns("sa-update-*"))
    rules = [f"body {name} /{phrase}/\nscore {name} {score}" for name, (phrase, score) in PHRASES.items()]
    append(etc / "local.cf", "\n".join(["dns_available no", "dns_server 127.0.0.1", *rules]))
    return etc


def ask_only(dns, etc):
    """Has SpamAssassin run its network tests against this name server alone. Gives the start of its command."""
    host, port = dns.address
    lines = ["dns_available yes", "clear_dns_servers", f"dns_server {host}:{port}"]
    lines += ["skip_rbl_checks 1", "skip_uribl_checks 1", "use_razor2 0", "use_pyzor 0"]
    append(etc / "local.cf", "\n".join(lines))
    # Mail::DMARC makes a resolver of its own, so the scanner gets a private view of resolv.conf.
    (resolver := etc.parent / "resolv.conf").write_text(f"nameserver {host}\noptions port:{port}\n")
    return [need("unshare"), "-m", "sh", "-ec", 'mount --bind "$0" /etc/resolv.conf; exec "$@"', resolver]


class Scanner(Server):
    def __init__(self, folder):
        need("root")
        super().__init__(folder)
        self.port = free_port()
        self.etc = folder / "etc"

    def restart(self):
        self.stop()
        self.start()

    @property
    def log(self):
        return (self.folder / "output").read_text(errors="replace")


class StockSpamd(Scanner):
    """With `dns`, a name server on loopback, it runs its network tests and asks only that server."""

    def __init__(self, folder, dns=None):
        need("spamd")
        super().__init__(folder)
        self._command = [need("spamd"), "-L"]
        append(spamassassin_site(self.etc) / "local.cf", f"blocklist_from {BLOCKED}\nwelcomelist_from {WELCOME}")
        self._users = folder / "users"
        for user, threshold in THRESHOLDS.items():
            (self._users / user).mkdir(parents=True)
            (self._users / user / "user_prefs").write_text(f"required_score {threshold}\n")
        for path in (self._users, *self._users.rglob("*")):
            shutil.chown(path, "debian-spamd")
        if dns:
            self._command = [*ask_only(dns, self.etc), need("spamd")]

    def start(self):
        users = ["-x", "-u", "debian-spamd", f"--virtual-config-dir={self._users}/%u", "-H", self._users]
        options = ["-m", 2, "-s", "stderr", f"--siteconfigpath={self.etc}", f"--listen=127.0.0.1:{self.port}"]
        self.spawn(*self._command, *users, *options, ready=lambda: listens(self.port))


class StockSpamassMilter(Scanner):
    def __init__(self, folder, spamd):
        super().__init__(folder)
        self._spamc = ["-d", "127.0.0.1", "-p", spamd.port]

    def start(self):
        options = ["-u", "spamass-milter", "-i", "127.0.0.1", "-p", f"inet:{self.port}@127.0.0.1"]
        self.spawn(need("spamass-milter"), *options, "--", *self._spamc, ready=lambda: listens(self.port))

    def stop(self):
        while self.processes:
            self.processes.pop().stop(signal.SIGKILL)  # libmilter takes seconds over a TERM


class StockAmavis(Scanner):
    """It hands mail back to `return_port`."""

    def __init__(self, folder, dns=None):
        need("amavisd")
        super().__init__(folder)
        self.return_port = free_port()
        shutil.copytree("/etc/amavis/conf.d", self.etc)
        home = folder / "home"
        for path in (home, home / "tmp", home / "db", home / "virusmails"):
            path.mkdir()
            shutil.chown(path, "amavis", "amavis")
        (self.etc / "05-domain_id").write_text(f"$mydomain = '{DOMAIN}';\n@local_domains_acl = ('.{DOMAIN}');\n1;\n")
        (self.etc / "05-node_id").write_text(f"$myhostname = 'mx.{DOMAIN}';\n1;\n")
        switch = self.etc / "15-content_filter_mode"  # its comments say to do this, to scan for spam
        switch.write_text(re.sub(r"#(@bypass_spam_checks_maps.*\n)#", r"\1", switch.read_text()))
        levels = ", ".join(f"'{user}@{DOMAIN}' => {threshold}" for user, threshold in THRESHOLDS.items())
        (self.etc / "50-user").write_text(f"""\
use strict;
$MYHOME = $helpers_home = '{home}';
$TEMPBASE = $ENV{{TMPDIR}} = "$MYHOME/tmp";
$db_home = "$MYHOME/db";
$QUARANTINEDIR = "$MYHOME/virusmails";
($pid_file, $lock_file, $unix_socketname) = map {{ "$MYHOME/amavisd.$_" }} qw(pid lock sock);
$DO_SYSLOG = 0;
$inet_socket_bind = '127.0.0.1';
$inet_socket_port = {self.port};
$forward_method = $notify_method = 'smtp:[127.0.0.1]:{self.return_port}';
$sa_local_tests_only = {0 if dns else 1};
$sa_siteconfigpath = '{spamassassin_site(folder / "spamassassin")}';
@blacklist_sender_maps = (['{BLOCKED}']);
@whitelist_sender_maps = (['{WELCOME}']);
@spam_tag2_level_maps = ({{{levels}}}, \\$sa_tag2_level_deflt);
1;
""")
        self._prefix = ask_only(dns, folder / "spamassassin") if dns else []

    def start(self):
        files = [*sorted(Path("/usr/share/amavis/conf.d").iterdir()), *sorted(self.etc.iterdir())]
        options = [word for file in files for word in ("-c", file)]
        self.spawn(*self._prefix, need("amavisd"), *options, "foreground", ready=lambda: listens(self.port))


class StockRspamd(Scanner):
    """It asks `dns`, a name server on loopback, or else an empty one of its own."""

    _own_dns = None

    def __init__(self, folder, dns=None):
        need("rspamd")
        super().__init__(folder)
        self._dns = dns
        shutil.copytree("/etc/rspamd", self.etc, ignore=shutil.ignore_patterns("local.d", "override.d"))
        self.local = self.etc / "local.d"
        self.local.mkdir()
        (folder / "state").mkdir()
        shutil.chown(folder / "state", "_rspamd")
        self._worker = free_port()
        ports = {11332: self.port, 11333: self._worker, 11334: free_port()}
        edit(self.etc / "rspamd.conf", {f"localhost:{old}": f"127.0.0.1:{new}" for old, new in ports.items()})
        edit(self.etc / "worker-proxy.inc", {'"localhost"': f'"127.0.0.1:{self._worker}"'})
        edit(self.etc / "options.inc", {",fuzzy_check": ""})
        for module in (self.etc / "modules.d").iterdir():  # the maps that it would download
            module.write_text(re.sub(r"https?://", f"file://{folder}/offline/", module.read_text()))
        for module in ("asn", "fuzzy_check", "hfilter", "rbl"):  # these only look things up
            (self.local / f"{module}.conf").write_text("enabled = false;\n")
        (self.local / "logging.inc").write_text('type = "console";\n')
        (self.local / "worker-normal.inc").write_text("count = 1;\n")

        lists = {"SITE_BLOCKED": (BLOCKED, "add header"), "SITE_WELCOME": (WELCOME, "accept")}
        (self.local / "multimap.conf").write_text(
            "".join(
                f'{name} {{ type = "from"; map = ["{sender}"]; prefilter = true; action = "{action}"; }}\n'
                for name, (sender, action) in lists.items()
            )
        )
        (self.local / "settings.conf").write_text(
            "".join(
                f'{user} {{ rcpt = "{user}@{DOMAIN}"; apply {{ actions {{ greylist = null; '
                f'"add header" = {threshold}; }} }} }}\n'
                for user, threshold in THRESHOLDS.items()
            )
        )
        (self.etc / "rspamd.local.lua").write_text(
            "".join(
                f"config.regexp.{name} = {{re = '/{phrase}/P', score = {score}}}\n"
                for name, (phrase, score) in PHRASES.items()
            )
        )

    def start(self):
        self._own_dns = None if self._dns else NameServer().__enter__()
        # Compiling the rules for Hyperscan takes a minute, and changes no result.
        (self.local / "options.inc").write_text(
            f'dns {{ nameserver = ["127.0.0.1:{(self._dns or self._own_dns).address[1]}"]; }}\n'
            "disable_monitoring = true;\ndisable_hyperscan = true;\n"
        )
        state = self.folder / "state"
        paths = {"CONFDIR": self.etc, "LOCAL_CONFDIR": self.etc, "DBDIR": state, "RUNDIR": state, "LOGDIR": state}
        options = ["-f", "-u", "_rspamd", "-g", "_rspamd", *(f"--var={name}={path}" for name, path in paths.items())]
        self.spawn(
            need("rspamd"),
            *options,
            *("-c", self.etc / "rspamd.conf"),
            ready=lambda: listens(self.port) and listens(self._worker),
        )

    def stop(self):
        super().stop()
        if self._own_dns:
            self._own_dns.__exit__()
            self._own_dns = None
