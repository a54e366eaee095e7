"""Run a plan on real Varnish caches, and print the measured cost beside the predicted one.

Usage: python benchmarks/varnish.py

The script starts an origin and one ``varnishd`` for each cache, all on loopback, and deploys the
plan as docs/deploy.md says. One client then sends 300 Poisson requests a second for 75 seconds.
Each answer holds its item's version, which shows how far behind it is, and the origin counts its
fetches. It needs Debian's package ``varnish``, and is skipped without it.
"""

import http.client
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np

import freshopt as fo

LOOPBACK = "127.0.0.1"
#: Seconds. The caches start empty, so the first do not count.
WARM_UP, MEASURED = 15, 60
#: The measured cost should be this near to the predicted one. Chance alone moves it by about 1%.
AGREEMENT = 0.05
VCL = """vcl 4.1;
backend origin {{ .host = "{host}"; .port = "{port}"; }}
sub vcl_backend_fetch {{ set bereq.http.X-Cache = server.identity; }}
sub vcl_backend_response {{ set beresp.grace = 0s; }}
"""


def site() -> fo.Problem:
    """Rates per second, for three caches that each have room for only some of the items."""
    update_rate = np.random.default_rng(0).lognormal(-0.5, 0.7, 200)
    return fo.Problem(
        fo.Items.zipf(200, exponent=0.8, request_rate=300.0, update_rate=update_rate),
        age_cost=0.15,
        caches=fo.Caches([0.5, 0.3, 0.2], capacity=[150, 100, 50]),
        refresh=fo.Refresh(timers=True, multicast=False),
    )


class Origin(ThreadingHTTPServer):
    """Answers ``GET /N`` with item N's version, and with its TTL in the cache that asks."""

    def __init__(self, items: fo.Items, ttl: np.ndarray, rng: np.random.Generator) -> None:
        super().__init__((LOOPBACK, 0), Answer)
        self.ttl, self.fetches, self.started = ttl, 0, time.monotonic()
        horizon = 10 * (WARM_UP + MEASURED)  # ample, should the client fall behind
        counts = rng.poisson(items.update_rate * horizon)
        self._updates = [np.sort(rng.uniform(0, horizon, count)) for count in counts]

    def version(self, item: int) -> int:
        return int(np.searchsorted(self._updates[item], time.monotonic() - self.started))


class Answer(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: Origin

    def do_GET(self) -> None:
        item, cache = int(self.path[1:]), int(self.headers["X-Cache"])
        ttl, body = self.server.ttl[item, cache], str(self.server.version(item)).encode()
        self.server.fetches += 1
        self.send_response(200)
        self.send_header("Cache-Control", "no-store" if np.isnan(ttl) else f"s-maxage={ttl:.0f}")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: object) -> None:
        """Be quiet."""


@contextmanager
def varnish(program: str, folder: Path, cache: int) -> Iterator[http.client.HTTPConnection]:
    """A connection to a new Varnish, which ends with the block."""
    # Should another program take the port meanwhile, Varnish fails to start and nothing is sent.
    with socket.create_server((LOOPBACK, 0)) as probe:
        port = probe.getsockname()[1]
    line = [program, "-F", "-j", "none", "-T", "none", "-s", "malloc,16m", "-i", str(cache)]
    line += ["-a", f"{LOOPBACK}:{port}", "-n", folder / str(cache), "-f", folder / "plan.vcl"]
    line += ["-p", "thread_pool_min=10", "-p", "timeout_idle=300", "-p", "vsl_space=1m"]
    with subprocess.Popen(
        line, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as run:
        connection = http.client.HTTPConnection(LOOPBACK, port, timeout=10)
        try:
            said = []
            for message in run.stderr:
                said.append(message)
                if "Child starts" in message:
                    break
            else:
                sys.exit(f"varnishd did not start:\n{''.join(said)}")
            yield connection
        finally:
            connection.close()
            run.terminate()


def traffic(
    problem: fo.Problem, origin: Origin, caches: list[http.client.HTTPConnection]
) -> tuple[int, int, int, float]:
    """The requests that count, their fetches, the versions that they were behind, and the lag."""
    rng, rates = np.random.default_rng(1), problem.items.request_rate
    count = round(rates.sum() * (WARM_UP + MEASURED))
    times = np.sort(rng.uniform(0, WARM_UP + MEASURED, count))
    items = rng.choice(len(rates), count, p=rates / rates.sum())
    reached = rng.choice(len(caches), count, p=problem.caches.shares)
    started, requests, fetches, behind, lag = time.monotonic(), 0, 0, 0, 0.0
    for due, item, cache in zip(times.tolist(), items.tolist(), reached.tolist(), strict=True):
        time.sleep(max(started + due - time.monotonic(), 0))
        lag = max(lag, time.monotonic() - started - due)
        before, latest = origin.fetches, origin.version(item)
        caches[cache].request("GET", f"/{item}")
        served = int(caches[cache].getresponse().read())
        if due >= WARM_UP:
            requests += 1
            fetches += origin.fetches - before
            behind += max(latest - served, 0)  # a fetch may see an update that came meanwhile
    return requests, fetches, behind, lag


def main(program: str) -> None:
    problem = site()
    solution = fo.solve(problem)
    ttl = np.maximum(solution.policy.ttl.round(), 1)
    predicted = fo.evaluate(problem, solution.policy.with_ttl(ttl))
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        origin = stack.enter_context(Origin(problem.items, ttl, np.random.default_rng(2)))
        threading.Thread(target=origin.serve_forever, daemon=True).start()
        stack.callback(origin.shutdown)
        (folder / "plan.vcl").write_text(VCL.format(host=LOOPBACK, port=origin.server_port))
        caches = [stack.enter_context(varnish(program, folder, k)) for k in range(ttl.shape[1])]
        requests, fetches, behind, lag = traffic(problem, origin, caches)

    seconds = requests / problem.items.request_rate.sum()
    fetch_cost, age_cost = problem.fetch_cost * fetches, problem.age_cost * behind
    print(f"The optimum is {solution.cost:.2f}; with whole seconds, {predicted.cost:.2f}.")
    print(f"{requests:,} requests were counted, and none was sent over {lag:.2f} s late.\n")
    print("| Per second | Predicted | On Varnish | Difference |\n| --- | --- | --- | --- |")
    for name, said, measured in (
        ("Fetches", predicted.fetch_cost, fetch_cost / seconds),
        ("Age", predicted.age_cost, age_cost / seconds),
        ("Cost", predicted.cost, (fetch_cost + age_cost) / seconds),
    ):
        print(f"| {name} | {said:.2f} | {measured:.2f} | {measured / said - 1:+.1%} |")
    if abs(measured / said - 1) > AGREEMENT:
        sys.exit(f"The costs differ by more than {AGREEMENT:.0%}.")


if __name__ == "__main__":
    if found := shutil.which("varnishd", path=f"{os.environ.get('PATH', '')}{os.pathsep}/usr/sbin"):
        main(found)
    else:
        print("Skipped: there is no varnishd. On Debian, install it with: apt install varnish")
