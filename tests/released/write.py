"""Has a release write its stores: python -m tests.released.write ITS_AWL_MILTER FOLDER.

What it wrote is never changed.
"""

import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from tests.released import used_site

STORES = {"lmdb": "lmdb", "berkeley": "berkeley", "sqlite": "sqlite:///sqlite"}
MODELS = ("awl", "reputation")


def letter(name, ip, score, number):
    return (
        f"Received: from out.example.com (out.example.com [{ip}]) by mx.example.net with ESMTP;"
        f" Sun, 20 Dec 2026 10:00:00 +0000\nFrom: {name}@example.com\nX-Spam-Score: {score}\n"
        f"Message-ID: <{number}@example.com>\n\nHello.\n"
    )


def settings(kind, model):
    """Records fade by the real clock, so the half-life is the longest that is allowed."""
    return (
        f"[awl]\nmodel = {model}\n[reputation]\nhalf_life_days = 100000\n"
        f"[store]\nurl = {STORES[kind]}\nformat = {'lmdb' if kind == 'sqlite' else kind}\n"
    )


REPORTED = letter("cy", "203.0.113.9", 3, 9)
JUNKED = letter("pest", "198.51.100.7", 1, 10)


def write(program, folder):
    for kind in STORES:
        for model in MODELS:
            (ini := folder / "ini").write_text(settings(kind, model))
            steps = [(["replay", "--learn", "-"], letter("ann", "198.51.100.7", n % 2, n)) for n in range(6)]
            steps += [(["replay", "--learn", "-"], REPORTED), (["learn", "--spam"], REPORTED)]
            if model == "reputation":
                steps += [
                    (["replay", "--learn", "-"], JUNKED),
                    (["learn", "--by", "bo@example.test", "--spam"], JUNKED),
                ]
            for arguments, mail in (*steps, (["block", "di@example.com"], "")):
                subprocess.run([program, *arguments, "--config", ini], input=mail.encode(), cwd=folder, check=True)
        used_site.write(program, folder / "used" / kind, settings(kind, "reputation"))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, tarfile.open(f"{sys.argv[2]}/stores.tar.gz", "w:gz") as archive:
        write(sys.argv[1], Path(scratch))
        for name in (*STORES, "berkeley.awl-milter", "used"):
            archive.add(f"{scratch}/{name}", name)
