"""Real scanners, offline. Each scores a message with `X-Test-Spam: yes` at about 9, others at about 0."""

import re
import shutil

from tests.support.dns import NameServer
from tests.support.process import Server, free_port, listens, need, snippet

SIZE_LIMIT = 100_000
"""They pass a larger message unscanned."""


def spamassassin_settings(folder, *lines):
    """A folder of site settings, and one of rules, with local tests only."""
    site, rules = folder / "site", folder / "rules"
    site.mkdir()
    rules.mkdir()
    plugins = ("Check", "TxRep" if "use_txrep 1" in lines else "AWL") if lines else ("Check",)
    (site / "init.pre").write_text("".join(f"loadplugin Mail::SpamAssassin::Plugin::{name}\n" for name in plugins))
    (site / "local.cf").write_text("\n".join(["dns_available no", "dns_server 127.0.0.1", "use_bayes 0", *lines, ""]))
    (rules / "10_test.cf").write_text(
        "util_rb_tld com net org\nreport_safe 0\n"
        "header TEST_SPAM X-Test-Spam =~ /yes/\nscore TEST_SPAM 9\n"
        "add_header spam Flag _YESNOCAPS_\nadd_header all Level _STARS(*)_\n"
        'add_header all Status "_YESNO_, score=_SCORE_ required=_REQD_ tests=_TESTS_ version=_VERSION_"\n'
    )
    return [f"--siteconfigpath={site}", f"--configpath={rules}"]


class Spamd(Server):
    def __init__(self, folder, *settings):
        drivers = re.findall(r"DBI:(\w+):", "\n".join(settings))
        need("root", "spamd", *(f"perl:DBD::{driver}" for driver in drivers))
        super().__init__(folder)
        self.socket = folder / "spamd.socket"
        self._settings = settings

    def start(self):
        program = need("spamd")
        (home := self.folder / "home").mkdir()
        shutil.chown(home, "debian-spamd")
        options = ["-L", "-x", "-u", "debian-spamd", "-m", 2, "-H", home, "-s", "stderr", "--socketmode=0666"]
        paths = spamassassin_settings(self.folder, *self._settings)
        self.spawn(program, *options, *paths, f"--socketpath={self.socket}", ready=lambda: listens(self.socket))


class SpamassMilter(Spamd):
    def start(self):
        super().start()
        self.port = free_port()
        spamc = ["-U", self.socket, "-s", SIZE_LIMIT]
        self.spawn(
            need("spamass-milter"), "-p", f"inet:{self.port}@127.0.0.1", "--", *spamc, ready=lambda: listens(self.port)
        )

    def stop(self):
        if len(self.processes) == 2:
            self.processes.pop().stop(9)  # libmilter takes seconds over a TERM
        super().stop()


class Rspamd(Server):
    _dns = None

    def start(self):
        program, folder = need("rspamd", "root"), self.folder
        self.port = free_port()
        self._dns = NameServer().__enter__()
        (folder / "rules.lua").write_text(f"""
rspamd_config:register_symbol{{name = 'TEST_SPAM', score = 9.0, callback = function(task)
  return task:get_header('X-Test-Spam') == 'yes'
end}}
rspamd_config:register_symbol{{name = 'TOO_LARGE', type = 'prefilter', callback = function(task)
  if task:get_size() > {SIZE_LIMIT} then task:disable_symbol('MILTER_HEADERS') end
end}}
""")
        (folder / "rspamd.conf").write_text(f"""
options {{
  pidfile = "{folder}/pid"; filters = ""; tempdir = "{folder}"; hs_cache_dir = "{folder}";
  cache_file = "{folder}/symbols.cache"; disable_hyperscan = true; disable_monitoring = true;
  url_tld = "/usr/share/rspamd/effective_tld_names.dat";
  dns {{ nameserver = ["127.0.0.1:{self._dns.address[1]}"]; }}
}}
logging {{ type = "console"; level = "info"; }}
lua = "{folder}/rules.lua";
actions {{ reject = 100; add_header = 6; }}
modules {{ path = "/usr/share/rspamd/plugins/milter_headers.lua"; }}
milter_headers {{
{snippet("rspamd/milter_headers.conf", {"#local_headers": "local_headers"})}
}}
worker "rspamd_proxy" {{
  bind_socket = "127.0.0.1:{self.port}"; milter = yes; count = 1;
  upstream "local" {{ default = yes; self_scan = yes; }}
}}
""")
        shutil.chown(folder, "_rspamd")
        options = ["-f", "-u", "_rspamd", "-g", "_rspamd", f"--var=DBDIR={folder}", f"--var=RUNDIR={folder}"]
        self.spawn(program, *options, "-c", folder / "rspamd.conf", ready=lambda: listens(self.port))

    def stop(self):
        super().stop()
        if self._dns:
            self._dns.__exit__()
