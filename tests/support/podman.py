"""Podman with a storage of its own, in which it builds the image. It asks no image registry."""

import json
import os
import ssl
import subprocess

from tests.support.process import ROOT, Server, call, need

_BASE = "docker.io/library/debian:13-slim"
_NOT_IN_SLIM = ["usr/share/doc", "usr/share/info", "usr/share/locale", "usr/share/man", "var/lib/apt/lists"]


class Podman(Server):
    """The base image is made from .cache/debian/trixie. `stop` removes the containers."""

    def __init__(self, folder):
        self._base = ROOT / ".cache/debian/trixie"
        need("root", "mounts", "podman", f"{self._base}.built")
        super().__init__(folder)
        self.prefix = ["podman", "--root", folder / "root", "--runroot", folder / "run", "--tmpdir", folder / "tmp"]
        # crun does not work with hybrid cgroups.
        self.prefix += ["--runtime", need("runc"), "--cgroup-manager", "cgroupfs", "--events-backend", "none"]

    def start(self):
        archive, pip_conf = self.folder / "base.tar", self.folder / "pip.conf"
        call("tar", "-C", self._base, *(f"--exclude=./{name}/*" for name in _NOT_IN_SLIM), "-cf", archive, ".")
        self.call("import", "--change", "ENV=PATH=/usr/sbin:/usr/bin", archive, _BASE)
        # The build trusts the certificates that this machine trusts, and the image keeps none of them.
        trusted = os.environ.get("PIP_CERT") or ssl.get_default_verify_paths().cafile
        pip_conf.write_text("[global]\ncert = /etc/pip.crt\n")
        mounts = ["-v", f"{pip_conf}:/etc/pip.conf:ro", "-v", f"{trusted}:/etc/pip.crt:ro"]
        options = ["--isolation", "chroot", "--pull=never", "--format", "docker"]
        self.call("build", *options, *mounts, "-t", "awl-milter", ROOT)

    def stop(self):
        self.attempt("rm", "--all", "--force", "--time", "0")
        subprocess.run(["umount", self.folder / "root/overlay"], capture_output=True)

    def call(self, *arguments, **options):
        return call(*self.prefix, *arguments, **options)

    def attempt(self, *arguments):
        """Its exit status, and all that it said."""
        done = subprocess.run([*self.prefix, *arguments], capture_output=True, text=True, timeout=60)
        return done.returncode, done.stdout + done.stderr

    def inspect(self, name):
        return json.loads(self.call("inspect", name))[0]

    def run(self, name, *arguments):
        """With nothing writable but its volume, and no capability. If the tests are killed, it ends by itself."""
        strict = ["--read-only", "--read-only-tmpfs=false", "--cap-drop=all", "--security-opt=no-new-privileges"]
        limits = ["--ulimit", "nofile=1024:1024", "--ulimit", "nproc=1024:1024", "--timeout", "600"]
        self.call("run", "--detach", "--pull=never", "--name", name, *strict, *limits, *arguments)

    def log(self, name):
        return self.attempt("logs", name)[1]
