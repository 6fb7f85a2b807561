"""Installed outside the checkout, without extras. This needs the package index."""

import json
import shutil
import subprocess
import sys

import pytest

from tests.support.mail import fields
from tests.support.process import ROOT, Process, call, need


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_serve_and_replay_work(site, source):
    copy, venv = site.folder / "source", site.folder / "venv"
    shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "dist"))
    if source == "wheel":
        call(sys.executable, "-m", "build", copy)  # the wheel is built from the source archive
        (requirement,) = (copy / "dist").glob("*.whl")
    else:
        for command in ("init", "add .", "-c user.name=test -c user.email=test@example.com commit -m copy"):
            call(need("git"), *command.split(), cwd=copy)
        requirement = f"git+file://{copy}"
    call(sys.executable, "-m", "venv", venv)
    call(venv / "bin/pip", "install", "-q", "--no-compile", requirement)
    shutil.rmtree(copy)

    program = venv / "bin/awl-milter"
    outside = {"cwd": "/", "env": {"STATE_DIRECTORY": str(site.folder), "AWL_MILTER_CONFIG": "/dev/null"}}
    lines = call(program, "replay", "--json", "--learn", ROOT / "examples", **outside).splitlines()
    assert [json.loads(line)["adjusted"] for line in lines] == [-0.5, 0, 3.25, 8.1]
    site.configure(store={"url": ""})
    with Process([program, "serve", "--config", site.ini], site.folder / "log", **outside) as milter:
        milter.wait_for_log("is listening")
        assert site.send(fields())["count"] == "3"
    assert list(venv.glob("lib/*/site-packages/awl/stores/redis/redis.lua"))
    done = subprocess.run([venv / "bin/sa-awl", "redis://127.0.0.1:1"], capture_output=True, text=True, **outside)
    assert done.returncode == 2 and "pip install '.[redis]'" in done.stderr
