"""A throw-away copy of a Debian folder that debian.sh has built. It costs one overlay mount."""

import pytest

from tests.support.process import ROOT, Server, call, need, need_root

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
        need_root()
        self._base, self._shared = ROOT / ".cache/debian" / name, shared
        if not self._base.with_name(f"{name}.built").exists():
            pytest.skip(f"needs the Debian folder {name}; ./run test --all builds it")
        super().__init__(folder)

    def start(self):
        top, output = self.folder / "copy", self.folder / "output"
        top.mkdir(exist_ok=True)
        output.write_text("")
        command = [need("unshare"), "-m", "sh", "-ec", _MOUNT, "-", self._base, top, *self._shared]
        pid = self.spawn(*command, ready=lambda: "mounted\n" in output.read_text()).child.pid
        self.prefix = [need("nsenter"), "-m", "-t", pid, need("chroot"), top / "root"]
        self.prefix += ["env", "-i", "PATH=/usr/sbin:/usr/bin", "DEBIAN_FRONTEND=noninteractive"]

    def call(self, *command, **options):
        """Run a command inside. To start a server there, put `prefix` before its command."""
        return call(*self.prefix, *command, **options)
