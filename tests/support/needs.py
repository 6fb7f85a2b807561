"""What a test needs of the machine. A server, a fixture or a test states it with `need`."""

import functools
import glob
import os
import shutil
import subprocess
import sys

import pytest

_PATH = ":".join(
    [
        *sorted(glob.glob("/usr/lib/postgresql/*/bin"), reverse=True),
        *(os.environ["PATH"], "/usr/sbin", "/usr/lib/dovecot"),
    ]
)
# Where ./run puts Valkey. Its programs are also there under Redis's names, so it is not in _PATH.
_VALKEY = os.path.abspath(f"{__file__}/../../../.cache/conda/valkey/bin")

# Each is met if its command succeeds. Being user 0 proves little in a container or a chroot.
_TRIALS = {
    "root": [sys.executable, "-Ic", "import os; assert os.geteuid() == 0; os.setgroups([]); os.setuid(65534)"],
    "mounts": ["unshare", "-munpf", "--mount-proc", "mount", "-t", "tmpfs", "tmpfs", "/tmp"],
    "terminals": [sys.executable, "-Ic", "import os; os.openpty()"],
    "IPv6": [sys.executable, "-Ic", "import socket; socket.socket(socket.AF_INET6).bind(('::1', 0))"],
}

# What a program is of no use to the tests without.
_POSTFIX = ["/etc/postfix/main.cf", "/usr/share/postfix/main.cf.debian", "user:postfix"]
_SPAMASSASSIN = ["/etc/spamassassin/local.cf", "/usr/share/spamassassin/local.cf", "perl:DB_File"]
_RSPAMD = ["/etc/rspamd/rspamd.conf", "user:_rspamd"]
_WITH = {
    "unshare": ["mounts"],
    "postfix": _POSTFIX,
    "postconf": _POSTFIX,
    "spamassassin": _SPAMASSASSIN,
    "spamd": [*_SPAMASSASSIN, "user:debian-spamd"],
    "spamass-milter": ["spamc"],
    "amavisd": [*_SPAMASSASSIN, "/etc/amavis/conf.d", "user:amavis"],
    "rspamd": _RSPAMD,
    "rspamadm": _RSPAMD,
    "dovecot": ["/usr/share/dovecot/conf.d", "/usr/lib/dovecot/imap", "/usr/lib/dovecot/lmtp", "sievec"],
}


def _succeeds(*command):
    program = shutil.which(command[0], path=_PATH)
    return program and subprocess.run([program, *command[1:]], capture_output=True).returncode == 0


@functools.cache
def _find(what):
    kind, _, name = what.partition(":")
    if what in _TRIALS:
        return _succeeds(*_TRIALS[what])
    if what.startswith("/"):
        return os.access(what, os.R_OK) and what
    if kind == "perl" and name:
        return _succeeds("perl", "-e", f"require {name}")
    if kind == "commit":
        return _succeeds("git", "-c", "safe.directory=*", "-C", os.path.dirname(__file__), "cat-file", "-e", name)
    if kind == "user":
        return _succeeds("id", name)
    return shutil.which(what, path=f"{_PATH}:{_VALKEY}" if what.startswith("valkey-") else _PATH)


def need(*needs):
    """Skips the test, naming all that is missing. Gives the path of the first.

    Each is a program, an absolute path, `perl:MODULE`, `user:NAME`, `commit:HASH`, or a name in `_TRIALS`.
    """
    needs = [str(what) for what in needs]
    needs += [more for what in needs if _find(what) for more in _WITH.get(what, ())]
    if missing := [what for what in dict.fromkeys(needs) if not _find(what)]:
        pytest.skip(f"needs {', '.join(missing)}")
    return _find(needs[0])
