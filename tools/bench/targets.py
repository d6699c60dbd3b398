"""The parts that have targets. Each baseline runs in turn with the work that it measures."""

import filecmp
import os
import shutil
import time
from pathlib import Path
from statistics import median

from cloud import GIB, MIB, Cloud, clear
from show import Times, compare, comparison_header, header, row, size, span

PUT_TARGETS = {"sampling": 1.5, "secdpos": 1.5, "zss": 2.5, "bls": 2.5}
SCHEMES = ("algebraic", "capdp", *PUT_TARGETS)
ROUNDS = 3


def rulers() -> None:
    times = Times()
    with Cloud() as cloud:
        cloud.noise("f", GIB)
        for _ in range(ROUNDS):
            cloud.restic("init")
            times.note("backup", cloud.restic("backup", "--compression=off", "f"))
            times.note("restore", cloud.restic("restore", "latest", "--target=restored"))
            clear(cloud.dir / "restored")
            for _ in range(2):
                times.note("check", cloud.restic("check", "--read-data-subset=1%"))
            clear(cloud.dir / "repo")
            cloud.time("b3sum", "f")
            times.note("put", cloud.owner("put", "f").seconds)
            for _ in range(5):
                times.note("audit", cloud.owner("audit", "f").seconds)
                times.note("b3sum", cloud.time("b3sum", "f"))
                times.note("full", cloud.owner("audit", "f", "--full").seconds)
            times.note("get", cloud.owner("get", "f", "-o", "copy").seconds)
            clear(cloud.dir / "copy")
            times.note("dd", cloud.time("dd", "if=f", "of=copy", "bs=1M", "conv=fsync"))
            clear(cloud.dir / "copy")
            cloud.remove("f")

    took = times.medians()
    has_wide_multiplier = "vpclmulqdq" in Path("/proc/cpuinfo").read_text()
    comparison_header()
    compare(
        "`audit --full`", took["full"], "`b3sum`", took["b3sum"], 0.35 if has_wide_multiplier else 1
    )
    compare("`audit`", took["audit"], "`restic check`, 1%", took["check"], 0.04)
    compare("`put`", took["put"], "`dd conv=fsync`", took["dd"], 1.1)
    compare("`get`", took["get"], "`dd conv=fsync`", took["dd"], 1.1)
    compare("`put`", took["put"], "`restic backup`", took["backup"], 0.5)
    compare("`get`", took["get"], "`restic restore`", took["restore"], 0.6)


def schemes() -> None:
    times = Times()
    proofs = {}
    with Cloud() as cloud:
        cloud.noise("f", GIB)
        (cloud.dir / "one").write_text("1")
        for scheme in SCHEMES:
            cloud.owner("put", "one", f"--name=first-{scheme}", f"--scheme={scheme}")
        for scheme in SCHEMES * ROUNDS:
            put = cloud.owner("put", "f", f"--scheme={scheme}")
            times.note(f"put {scheme}", put.seconds)
            times.note(f"processor {scheme}", put.cpu_seconds)
            for _ in range(1 if scheme == "capdp" else 5):
                audit = cloud.owner("audit", "f")
                times.note(f"audit {scheme}", audit.seconds)
            proofs[scheme] = audit.files[0]["proof_bytes"]
            if "own_tokens_left" not in audit.files[0] and f"full {scheme}" not in times:
                times.note(f"full {scheme}", cloud.owner("audit", "f", "--full").seconds)
            cloud.remove("f")
        times.note("multiply", cloud.baseline("multiply", "f"))

    took = times.medians()
    comparison_header()
    for scheme, target in PUT_TARGETS.items():
        compare(f"`put`, `{scheme}`", took[f"put {scheme}"], "`put`", took["put algebraic"], target)
    compare("`audit`, `capdp`", took["audit capdp"], "a `rug` loop", took["multiply"], 0.4)

    header("scheme", "`put`", "owner's processor time", "`audit`", "proof", "`audit --full`")
    for scheme in SCHEMES:
        costs = (span(took[f"{what} {scheme}"]) for what in ("put", "processor", "audit"))
        full = took.get(f"full {scheme}")
        row(f"`{scheme}`", *costs, size(proofs[scheme]), span(full) if full else "")


def small() -> None:
    ours, plain = [], []
    with Cloud() as cloud:
        cloud.folder("d", 10_000, 4096)
        for number in range(ROUNDS):
            plain.append(cloud.baseline("fsync", f"plain-{number}", "10000"))
            os.sync()
            ours.append(cloud.owner("put", "d", f"--name=d{number}").seconds)
    comparison_header()
    compare("`put`, 10,000 files of 4 KiB", median(ours), "an fsync loop", median(plain), 2)


