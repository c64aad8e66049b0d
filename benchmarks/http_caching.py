"""Mark Nottingham's http-cache-tests, from npm, through our caches and through a plain nginx cache."""

import json
import os
import shutil
import subprocess
from contextlib import ExitStack

from benchmarks.harness import Row
from benchmarks.servers import our_cache, our_tiers, plain_nginx, start
from cachewright.lab.origin import free_ports

PACKAGE = "http-cache-tests@0.4.5"
# The suite's server would listen on every address.
ON_LOOPBACK = """
const net = require('net'), listen = net.Server.prototype.listen
net.Server.prototype.listen = function (port) { return listen.call(this, Number(port), '127.0.0.1') }
"""
# By the suite's own scoring, in which a test counts only if those that it depends on pass.
SCORING = """
import fs from 'fs'
import { determineTestResult } from './lib/display.mjs'
import suites from './tests/index.mjs'
const results = JSON.parse(fs.readFileSync(0))
const passes = test => determineTestResult(suites, test.id, results)[2] === '✅'
const tests = suites.flatMap(suite => suite.tests)
console.log(JSON.stringify(tests.map(test => [test.id, test.kind ?? 'required', passes(test)])))
"""
KINDS = ("required", "optimal")


def score(suite, port):
    """Whether each test passed, by its kind and its name."""
    settings = {"npm_config_base": f"http://127.0.0.1:{port}", "npm_package_config_id": ""}
    options = {"cwd": suite, "capture_output": True, "check": True}
    results = subprocess.run(["node", "cli.mjs"], env=os.environ | settings, **options).stdout
    tests = json.loads(subprocess.run(["node", "--input-type=module", "-e", SCORING], input=results, **options).stdout)
    return {wanted: {name: passed for name, kind, passed in tests if kind == wanted} for wanted in KINDS}


def totals(passed):
    return " and ".join(f"{sum(passed[kind].values())} of {len(passed[kind])} {kind}" for kind in KINDS)


def run(scratch):
    if not shutil.which("npm"):
        return
    subprocess.run(["npm", "install", "--silent", "--ignore-scripts", "--prefix", scratch, PACKAGE], check=True)
    suite, [origin] = scratch / "node_modules/http-cache-tests", free_ports(1)
    (scratch / "loopback.cjs").write_text(ON_LOOPBACK)
    settings = {"npm_config_protocol": "http", "npm_config_port": str(origin), "npm_config_pidfile": "server.pid"}
    with ExitStack() as stack:
        server = ["node", "--require", scratch / "loopback.cjs", "server/server.mjs"]
        start(stack, server, cwd=suite, env=os.environ | settings, stdout=subprocess.DEVNULL)
        caching = "proxy_cache one; proxy_cache_revalidate on; proxy_http_version 1.1;"
        location = f"location / {{ proxy_pass http://127.0.0.1:{origin}; {caching} }}"
        plain = plain_nginx(stack, scratch / "plain", location, "proxy_cache_path cache keys_zone=one:8m;")
        baseline = f"A plain nginx cache: {totals(score(suite, plain))}"
        ports = {
            "one cache under `lru`": our_cache(stack, scratch / "one", "127.0.0.1", origin, strategy="lru")[2],
            "two tiers under `lru`": our_tiers(stack, scratch / "lru", "127.0.0.1", origin, strategy="lru"),
            "two that cooperate": our_tiers(stack, scratch / "two", "127.0.0.1", origin, strategy="cooperative"),
        }
        scores = {what: score(suite, port) for what, port in ports.items()}
    for what, passed in scores.items():
        yield Row(f"`http-cache-tests` through {what}", totals(passed), baseline)
    for kind in KINDS:
        failed = {name for passed in scores.values() for name, has_passed in passed[kind].items() if not has_passed}
        yield Row(f"The {kind} tests that fail in any", ", ".join(sorted(failed)))
