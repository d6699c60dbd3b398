"""The parts about collections: a real tree beside restic, and a million files."""

import os
import shutil
import subprocess
import time
from pathlib import Path

from cloud import BIN, MIB, ROLES, Cloud
from show import Times, compare, comparison_header, header, row, size, span

ROUNDS = 3
PACKAGE = "linux-source-6.1"


def unpack(folder: Path) -> None:
    """Debian's package is fetched once, and is not installed."""
    if not (debs := sorted(BIN.parent.glob(f"{PACKAGE}_*.deb"))):
        subprocess.run(["apt-get", "download", PACKAGE], cwd=BIN.parent, check=True)
        debs = sorted(BIN.parent.glob(f"{PACKAGE}_*.deb"))
    script = 'dpkg-deb --fsys-tarfile "$1" | tar -xO "./usr/src/$2.tar.xz" | tar -xJ; mv "$2" t'
    subprocess.run(
        ["bash", "-eo", "pipefail", "-c", script, "-", debs[-1], PACKAGE], cwd=folder, check=True
    )
    os.sync()


def assert_same(cloud: Cloud, copy: str) -> None:
    compared = ["rsync", "-aHXnc", "--delete", "-i", "t/", f"{copy}/"]
    assert subprocess.check_output(compared, cwd=cloud.dir) == b""


def clear(path: Path) -> None:
    shutil.rmtree(path)
    os.sync()


def tree() -> None:
    times = Times()
    with Cloud() as cloud:
        unpack(cloud.dir)
        for _ in range(ROUNDS):
            cloud.restic("init")
            times.note("backup", cloud.restic("backup", "t"))
            theirs = sum(
                it.stat().st_size for it in (cloud.dir / "repo").rglob("*") if it.is_file()
            )
            os.sync()
            first = cloud.owner("snapshot", "t")
            times.note("snapshot", first.seconds)
            ours = sum(path.stat().st_size for path in cloud.objects())
            for _ in range(3):
                times.note("backup again", cloud.restic("backup", "t"))
                times.note("snapshot again", cloud.owner("snapshot", "t").seconds)
                times.note("check", cloud.restic("check", "--read-data-subset=1%"))
                audit = cloud.owner("audit", "t")
                times.note("audit", audit.seconds)
            # restic leaves its files to be flushed later, and `get` does not.
            times.note("restore", cloud.restic("restore", "latest", "--target=restored"))
            clear(cloud.dir / "restored")
            times.note("get", cloud.owner("get", "t", "-o", "copy").seconds)
            assert_same(cloud, "copy")
            clear(cloud.dir / "copy")
            clear(cloud.dir / "repo")
            cloud.remove("t")

    took, taken = times.medians(), first.files[0]
    comparison_header()
    compare("first `snapshot`", took["snapshot"], "`restic backup`", took["backup"], 0.5)
    compare(
        "unchanged `snapshot`", took["snapshot again"], "`restic backup`", took["backup again"], 0.3
    )
    compare("`get`", took["get"], "`restic restore`", took["restore"], 0.8)
    verdict = "met" if ours <= theirs else "**missed**"
    row(
        "space",
        size(ours),
        "its repository",
        size(theirs),
        f"{ours / theirs:.3g}",
        "≤ 1.0",
        verdict,
    )
    compare("`audit`", took["audit"], "`restic check`, 1%", took["check"], 0.04)
    proof = size(audit.files[0]["proof_bytes"])
    print(f"\n{taken['entries']:,} entries of {size(taken['size'])}; the proof has {proof}.")


def million() -> None:
    """Half of the files are in one folder, and the rest in 500."""
    with Cloud() as cloud:
        for number in range(1_000_000):
            folder = cloud.dir / "t" / ("flat" if number % 2 else str(number // 2000))
            if number % 2000 < 2:
                folder.mkdir(parents=True, exist_ok=True)
            (folder / f"record-{number}.dcm").write_bytes(os.urandom(200))
        os.sync()
        header("1,000,000 files of 200 bytes", "time", "owner's peak memory")

        def measure(work: str, *words: str, code: int = 0) -> None:
            run = cloud.owner(*words, code=code)
            row(work, span(run.seconds), size(run.peak_bytes))

        measure("first `snapshot`", "snapshot", "t")
        cloud.owner("delegate", "t", "--every=1s", "--full-every=2s")
        measure("unchanged `snapshot`", "snapshot", "t")
        shutil.rmtree(cloud.dir / "home/cache")
        measure("`get`, with no cache", "get", "t", "-o", "copy")
        assert_same(cloud, "copy")
        clear(cloud.dir / "copy")
        measure("`ls`", "ls", "t")
        while cloud.number("auditor", "SELECT COUNT(*) - COUNT(last_cleared) FROM watched"):
            time.sleep(1)
        cloud.owner("delegate", "t", "--every=1d")
        for number in range(400):
            shutil.rmtree(cloud.dir / "t" / str(number))
        cloud.owner("snapshot", "t")
        measure("`forget`, of two fifths", "forget", "t", "--keep-last=1")
        held = "SELECT encode(object, 'hex') FROM chunks WHERE expires IS NULL"
        lost = cloud.run("storage", f"{held} AND len > {MIB // 2} ORDER BY id").split()[::20]
        for name in lost:
            (cloud.dir / "storage/objects/v1" / name[:2] / name).unlink()
        measure("`locate`, of a twentieth lost", "locate", "t", code=3)
        measure("`repair --from`", "repair", "t", "--from=t")

        peaks = ", ".join(f"{role} {size(cloud.peak_bytes(role))}" for role in ROLES)
        tables = cloud.run("auditor", "SELECT tablename FROM pg_tables WHERE schemaname = 'public'")
        kept = size(cloud.table_bytes("auditor", *tables.split()))
        print(f"\nPeak memory: {peaks}. All tables of the auditor's database take {kept}.")
