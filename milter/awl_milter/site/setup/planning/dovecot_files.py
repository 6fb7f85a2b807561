"""Puts settings and scripts into Dovecot's folder. A file that is already there is the admin's, and stays."""

import os
import re
from glob import escape, glob

from awl_milter.site.dovecot import Dovecot
from awl_milter.site.setup import files
from awl_milter.site.setup.changes import Plan
from awl_milter.site.setup.snippets import appended, bare, snippet

USUAL_SCRIPTS = "/etc/dovecot/awl-milter"


class DovecotFiles:
    def __init__(self, plan: Plan, dovecot: Dovecot) -> None:
        self._plan, self._dovecot, self._folder = plan, dovecot, dovecot.folder
        self.scripts = os.path.join(dovecot.folder, "awl-milter")

    def has(self, name: str) -> bool:
        return any(os.path.exists(os.path.join(self._folder, place, name)) for place in ("conf.d", "awl-milter"))

    def source(self, name: str, replacements: dict[str, str] | None = None) -> str:
        return snippet(f"dovecot/{self._dovecot.version}/{name}", replacements)

    def add_script(self, name: str, replacements: dict[str, str], reason: str) -> str:
        path, is_sieve = os.path.join(self.scripts, name), name.endswith(".sieve")
        if not os.path.exists(path):
            text = snippet(f"dovecot/{name}", replacements)
            self._plan.put("dovecot", self._folder, path, text, reason, mode=0o644 if is_sieve else 0o755)
            if is_sieve:
                self._plan.changes[path].products.append(path.removesuffix(".sieve") + ".svbin")
        return path

    def add_settings(self, name: str, text: str, reason: str, *scripts: str) -> str:
        """They build on the site's own, so they must be read after those."""
        last = self._conf_d_is_last()
        path = os.path.join(self._folder, "conf.d" if last else "awl-milter", name)
        self._plan.put("dovecot", self._folder, path, text, reason)
        self._plan.tie(path, *scripts)
        if not last:
            main = self._dovecot.file
            text = appended(self._plan.text(main) or "", f"!include_try awl-milter/{name}\n")
            self._plan.put("dovecot", self._folder, main, text, "Ours build on your settings, so they are read last.")
            self._plan.tie(main, path)
            self._plan.tie(path, main)
        return path

    def _conf_d_is_last(self) -> bool:
        """Whether conf.d is read, and nothing after our files there sets what they do."""
        main = bare((files.read(self._dovecot.file) or "") + "\n")
        parts = re.split(r"(?m)^!include(?:_try)? +(?:\S*/)?conf\.d/\*\.conf\s*$", main)
        later = [path for path in glob(f"{escape(self._folder)}/conf.d/*.conf") if os.path.basename(path) > "95-"]
        later = [path for path in later if "-awl-milter" not in os.path.basename(path)]
        texts = [re.sub(r"!include(_try)? +local\.conf", "", parts[-1])]
        texts += [bare((files.read(path) or "") + "\n") for path in (*later, os.path.join(self._folder, "local.conf"))]
        return len(parts) == 2 and not any(re.search("sieve|mail_plugins|namespace|!include", text) for text in texts)
