"""The part about data that is audited where it lies."""

from cloud import GIB, MIB, Cloud
from show import Times, compare, comparison_header, header, row, size, span

ROUNDS = 15
FOLDERS = {"one": "one file", "many": "1,024 files of 1 MiB"}


def adopted() -> None:
    times = Times()
    with Cloud() as cloud:
        (cloud.dir / "place/one").mkdir(parents=True)
        cloud.noise("place/one/f", GIB)
        cloud.folder("place/many", 1024, MIB)
        offer = (f"--in-place=place={cloud.dir}/place", "--in-place-for=place=*")
        cloud.start("storage", "storage", *offer)
        cloud.owner("put", "place/one/f")
        first = {
            "`adopt`, one file": cloud.owner("adopt", "place/one"),
            "`adopt --from`, 1,024 files": cloud.owner("adopt", "place/many", "--from=place/many"),
            "`adopt` again, with nothing new": cloud.owner("adopt", "place/many"),
        }
        for _ in range(ROUNDS):
            for name in ("f", *FOLDERS):
                times.note(f"audit {name}", cloud.owner("audit", name).seconds)
                times.note(f"full {name}", cloud.owner("audit", name, "--full").seconds)
            for name in FOLDERS:
                files = (cloud.dir / "place" / name).iterdir()
                times.note(f"b3sum {name}", cloud.time("b3sum", *files))

    took = times.medians()
    comparison_header()
    for name, what in FOLDERS.items():
        sampled, full = took[f"audit {name}"], took[f"full {name}"]
        compare(f"`audit`, {what}", sampled, "`audit` of a stored file", took["audit f"], 1.5)
        compare(f"`audit --full`, {what}", full, "`b3sum`", took[f"b3sum {name}"], 1.5)
    print(f"\nA full audit of the stored file takes {span(took['full f'])}.")
    header("work", "time", "sent", "owner's peak memory")
    for work, run in first.items():
        row(work, span(run.seconds), size(run.files[0]["bytes_sent"]), size(run.peak_bytes))
