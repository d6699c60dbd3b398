"""The part about copies: what a second one costs the owner, and what healing moves."""

import time

from cloud import GIB, MIB, Cloud
from show import Times, compare, comparison_header, row, size
from trees import unpack

ROUNDS = 5


def copies() -> None:
    times = Times()
    with Cloud() as cloud:
        cloud.start("storage2", "storage")
        cloud.noise("f", GIB)
        unpack(cloud.dir)
        for command, name in (("put", "f"), ("snapshot", "t")):
            for _ in range(ROUNDS):
                for count, to in enumerate(("storage", "storage,storage2"), 1):
                    run = cloud.owner(command, name, f"--to={to}")
                    times.note(f"{command} {count}", run.cpu_seconds)
                    cloud.remove(name)
        moved = healing(cloud)

    took = times.medians()
    comparison_header()
    for command, what in (("put", "1 GiB"), ("snapshot", "the tree")):
        work = f"owner's processor time for two copies, `{command}` of {what}"
        compare(work, took[f"{command} 2"], "one copy", took[f"{command} 1"], 1.6)
    verdict = "met" if moved < 5 * MIB else "**missed**"
    row("traffic to heal the largest chunk of 1 GiB", size(moved), "", "", "", "< 5 MiB", verdict)


def healing(cloud: Cloud) -> int:
    """All that the auditor exchanges with both providers, from the audit that fails to the end."""
    cloud.owner("put", "f", "--to=storage,storage2")
    max(cloud.objects("storage2"), key=lambda path: path.stat().st_size).unlink()
    with cloud.relay(0) as (first, carried), cloud.relay(0, "storage2") as (second, carried2):
        cloud.start("auditor", "auditor", first, second)
        cloud.owner("delegate", "f", "--heal", "--confidence=100%")
        while cloud.number("auditor", "SELECT COUNT(last_cleared) FROM watched") < 2:
            time.sleep(0.2)
        audits = cloud.owner("history", "f").files[0]["audits"]
        assert sum(audit["healed_chunks"] for audit in audits) == 1
        return carried() + carried2()
