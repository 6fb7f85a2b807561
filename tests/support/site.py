"""An installation in a folder: its settings, its commands and its running milters."""

import json
import os
import subprocess
from contextlib import ExitStack, closing

from awl.stores import open_store
from awl_milter.daemon.client import MilterClient
from awl_milter.settings.ini import load_config
from tests.support.mail import as_bytes, figures
from tests.support.process import BIN, ROOT, Process, free_port


class Site(ExitStack):
    checkout = ROOT

    def __init__(self, folder):
        super().__init__()
        folder.mkdir(exist_ok=True)
        self.folder = folder
        self.ini = folder / "awl-milter.ini"
        self.port, self.guard_port = free_port(), free_port()
        self.settings = {}
        self.configure(
            milter={"socket": f"inet:{self.port}@127.0.0.1", "guard_socket": f"inet:127.0.0.1:{self.guard_port}"},
            store={"url": folder / "list"},
        )

    def configure(self, **sections):
        for section, values in sections.items():
            self.settings.setdefault(section, {}).update(values)
        self.ini.write_text(
            "".join(
                f"[{section}]\n" + "".join(f"{name} = {value}\n" for name, value in values.items())
                for section, values in self.settings.items()
            )
        )
        return self

    @property
    def config(self):
        return load_config(str(self.ini))

    def store(self):
        return self.enter_context(closing(open_store(self.config.store, create=True)))

    def entries(self):
        with closing(open_store(self.config.store)) as store:
            return {entry.slot.key: (entry.messages, entry.total) for entry in store.entries()}

    def run(self, *arguments, status=0, program="awl-milter", input=b"", **options):
        options["env"] = {**os.environ, "AWL_MILTER_CONFIG": str(self.ini), **options.get("env", {})}
        command = [BIN / program, *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, input=input, timeout=200, cwd=self.folder, **options)
        done.out, done.err = (text.decode("utf-8", "surrogateescape") for text in (done.stdout, done.stderr))
        assert done.returncode == status, done.out + done.err
        assert "Traceback" not in done.err and "unexpected" not in done.err, done.err
        return done

    def replay(self, *arguments, **options):
        return [json.loads(line) for line in self.run("replay", "--json", *arguments, **options).out.splitlines()]

    def write(self, name, content):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else as_bytes(content))
        return path

    def start(self, command="serve", **options):
        process = Process(
            [BIN / "awl-milter", command, "--config", self.ini], self.folder / f"{command}.log", **options
        )
        return self.enter_context(process.wait_until(lambda: "is listening" in process.log))

    def connect(self, client_ip="127.0.0.1"):
        return closing(MilterClient(self.config.milter.socket, client_ip))

    def send(self, headers, client_ip="127.0.0.1", body=b"", **envelope):
        """Straight to the running milter. Gives the figures in its X-AWL-Status."""
        with self.connect(client_ip) as client:
            client.begin(**envelope)
            reply = client.finish(headers, body)
        assert reply.answer == "c"
        return figures(reply.added["X-AWL-Status"])
