"""A throw-away copy of a Debian folder that debian.sh has built. It costs one overlay mount."""

import subprocess
from pathlib import Path

from tests.support.process import ROOT, Server, call, need

_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin"
_MOUNT = """
base=$1 top=$2
shift 2
mount -t tmpfs tmpfs "$top"
mkdir "$top/upper" "$top/work" "$top/root"
cd "$base"
mount -t overlay overlay -o "lowerdir=.,upperdir=$top/upper,workdir=$top/work" "$top/root"
mount -t proc proc "$top/root/proc"
for shared in /dev "$@"; do
    mkdir -p "$top/root$shared"
    mount --rbind "$shared" "$top/root$shared"
done
echo mounted
exec sleep infinity
"""


class Debian(Server):
    """The copy of .cache/debian/NAME. Its mounts are private, and its changes go with `stop`.

    The `shared` folders are at the same paths inside. It has this machine's network, and starts no service.
    """

    def __init__(self, folder, name, shared=()):
        self._base, self._shared = ROOT / ".cache/debian" / name, shared
        need("root", "mounts", f"{self._base}.built")
        super().__init__(folder)

    def start(self):
        top, output = self.folder / "copy", self.folder / "output"
        top.mkdir(exist_ok=True)
        output.write_text("")
        command = [need("unshare"), "-m", "sh", "-ec", _MOUNT, "-", self._base, top, *self._shared]
        pid = self.spawn(*command, ready=lambda: "mounted\n" in output.read_text()).child.pid
        self.mounts = [need("nsenter"), "-m", "-t", pid]
        self.enter = [need("chroot"), top / "root", "env", "-i", f"PATH={_PATH}", "DEBIAN_FRONTEND=noninteractive"]
        self.prefix = [*self.mounts, *self.enter]
        self.root = top / "root"
        self._seen_from_here = Path(f"/proc/{pid}/root{self.root}")

    def path(self, name):
        """A path inside, for use from here. An absolute link in it would lead out."""
        return self._seen_from_here / name.lstrip("/")

    def write(self, name, content, mode=0o644):
        path = self.path(name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        path.chmod(mode)

    def attempt(self, *command, **options):
        """Run a command inside that may fail. Gives its exit status and all that it said."""
        command = [str(part) for part in (*self.prefix, *command)]
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=240, **options)
        return done.returncode, done.stdout + done.stderr

    def apt(self, *arguments):
        """With no one there to answer a question."""
        return self.call("apt", "-y", "-o", "Dpkg::Use-Pty=0", *arguments, stdin=subprocess.DEVNULL)

    def install(self, package, *others):
        self.write(f"/tmp/{package.name}", package.read_bytes())
        return self.apt("install", f"/tmp/{package.name}", *others)

    def call(self, *command, **options):
        """Run a command inside. To start a server there, put `prefix` before its command."""
        return call(*self.prefix, *command, **options)
