"""Prints the tables of docs/performance.md. Give the names of some parts to run only those."""

import filecmp
import os
import shutil
import sys
import time
from statistics import median
from urllib.request import HTTPCookieProcessor, ProxyHandler, build_opener

from cloud import Cloud, Run

MIB, GIB = 1 << 20, 1 << 30
SCHEMES = ("algebraic", "capdp", "sampling", "secdpos", "zss", "bls")


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def size(count: float) -> str:
    power = min(2, (int(count).bit_length() - 1) // 10)
    return f"{count / 1024**power:.{1 if power else 0}f} {('B', 'KiB', 'MiB')[power]}"


def span(seconds: float) -> str:
    return f"{seconds * 1000:.0f} ms" if seconds < 1 else f"{seconds:.1f} s"


def typical(cloud: Cloud, *words: str, times: int = 3) -> Run:
    runs = [cloud.owner(*words) for _ in range(times)]
    return next(run for run in runs if run.seconds == median(it.seconds for it in runs))


def schemes() -> None:
    header("scheme", "`put`", "owner's processor time", "`audit`", "proof", "`audit --full`")
    with Cloud() as cloud:
        cloud.noise("f", GIB)
        cloud.noise("small", 1)
        for scheme in SCHEMES:
            cloud.owner("put", "small", f"--name=first-{scheme}", f"--scheme={scheme}")
            os.sync()
            put = cloud.owner("put", "f", f"--name={scheme}", f"--scheme={scheme}")
            audit = typical(cloud, "audit", scheme)
            counted = "tokens_left" in audit.files[0]
            full = "" if counted else span(cloud.owner("audit", scheme, "--full").seconds)
            costs = span(put.seconds), span(put.cpu_seconds), span(audit.seconds)
            row(f"`{scheme}`", *costs, size(audit.files[0]["proof_bytes"]), full)


def large() -> None:
    header("on 10 GiB", "time", "owner's peak memory")
    with Cloud() as cloud:
        original = cloud.noise("f", 10 * GIB)
        for words in ("put f", "audit f", "audit f --full", "get f -o copy"):
            run = cloud.owner(*words.split())
            row(f"`{words}`", span(run.seconds), size(run.peak_bytes))
        assert filecmp.cmp(original, cloud.dir / "copy", shallow=False)
        cloud.owner("delegate", "f", "--every=1s", "--full-every=2s")
        while not cloud.number("auditor", "SELECT COUNT(last_cleared) FROM watched"):
            time.sleep(1)
        cloud.owner("revoke", "f")
        header("service", "peak memory", "database for each GiB")
        tables = {"storage": ["chunks", "table_pages"], "auditor": ["watched_pages"], "keys": []}
        for role, names in tables.items():
            index = size(cloud.table_bytes(role, *names) / 10) if names else ""
            row(role, size(cloud.peak_bytes(role)), index)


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
        objects = sorted((cloud.dir / "storage/objects").glob("v1/*/*"))
        for victim in objects[:2]:
            victim.write_bytes(b"\0" + victim.read_bytes()[:-1])
        show("`locate`, two bad chunks", cloud.owner("locate", "f", code=3), "bytes_received")
        show("`repair --from`", cloud.owner("repair", "f", "--from=f"), "bytes_sent")
        show("`update`, 8 bytes inserted", cloud.owner("update", "f", "g"), "bytes_sent")
        show("`append`, 100 bytes", cloud.owner("append", "f", "more"), "bytes_sent")
        show("`put --parity 10%`", cloud.owner("put", "g", "--parity=10%"), "bytes_sent")


def fleet() -> None:
    files = 1000
    header(f"{files:,} files of 2 MiB", "")
    with Cloud() as cloud:
        (cloud.dir / "d").mkdir()
        for number in range(files):
            cloud.noise(f"d/{number}", 2 * MIB)
        row("`put`", f"{files / cloud.owner('put', 'd').seconds:.0f} files/s")
        cloud.owner("delegate", "d", "--every=1s")
        passes = "SELECT SUM(passed) FROM watched"
        before, started = cloud.number("auditor", passes), time.perf_counter()
        time.sleep(15)
        rate = (cloud.number("auditor", passes) - before) / (time.perf_counter() - started)
        row("sampled audits, one auditor at full stretch", f"{rate:.0f}/s")
        cloud.owner("delegate", "d", "--every=7d")
        for role, tables in (
            ("storage", ["files", "versions", "table_pages", "chunks"]),
            ("auditor", ["delegations", "watched", "watched_pages", "proofs"]),
        ):
            row(f"{role} database, each file", size(cloud.table_bytes(role, *tables) / files))
        log = cloud.table_bytes("auditor", "audit_log") / cloud.number("auditor", passes)
        row("auditor's log, each audit", size(log))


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


if __name__ == "__main__":
    for part in (schemes, large, changes, fleet, dashboard):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
