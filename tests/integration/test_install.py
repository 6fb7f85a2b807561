"""Installed outside the checkout, without extras. This needs the package index."""

import json
import shutil
import subprocess
import sys

import pytest

from tests.support.mail import fields
from tests.support.process import ROOT, Process, call, need
from tests.support.setup import Trial


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_serve_and_replay_work(site, source):
    copy, venv = site.folder / "source", site.folder / "venv"
    shutil.copytree(
        ROOT, copy, symlinks=True, ignore=shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "dist")
    )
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
    (shipped,) = venv.glob("lib/*/site-packages/awl_milter/conf")
    for folder in ("amavis", "dovecot", "postfix", "rspamd", "sendmail", "spamassassin"):
        call("diff", "-r", ROOT / "conf" / folder, shipped / folder)
    with Trial(site.folder) as trial:
        trial.postfix.merge_main("smtpd_milters = inet:localhost:11332")
        said = call(program, "setup", "--config", trial.ini, *trial.options, **outside)
    assert "+origin = trusted" in said and "default_action=accept" in said
    done = subprocess.run([venv / "bin/sa-awl", "redis://127.0.0.1:1"], capture_output=True, text=True, **outside)
    assert done.returncode == 2 and "pip install '.[redis]'" in done.stderr
