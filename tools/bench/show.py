"""Markdown tables, and numbers as people read them."""

from statistics import median


class Times(dict[str, list[float]]):
    """The seconds of each run, by the name of the work."""

    def note(self, name: str, seconds: float) -> None:
        self.setdefault(name, []).append(seconds)

    def medians(self) -> dict[str, float]:
        return {name: median(runs) for name, runs in self.items()}


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def size(count: float) -> str:
    power = min(3, max(0, int(count).bit_length() - 1) // 10)
    return f"{count / 1024**power:.{1 if power else 0}f} {('B', 'KiB', 'MiB', 'GiB')[power]}"


def span(seconds: float) -> str:
    if seconds < 0.01:
        return f"{seconds * 1000:.2g} ms"
    return f"{seconds * 1000:.0f} ms" if seconds < 1 else f"{seconds:.1f} s"


def comparison_header() -> None:
    header("work", "ours", "baseline", "it took", "ratio", "target", "")


def compare(work: str, ours: float, baseline: str, theirs: float, target: float) -> None:
    """One row under `comparison_header`, for two times."""
    ratio = ours / theirs
    verdict = "met" if ratio <= target else "**missed**"
    row(work, span(ours), baseline, span(theirs), f"{ratio:.3g}", f"≤ {target}", verdict)
