"""The parts that have no target: other sizes, networks, stores and commands."""

import os
import shutil
import subprocess
import time
from pathlib import Path
from statistics import median
from urllib.request import HTTPCookieProcessor, ProxyHandler, Request, build_opener

import plot
from cloud import BIN, GIB, MIB, Cloud, Run
from show import header, row, size, span
from targets import SCHEMES


def sizes() -> None:
    """Also draws docs/audit-cost.svg."""
    commands = {"sampled audit": "audit f", "full audit": "audit f --full", "download": "verify f"}
    times: dict[str, plot.Line] = {name: [] for name in commands}
    traffic: dict[str, plot.Line] = {name: [] for name in commands}
    header("size", *(f"`{words.replace(' f', '', 1)}`" for words in commands.values()))
    with Cloud() as cloud, cloud.relay(0) as (through_relay, carried):
        for length in (MIB, 8 * MIB, 64 * MIB, 512 * MIB, 4 * GIB):
            cloud.noise("f", length)
            cloud.owner("put", "f")
            cells = []
            for name, words in commands.items():
                runs = 1 if name == "download" and length > GIB else 5
                seconds = median(cloud.owner(*words.split()).seconds for _ in range(runs))
                before = carried()
                cloud.owner(*words.split(), through_relay)
                times[name].append((length, seconds))
                traffic[name].append((length, carried() - before))
                cells.append(f"{span(seconds)}, {size(traffic[name][-1][1])}")
            row(size(length), *cells)
            cloud.remove("f")
    plot.write(Path("docs/audit-cost.svg"), times, traffic)


def places() -> None:
    header("on 1 GiB", "time", "on loopback, from a warm folder")
    with Cloud() as cloud:
        cloud.noise("f", GIB)
        puts: dict[int, list[float]] = {0: [], 50: []}
        for delay in [0, 50] * 3:
            with cloud.relay(delay) as (through_relay, _):
                puts[delay].append(cloud.owner("put", "f", through_relay).seconds)
            cloud.remove("f")
        row("`put`, with 50 ms of round trip", span(median(puts[50])), span(median(puts[0])))

        def audit_cold() -> float:
            for path in cloud.objects():
                with path.open("rb") as file:
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            return cloud.owner("audit", "f").seconds

        cloud.owner("put", "f")
        warm = span(median(cloud.owner("audit", "f").seconds for _ in range(5)))
        row(
            "`audit`, with no object in the page cache",
            span(median(audit_cold() for _ in range(5))),
            warm,
        )

    endpoint, bucket = f"http://{os.environ['TEST_S3']}", f"bench{os.urandom(4).hex()}"
    build_opener(ProxyHandler({})).open(Request(f"{endpoint}/{bucket}", method="PUT"))
    os.environ.update(AWS_ACCESS_KEY_ID="bench", AWS_SECRET_ACCESS_KEY="bench")
    with Cloud(f"--objects=s3://{bucket}", f"--s3-endpoint={endpoint}") as cloud:
        cloud.noise("f", GIB)
        cloud.owner("put", "f")
        row(
            "`audit`, on S3",
            span(median(cloud.owner("audit", "f").seconds for _ in range(3))),
            warm,
        )


def steps() -> None:
    header("scheme", "tag", "prove", "verify", "prove ownership")
    lines = subprocess.check_output([BIN / "holdproof-bench", "steps"], text=True).splitlines()
    times = {
        (scheme, step): span(float(seconds)) for scheme, step, seconds in map(str.split, lines)
    }
    for scheme in SCHEMES:
        row(
            f"`{scheme}`",
            *(times[scheme, it] for it in ("tag", "prove", "verify")),
            times.get((scheme, "own"), ""),
        )


def changes() -> None:
    header("on 1 GiB", "time", "traffic", "owner's peak memory")

    def show(what: str, run: Run, field: str) -> None:
        row(what, span(run.seconds), size(run.files[0][field]), size(run.peak_bytes))

    with Cloud() as cloud:
        path = cloud.noise("f", GIB)
        cloud.noise("more", 100)
        cloud.owner("put", "f")
        with path.open("rb") as old, (cloud.dir / "g").open("wb") as new:
            new.write(old.read(GIB // 2) + b"inserted")
            shutil.copyfileobj(old, new)
        for victim in cloud.objects()[:2]:
            victim.write_bytes(b"\0" + victim.read_bytes()[:-1])
        show("`locate`, two bad chunks", cloud.owner("locate", "f", code=3), "bytes_received")
        show("`repair --from`", cloud.owner("repair", "f", "--from=f"), "bytes_sent")
        show("`update`, 8 bytes inserted", cloud.owner("update", "f", "g"), "bytes_sent")
        show("`append`, 100 bytes", cloud.owner("append", "f", "more"), "bytes_sent")
        show("`put --parity 10%`", cloud.owner("put", "g", "--parity=10%"), "bytes_sent")


def dashboard() -> None:
    """One real delegation, and copies of its row."""
    header("dashboard page", "1,000 files", "100,000 files", "ratio")
    queries = {"first": "", "a search": "?q=scan-77", "the 20th": "?page=20"}
    times: dict[str, list[float]] = {page: [] for page in queries}
    with Cloud() as cloud:
        cloud.noise("f", 1)
        cloud.owner("put", "f")
        cloud.owner("delegate", "f")
        browser = build_opener(ProxyHandler({}), HTTPCookieProcessor())
        site = browser.open(cloud.owner("dashboard").document["url"]).url

        def load(query: str) -> float:
            started = time.perf_counter()
            assert b"<bdi>scan-" in browser.open(site + query).read()
            return time.perf_counter() - started

        for first, last in ((2, 1000), (1001, 100_000)):
            cloud.run(
                "auditor",
                f"""INSERT INTO delegations (file, owner, serial, active, name, label, health,
                        last_passed, due_at, overdue_at)
                    SELECT decode(md5(n::text), 'hex'), owner, 1, 1, ('scan-' || n)::bytea,
                        'scan-' || n || ' ' || md5(n::text), 3, n, overdue_at, overdue_at
                    FROM delegations, generate_series({first}, {last}) AS n WHERE name IS NULL;
                    ANALYZE""",
            )
            for page, query in queries.items():
                times[page].append(median(load(query) for _ in range(5)))
    for page, (few, many) in times.items():
        row(page, span(few), span(many), f"{many / few:.0f}")
