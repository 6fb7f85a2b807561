"""Running `awl-milter setup` on a test's folders, and seeing what it did to them."""

import os
import stat

from tests.support.site import Site
from tests.support.stock import StockPostfix

JOURNAL = "awl-milter-setup.json"


def snapshot(*places):
    """Every file, link and folder, with its content, owner and mode."""
    found = {}
    for path in (path for place in places for path in (place, *place.rglob("*"))):
        status = path.lstat()
        content = os.readlink(path) if path.is_symlink() else path.read_bytes() if path.is_file() else None
        found[path] = (content, status.st_uid, status.st_gid, stat.S_IMODE(status.st_mode))
    return found


def flowed(text):
    return " ".join(text.replace("\n# ", " ").split())


class Trial(Site):
    """A stock Postfix that is not started, and whichever other folders a test adds to `folders`."""

    def __init__(self, folder):
        super().__init__(folder / "awl")
        self.postfix = StockPostfix(folder / "postfix")
        self.main, self.master = self.postfix.etc / "main.cf", self.postfix.etc / "master.cf"
        self.folders = {"postfix": self.postfix.etc}
        self.guard, self.serve = (f"inet:127.0.0.1:{port}" for port in (self.guard_port, self.port))

    @property
    def options(self):
        return [word for name, path in self.folders.items() for word in (f"--{name}-config", path)]

    def setup(self, *arguments, **options):
        self.postfix._settle()
        return self.run("setup", *self.options, *arguments, **options)

    def state(self):
        return snapshot(self.ini, *self.folders.values())

    def milters(self, name):
        """The sockets in a setting or, with a service's name before it, in an override."""
        value = self.postfix.command("postconf", "-Pxh" if "/" in name else "-xh", name)
        names = {self.guard: "guard", self.serve: "serve"}
        return [names.get(word, word) for word in value.replace(",", " ").split() if word.startswith(("inet", "unix"))]
