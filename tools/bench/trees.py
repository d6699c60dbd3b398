"""The parts about collections: a real tree beside restic, and a million files."""

import os
import shutil
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from cloud import BIN, MIB, ROLES, Cloud, clear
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


def warm(cloud: Cloud) -> None:
    """Some machines drop from the page cache what has not been read for a minute."""
    subprocess.run("tar -c t | wc -c", shell=True, cwd=cloud.dir, capture_output=True, check=True)
    os.sync()


def assert_same(cloud: Cloud, copy: str) -> None:
    compared = ["rsync", "-aHXnc", "--delete", "-i", "t/", f"{copy}/"]
    assert subprocess.check_output(compared, cwd=cloud.dir) == b""


def tree() -> None:
    times = Times()
    with Cloud() as cloud:
        unpack(cloud.dir)
        for _ in range(ROUNDS):
            cloud.restic("init")
            warm(cloud)
            times.note("backup", cloud.restic("backup", "t"))
            theirs = sum(
                it.stat().st_size for it in (cloud.dir / "repo").rglob("*") if it.is_file()
            )
            warm(cloud)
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
            cloud.warm()
            times.note("get", cloud.owner("get", "t", "-o", "copy").seconds)
            assert_same(cloud, "copy")
            clear(cloud.dir / "copy")
            clear(cloud.dir / "repo")
            cloud.remove("t")

    took, taken = times.medians(), first.files[0]
    comparison_header()
    compare("first `snapshot`", took["snapshot"], "`restic backup`", took["backup"], 0.33)
    compare(
        "unchanged `snapshot`", took["snapshot again"], "`restic backup`", took["backup again"], 0.2
    )
    compare("`get`", took["get"], "`restic restore`", took["restore"], 0.6)
    verdict = "met" if ours <= 0.9 * theirs else "**missed**"
    row(
        "space",
        size(ours),
        "its repository",
        size(theirs),
        f"{ours / theirs:.3g}",
        "≤ 0.9",
        verdict,
    )
    compare("`audit`", took["audit"], "`restic check`, 1%", took["check"], 0.025)
    proof = size(audit.files[0]["proof_bytes"])
    print(f"\n{taken['entries']:,} entries of {size(taken['size'])}; the proof has {proof}.")


def distant() -> None:
    """The tree, with the storage server 50 ms of round trip away. Both cases go through the relay."""
    times = Times()
    with Cloud() as cloud:
        unpack(cloud.dir)
        for delay in (0, 50) * ROUNDS:
            warm(cloud)
            with cloud.relay(delay) as (relayed, _):
                for work in ("first `snapshot`", "unchanged `snapshot`"):
                    times.note(f"{work} {delay}", cloud.owner("snapshot", "t", relayed).seconds)
                clear(cloud.dir / "home/cache")
                times.note(f"`get` {delay}", cloud.owner("get", "t", "-o", "copy", relayed).seconds)
            clear(cloud.dir / "copy")
            cloud.remove("t")
    took = times.medians()
    header("work", "50 ms of round trip", "none", "ratio")
    for work in ("first `snapshot`", "unchanged `snapshot`", "`get`"):
        far, near = took[f"{work} 50"], took[f"{work} 0"]
        row(work, span(far), span(near), f"{far / near:.3g}")


@contextmanager
def planted(files: int) -> Iterator[Cloud]:
    """A cloud with a folder `t`. Half of the files are in one folder, and the rest in folders of 1,000.

    They are kept in memory, since a page cache may hold on to the smaller tree and not the larger.
    """
    with Cloud() as cloud, TemporaryDirectory(dir="/dev/shm") as memory:
        (cloud.dir / "t").symlink_to(memory)
        for number in range(files):
            folder = Path(memory, "flat" if number % 2 else str(number // 2000))
            if number % 2000 < 2:
                folder.mkdir(exist_ok=True)
            (folder / f"record-{number}.dcm").write_bytes(os.urandom(200))
        yield cloud


def million() -> None:
    few, many = Times(), {}
    with planted(100_000) as cloud:
        for _ in range(ROUNDS):
            for work in ("first `snapshot`", "unchanged `snapshot`"):
                few.note(work, cloud.owner("snapshot", "t").seconds)
            clear(cloud.dir / "home/cache")
            few.note("`get`, with no cache", cloud.owner("get", "t", "-o", "copy").seconds)
            clear(cloud.dir / "copy")
            cloud.remove("t")
    with planted(1_000_000) as cloud:
        header("1,000,000 files of 200 bytes", "time", "owner's peak memory")

        def measure(work: str, *words: str, code: int = 0) -> None:
            run = cloud.owner(*words, code=code)
            many[work] = run.seconds
            row(work, span(run.seconds), size(run.peak_bytes))

        measure("first `snapshot`", "snapshot", "t")
        measure("unchanged `snapshot`", "snapshot", "t")
        shutil.rmtree(cloud.dir / "home/cache")
        measure("`get`, with no cache", "get", "t", "-o", "copy")
        assert_same(cloud, "copy")
        clear(cloud.dir / "copy")
        cloud.owner("delegate", "t", "--every=1s", "--full-every=2s")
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
    comparison_header()
    for work, took in few.medians().items():
        compare(work, many[work], "100,000 files", took, 12)
