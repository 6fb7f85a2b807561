"""Redis as sites run it: with TLS, limited users, a memory limit, and Sentinel."""

import signal
from contextlib import closing

import pytest

from awl import Policy
from awl.history import SITE, EntrySlot
from awl.judge import Scorer
from awl.reading.facts import read_facts
from awl.stores import StoreOptions, check_options, open_store
from awl.stores.errors import StoreError, StoreSettingError
from tests.support.databases import RedisSentinel, Valkey
from tests.support.mail import fields, message
from tests.support.process import wait_for
from tests.support.stores import observe

ANN = EntrySlot(SITE, "ann@example.com", "198.51")


@pytest.mark.parametrize(
    ("url", "said"),
    [
        ("redis://h/0?ssl_ca_certs=/dev/null", "in clear; for TLS, start the URL with rediss"),
        ("redis+unix:///s?ssl_cert_reqs=required", "a socket has no TLS"),
        ("rediss://h/0?ssl_ca_cert=/dev/null", "ssl_ca_cert .* not known"),
        ("redis://h/0?sentinel_password=secret", "not known"),
        ("rediss://h/0?ssl_cert_reqs=required&ssl_cert_reqs=none", "given twice"),
        ("rediss://h/0?ssl_cert_reqs=none&ssl_check_hostname=true", "cannot be obeyed"),
        ("rediss://h/0?ssl_cert_reqs=CERT_REQUIRED&ssl_cert_reqs=CERT_NONE", "given twice"),
        ("redis://h/0?ssl_cert_reqs=CERT_REQUIRED", "in clear"),
        ("rediss://h/0?ssl_keyfile=/dev/null", "needs ssl_certfile"),
        ("rediss://h/0?ssl_ocsp_expected_cert=x", "needs ssl_validate_ocsp_stapled"),
        ("rediss://h/0?ssl_validate_ocsp=yes", "pyOpenSSL"),
        ("rediss://h/0?ssl_ca_data=é", "in PEM"),
        ("redis://h/x", "must be a number"),
        ("redis://h/1?db=2", "two databases"),
        ("redis+unix://run/redis.sock", "three slashes"),
        ("redis+sentinel://a,b", "name the master"),
    ],
)
def test_what_would_be_dropped_is_refused_without_a_server(url, said):
    with pytest.raises(StoreSettingError, match=said) as failure:
        check_options(StoreOptions(url, password="secret"))
    assert "secret" not in str(failure.value)


@pytest.mark.parametrize(
    ("host", "query", "failure"),
    [
        ("127.0.0.1", "{ca}&ssl_min_version=1.3&ssl_certfile=None", None),
        ("127.0.0.1", "ssl_cert_reqs=none", None),
        ("127.0.0.1", "ssl_cert_reqs=CERT_NONE", None),
        ("127.0.0.1", "ssl_cert_reqs=CERT_REQUIRED", "certificate verify failed"),
        ("127.0.0.1", "ssl_check_hostname=true", "certificate verify failed"),
        ("localhost", "{ca}", "Hostname mismatch"),
        ("localhost", "{ca}&ssl_check_hostname=perhaps", "Hostname mismatch"),
        ("127.0.0.1", "ssl_ca_certs=/missing", "No such file"),
        ("localhost", "{ca}&ssl_check_hostname=false", None),
    ],
)
def test_tls_options_are_obeyed(redis_ways, host, query, failure):
    url, _, ca = redis_ways.empty_store("tls").replace("127.0.0.1", host).rpartition("?")
    options = StoreOptions(f"{url}?{query.format(ca=ca)}")
    if failure:
        with pytest.raises(StoreError, match=failure):
            open_store(options)
    else:
        with closing(open_store(options)) as store:
            assert [observe(store, ANN, 1).messages for _ in "12"] == [0, 1]


