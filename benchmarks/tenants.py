"""What tenants cost a cache: many hosts and certificates, signatures on hits, and logs of their own."""

import json
import os
import shutil
import statistics
import time
from contextlib import ExitStack
from urllib.parse import urlsplit

from cryptography.hazmat.primitives.asymmetric import ec

from benchmarks.harness import Row
from benchmarks.live import HOST, rate
from benchmarks.servers import our_cache, plain_nginx
from cachewright.control.controller.reloading import Files, Reloader
from cachewright.control.protocol.key_pairs import self_signed
from cachewright.control.signing.jwk import read_key_set
from cachewright.control.signing.links import SIGNERS, Link, _encoded

HOSTS, CERTIFICATES, PAIRS = 1000, 100, 5
VIEWERS, NEVER_SEEN = 1000, 40_000  # Tokens, in turn. A worker remembers 10,000.
IN_TURN = """local requests, count = {}, 0
init = function()
    for line in io.lines("%s") do requests[#requests + 1] = wrk.format(nil, line) end
end
request = function()
    count = count + 1
    return requests[count %% #requests + 1]
end"""


def many_hosts(scratch, stack, origin):
    for number in range(CERTIFICATES):
        (scratch / f"{number}.pem").write_text(self_signed("*.example").pem)
    hosts = [HOST, *(f"h{number}.example" for number in range(1, HOSTS))]
    files = [str(scratch / f"{number % CERTIFICATES}.pem") for number in range(HOSTS)]
    table = {"host": hosts, "origin": [f"127.0.0.1:{origin}"] * HOSTS, "tls_cert": files, "tls_key": files}
    first = {column: cells[:1] for column, cells in table.items()}
    one = our_cache(stack, scratch / "one", HOST, origin, strategy="lru", tenants=first, tls=True)[2]
    controller, agent, many = our_cache(stack, scratch / "many", HOST, origin, strategy="lru", tenants=first, tls=True)

    rows = [",".join(table), *map(",".join, zip(*table.values(), strict=True))]
    (scratch / "tenants.csv").write_text("\n".join(rows))
    (scratch / "links.csv").write_text("source,target\na,b\n")
    addresses = "".join(f"{server.site},{server.address}\n" for server in controller.deployment.servers)
    (scratch / "agents.csv").write_text(f"node,address\n{addresses}")
    tables = {"topology": "links.csv", "agents": "agents.csv", "tenants": "tenants.csv"}
    keys = {key: str(scratch / name) for key, name in tables.items()} | {"capacity": "10GB", "strategy": "lru"}
    controller.store.put("latest_version", 1)
    started = time.perf_counter()
    Reloader(controller, Files(None, keys)).reload(apply=True)
    agent.round()
    seconds = time.perf_counter() - started
    assert (len(agent.serving.orders.tenants), len(agent.serving.orders.certificates)) == (HOSTS, CERTIFICATES)
    what = f"{HOSTS:,} hosts and {CERTIFICATES} certificates"
    yield Row(f"A reload from one host to {what}, until nginx serves them", f"{seconds:.1f} s")
    share = statistics.median(
        rate(many, "/vod/small", tls=True) / rate(one, "/vod/small", tls=True) for _ in range(PAIRS)
    )
    yield Row(f"Hits of 0.02 MB over HTTPS with {what}", f"{share:.2f}× the rate", "The same cache with one host")


def signatures(scratch, stack, origin):
    private = ec.generate_private_key(ec.SECP256R1()).private_numbers()
    numbers = {"x": private.public_numbers.x, "y": private.public_numbers.y, "d": private.private_value}
    sets = {
        "HS256": {"kty": "oct", "k": _encoded(os.urandom(32))},
        "ES256": {"kty": "EC", **{name: _encoded(number.to_bytes(32)) for name, number in numbers.items()}},
    }
    rows = {"public": ("public", None, None), "hmac_token": ("hmac_token", os.urandom(32).hex(), None)}
    for alg, key in sets.items():
        (scratch / f"{alg}.json").write_text(json.dumps(key))
        rows[alg.lower()] = "uri_signing", None, str(scratch / f"{alg}.json")
    table = dict(zip(("auth", "secret", "keys"), map(list, zip(*rows.values(), strict=True)), strict=True))
    table |= {"host": list(rows), "origin": [f"127.0.0.1:{origin}"] * len(rows)}
    controller, _, port = our_cache(stack, scratch / "signed", HOST, origin, strategy="lru", tenants=table)

    def asking(host, targets):
        (scratch / f"{host}.txt").write_text("\n".join(targets))
        (scratch / f"{host}.lua").write_text(IN_TURN % (scratch / f"{host}.txt"))
        return lambda: rate(port, "/", ["-c32", "-s", scratch / f"{host}.lua"], host)

    unsigned = asking("public", ["/vod/small"])
    for name, (auth, _, key_file) in list(rows.items())[1:]:
        keys = read_key_set(scratch / key_file) if key_file else []
        link = Link(urlsplit(f"http://{name}/vod/small"), 0, True, controller.deployment.hosts[name], keys)
        for count, which in ((VIEWERS, f"of {VIEWERS:,} viewers"), (NEVER_SEEN, "each new to the cache")):
            ends = range(int(time.time()) + 3600, int(time.time()) + 3600 + count)
            signed = asking(name, [f"/vod/small?{SIGNERS[auth](link._replace(expires=end))}" for end in ends])
            share = statistics.median(signed() / unsigned() for _ in range(PAIRS))
            scheme = auth if auth == name else f"{auth} with {name.upper()} and renewal"
            yield Row(f"Hits of 0.02 MB under {scheme}, tokens {which}", f"{share:.2f}× the rate", "Unsigned hits")


def own_logs(scratch, stack, origin):
    table = {"host": [HOST, "logged"], "origin": [f"127.0.0.1:{origin}"] * 2, "access_log": [None, "prefix"]}
    port = our_cache(stack, scratch / "logged", HOST, origin, strategy="lru", tenants=table)[2]
    share = statistics.median(rate(port, "/vod/small", host="logged") / rate(port, "/vod/small") for _ in range(PAIRS))
    yield Row("Hits of 0.02 MB for a host with an access_log", f"{share:.2f}× the rate", "A host without")


def run(scratch):
    if not shutil.which("wrk"):
        return
    (scratch / "files/vod").mkdir(parents=True)
    (scratch / "files/vod/small").write_bytes(os.urandom(20_000))
    for measure in (many_hosts, signatures, own_logs):
        with ExitStack() as stack:
            yield from measure(scratch, stack, plain_nginx(stack, scratch, "root files; expires 1d;"))
