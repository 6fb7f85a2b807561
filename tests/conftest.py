import inspect
import os
import shutil
import tempfile
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.support import databases
from tests.support.process import ROOT, Server, wait_for
from tests.support.site import Site

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

FILE_STORES = ["lmdb", "berkeley", "sqlite"]
STORES = [*FILE_STORES, "postgresql", "pgbouncer", "mysql", "redis", "cluster"]


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="count a skipped test as failed")
    parser.addoption("--valkey", action="store_true", help="start Valkey wherever a test asks for Redis")


def pytest_configure(config):
    if config.getoption("--valkey"):
        databases.Redis.brand = "valkey"


def kinds_of(server):
    return {server.__name__}.union(*map(kinds_of, server.__subclasses__()))


def needs_a_server(item):
    """It is among the tests of whole sites, asks for a store that is no file, or it or a fixture names a Server."""
    if item.path.relative_to(ROOT).parts[1] in ("integration", "deb"):
        return True
    parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
    if "new_store" in item.fixturenames and not any(value in FILE_STORES for value in parameters):
        return True
    fixtures = [found[-1].func for found in item._fixtureinfo.name2fixturedefs.values()]
    names = {name for function in (item.function, *fixtures) for name in inspect.unwrap(function).__code__.co_names}
    return not names.isdisjoint(kinds_of(Server))


def pytest_itemcollected(item):
    if needs_a_server(item):
        item.add_marker("server")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.getoption("--no-skips"):
        report.outcome = "failed"
        report.longrepr = f"skipped under --no-skips: {report.longrepr}"
    return report


def pytest_terminal_summary(terminalreporter):
    """One line for each reason to skip, where -rs gives one for each test."""
    reasons = Counter(report.longrepr[2] for report in terminalreporter.stats.get("skipped", ()))
    for reason, count in reasons.most_common():
        terminalreporter.line(f"{count:4} skipped: {reason.removeprefix('Skipped: ')}")


@pytest.fixture(scope="session", autouse=True)
def away_from_the_real_site(tmp_path_factory):
    """No test may find this machine's own settings or store."""
    home = tmp_path_factory.mktemp("state")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWL_MILTER_CONFIG", os.devnull)
        patch.setenv("XDG_STATE_HOME", str(home))
        for name in ("STATE_DIRECTORY", "NOTIFY_SOCKET", "PYTHONPATH"):
            patch.delenv(name, raising=False)
        yield


def open_folder():
    """Unlike tmp_path, one that servers running as other users can enter, with a short name."""
    path = Path(tempfile.mkdtemp(prefix="awl"))
    path.chmod(0o755)
    yield path
    shutil.rmtree(path, ignore_errors=True)


folder = pytest.fixture(name="folder")(open_folder)
module_folder = pytest.fixture(name="module_folder", scope="module")(open_folder)
session_folder = pytest.fixture(name="session_folder", scope="session")(open_folder)


@pytest.fixture
def stack(folder):
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def site(folder):
    with Site(folder) as site:
        yield site


@pytest.fixture(scope="session")
def postgresql(session_folder):
    with databases.Postgresql(session_folder / "postgresql") as server:
        yield server


@pytest.fixture(scope="session")
def pgbouncer(session_folder, postgresql):
    with databases.Pgbouncer(session_folder / "pgbouncer", postgresql) as server:
        yield server


@pytest.fixture(scope="session")
def mysql(session_folder):
    with databases.Mariadb(session_folder / "mysql") as server:
        yield server


@pytest.fixture(scope="session")
def redis(session_folder):
    with databases.Redis(session_folder / "redis") as server:
        yield server


@pytest.fixture(scope="session")
def cluster(session_folder):
    with databases.RedisCluster(session_folder / "cluster", replicas=0) as server:
        yield server


@pytest.fixture(scope="session")
def redis_ways(session_folder):
    with databases.RedisWays(session_folder / "ways") as server:
        yield server


@pytest.fixture(scope="session")
def sentinel(session_folder):
    """It has been through a failover."""
    with databases.RedisSentinel(session_folder / "sentinel") as server:
        server.watcher.sentinel_failover("main")
        wait_for(lambda: server.port == server.nodes[1], "the failover")
        yield server


@pytest.fixture
def new_store(request, folder):
    """Gives the [store] settings of an empty store of some kind."""

    def settings_for(kind):
        if kind in ("lmdb", "berkeley"):
            return {"url": str(folder / f"list-{kind}"), "format": kind}
        if kind.startswith("redis-"):
            return {"url": request.getfixturevalue("redis_ways").empty_store(kind.removeprefix("redis-"))}
        if kind == "sqlite":
            return {"url": f"sqlite:///{folder}/list.sqlite"}
        return {"url": request.getfixturevalue(kind).empty_store()}

    return settings_for


@pytest.fixture(params=STORES)
def any_store(request, new_store):
    return new_store(request.param)