@pytest.mark.parametrize(
    ("kind", "more", "warning"),
    [
        ("redis", "?ssl_cert_reqs=none", "ssl_cert_reqs"),
        ("redis", "?ssl_check_hostname=false", "ssl_check_hostname"),
        ("redis", "?ssl_ca_certs=", "ssl_ca_certs"),
        ("redis", "?secret", "no value"),
        ("cluster", "?ssl_cert_reqs=none", "in clear"),
        ("cluster", "/1", "only database 0"),
        ("redis-tls", "&password=", "no value"),
        ("redis-tls", "&ssl_password=secret", "ssl_password"),
        ("redis-tls", "&ssl_ca_path=/no/secret", "ssl_ca_path"),
        ("redis-tls", "&ssl_cert_reqs=none&ssl_cert_reqs=required", "given twice"),
    ],
)
def test_a_url_that_1_0_took_reaches_the_same_list(new_store, kind, more, warning):
    url = new_store(kind)["url"]
    for earlier, spelling in enumerate((url, url + more)):
        with closing(open_store(StoreOptions(spelling))) as store:
            assert observe(store, ANN, 1).messages == earlier
    (said,) = store.warnings
    assert warning in said and "secret" not in said


@pytest.mark.parametrize("ttl_days", [0, 30])
@pytest.mark.parametrize("records", [False, True])
def test_the_probe_names_each_command_that_a_message_would_miss(redis_ways, records, ttl_days):
    scorer, failed = Scorer(Policy(model="reputation" if records else "awl")), []
    redis_ways.empty_store()
    for right in redis_ways.client().acl_getuser("awl")["commands"]:
        url = redis_ways.empty_store("unix", f"-{right[1:]}")
        try:
            store = open_store(StoreOptions(url, ttl_days=ttl_days))
        except StoreError:
            continue
        with closing(store):
            try:
                scorer.decide(read_facts(message(), scorer.policy), store)
            except StoreError:
                failed.append(right)
                with pytest.raises(StoreError, match=f"(?i){right[1:]}"):
                    store.probe(records)
    assert {"+evalsha", "+get", "+set" if records else "+hset"} <= set(failed)


@pytest.mark.server
@pytest.mark.parametrize("kind", ["redis", "cluster"])
def test_check_and_the_milter_know_when_a_master_is_full(site, request, kind):
    server = request.getfixturevalue(kind)
    serve = site.configure(store={"url": server.empty_store()}).start()
    assert "this user can write" in site.run("check", "--no-postfix").out
    client = server.client(server.ports[2] if kind == "cluster" else None)
    assert not client.keys()
    client.config_set("maxmemory", 1)
    try:
        out = site.run("check", "--no-postfix", status=1).out
    finally:
        client.config_set("maxmemory", 0)
    assert "maxmemory" in out and "cannot use its store" in out and "can write" not in out
    wait_for(lambda: "skipped" not in site.send(fields()), lambda: serve.log)


def test_the_milter_runs_on_valkey(site):
    valkey = site.enter_context(Valkey(site.folder / "valkey"))
    assert valkey.client().info("server")["server_name"] == "valkey"
    site.configure(store={"url": valkey.empty_store()}).start()
    assert [site.send(fields())["count"] for _ in "12"] == ["0", "1"]
    assert "this user can write" in site.run("check", "--no-postfix").out


def test_the_milter_follows_a_failover_and_keeps_what_was_replicated(site):
    sentinel = site.enter_context(RedisSentinel(site.folder / "sentinel"))
    serve = site.configure(store={"url": sentinel.empty_store()}).start()
    assert [site.send(fields())["count"] for _ in range(3)] == ["0", "1", "2"]
    sentinel.client().execute_command("SET", "mark", 1)
    wait_for(lambda: sentinel.client(sentinel.nodes[1]).get("mark"), "the replica")
    sentinel.processes[0].stop(signal.SIGKILL)
    assert site.send(fields())["skipped"] == "store-error"
    assert wait_for(lambda: site.send(fields()).get("count"), lambda: serve.log) == "3"
    assert sentinel.port == sentinel.nodes[1] and "watching" not in serve.log


def test_the_manuals_rights_do_for_a_cluster(cluster, redis_ways, site):
    redis_ways.empty_store()
    user = redis_ways.client().acl_getuser("awl")
    rules = ["reset", "on", ">word", *user["keys"], *user["commands"], "+cluster|slots", "+command", "+asking"]
    for port in cluster.ports:
        cluster.client(port).execute_command("ACL", "SETUSER", "awl", *rules)
    site.configure(
        awl={"model": "reputation"}, store={"url": cluster.empty_store().replace("//", "//awl:word@")}
    ).start()
    assert [site.send(fields())["count"] for _ in "12"] == ["0", "1"]
    for command in (["check", "--no-postfix"], ["stats"], ["forget", ANN.address], ["expire", "--days", 0]):
        site.run(*command)