def large() -> None:
    with Cloud() as cloud:
        header(
            "size",
            "`put`",
            "`audit --full`",
            "`get`",
            "peak memory: owner",
            "storage",
            "auditor",
            "keys",
        )
        for gib in (1, 10):
            name = f"f{gib}"
            original, copy = cloud.noise(name, gib * GIB), cloud.dir / "copy"
            runs = [cloud.owner("put", name), cloud.owner("get", name, "-o", "copy")]
            assert filecmp.cmp(original, copy, shallow=False)
            original.unlink()
            copy.unlink()
            # The first brings back any objects that the two copies have pushed out of the cache.
            runs.insert(1, [cloud.owner("audit", name, "--full") for _ in range(2)][1])
            cloud.owner("delegate", name, "--every=1s", "--full-every=2s")
            while cloud.number("auditor", "SELECT COUNT(*) - COUNT(last_cleared) FROM watched"):
                time.sleep(1)
            cloud.owner("revoke", name)
            services = (cloud.peak_bytes(role) for role in ("storage", "auditor", "keys"))
            peaks = max(run.peak_bytes for run in runs), *services
            row(f"{gib} GiB", *(span(run.seconds) for run in runs), *map(size, peaks))

        os.sync()
        pairs = [[cloud.owner("audit", name).seconds for name in ("f1", "f10")] for _ in range(15)]
        one, ten = (median(times) for times in zip(*pairs, strict=True))
        comparison_header()
        compare("`audit`, 10 GiB", ten, "`audit`", one, 1.5)

        header("database", "for each GiB")
        row("storage", size(cloud.table_bytes("storage", "chunks", "table_pages") / 11))
        row("auditor", size(cloud.table_bytes("auditor", "watched_pages") / 11))


def fleet() -> None:
    files, passes = 10_000, "SELECT SUM(passed) FROM watched"
    # A leased row is due when its lease ends, so this is the longest wait for a lease.
    now = "(EXTRACT(EPOCH FROM NOW()) * 1000)::BIGINT"
    wait = f"SELECT GREATEST(0, {now} - MIN(due_at)) FROM delegations WHERE active = 1"
    with Cloud() as cloud:
        cloud.folder("d", files, MIB)
        stored = files / cloud.owner("put", "d").seconds
        shutil.rmtree(cloud.dir / "d")
        os.sync()
        cloud.warm()
        cloud.owner("delegate", "d")
        while cloud.number("auditor", "SELECT COUNT(*) FROM watched WHERE passed = 0"):
            time.sleep(1)
        # This is how files that were delegated over time would stand.
        spread = f"due_at = {now} + (RANDOM() * 60000)::BIGINT, overdue_at = {now} + 180000"
        cloud.warm()
        cloud.run("auditor", f"UPDATE delegations SET every_ms = 60000, {spread}")
        waits = []
        for _ in range(120):
            waits.append(cloud.number("auditor", wait) / 1000)
            time.sleep(1)
        overdue = cloud.number("auditor", "SELECT COUNT(*) FROM delegations WHERE health < 3")

        rest = f"every_ms = 3600000, due_at = {now} + 3600000, overdue_at = {now} + 7200000"
        rates, bare = [], []
        for _ in range(ROUNDS):
            cloud.run("auditor", f"UPDATE delegations SET {rest}")
            cloud.warm()
            bare.append(cloud.baseline("calls", "home"))
            cloud.run("auditor", "UPDATE delegations SET due_at = 0")
            # An auditor with nothing due looks again within a second.
            time.sleep(1)
            before, started = cloud.number("auditor", passes), time.perf_counter()
            time.sleep(6)
            rates.append(
                (cloud.number("auditor", passes) - before) / (time.perf_counter() - started)
            )
        cloud.run("auditor", "UPDATE delegations SET active = 0")

        comparison_header()
        rate, calls = median(rates), median(bare)
        verdict = "met" if rate / calls >= 0.1 else "**missed**"
        figures = f"{rate:.0f}/s", "bare calls", f"{calls:.0f}/s", f"{rate / calls:.3g}"
        row("audits by one auditor, 10,000 files of 1 MiB", *figures, "≥ 0.1", verdict)
        header("10,000 files of 1 MiB", "")
        row("`put`", f"{stored:.0f} files/s")
        row("at one audit a minute, the longest that one had been due", span(max(waits)))
        row("files that were then not `intact`", overdue)
        row("auditor's peak memory", size(cloud.peak_bytes("auditor")))
        for role, tables in (
            ("storage", ["files", "versions", "table_pages", "chunks"]),
            ("auditor", ["delegations", "watched", "watched_pages", "proofs"]),
        ):
            row(f"{role} database, each file", size(cloud.table_bytes(role, *tables) / files))
        log = cloud.table_bytes("auditor", "audit_log") / cloud.number("auditor", passes)
        row("auditor's log, each audit", size(log))
