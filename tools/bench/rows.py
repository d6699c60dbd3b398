"""The part about large record tables."""

import os
import subprocess

from cloud import BIN, Cloud
from show import Times, compare, comparison_header, size

ROUNDS = 15


def fill(cloud: Cloud, count: int) -> None:
    """Gives the cloud a collection `t`, whose one volume has so many rows."""
    cloud.folder("t", 10, 1000)
    cloud.owner("snapshot", "t")
    subprocess.run([BIN / "holdproof-bench", "rows", "home", str(count)], cwd=cloud.dir, check=True)
    cloud.run("storage", "VACUUM ANALYZE")
    # The owner fetches the table, and the first head and index, which lie before those rows, leave.
    for _ in range(3):
        (cloud.dir / "t/0").write_bytes(os.urandom(1000))
        cloud.owner("snapshot", "t")
    os.sync()


def measure(clouds: dict[str, Cloud]) -> None:
    times = Times()
    for _ in range(ROUNDS):
        for rows, cloud in clouds.items():
            (cloud.dir / "t/0").write_bytes(os.urandom(1000))
            os.sync()
            audit = cloud.owner("audit", "t")
            times.note(f"audit {rows}", audit.seconds)
            snapshot = cloud.owner("snapshot", "t")
            times.note(f"snapshot {rows}", snapshot.seconds)
    took = times.medians()
    comparison_header()
    for work, target in (("audit", 2), ("snapshot", 5)):
        many, few = took[f"{work} many"], took[f"{work} few"]
        compare(f"`{work}`, 1,000,000 rows", many, "the same, 1,000 rows", few, target)
    peaks = size(audit.peak_bytes), size(snapshot.peak_bytes)
    print("\nThe owner peaks at {} in the audit, and at {} in the snapshot.".format(*peaks))


def rows() -> None:
    with Cloud() as few, Cloud() as many:
        fill(few, 1000)
        fill(many, 1_000_000)
        measure({"few": few, "many": many})
