"""The plot of docs/performance.md, as SVG."""

import math
from pathlib import Path

Line = list[tuple[float, float]]

COLOURS = ("#0b6bcb", "#c2410c", "#57606a")
WIDTH, HEIGHT, LEFT, TOP = 330, 220, 62, 34
SIZES = {2**20: "1 MiB", 2**24: "16 MiB", 2**28: "256 MiB", 2**32: "4 GiB"}
TIMES = {0.01: "10 ms", 0.1: "0.1 s", 1.0: "1 s", 10.0: "10 s", 100.0: "100 s"}
TRAFFIC = {2.0**10: "1 KiB", 2.0**20: "1 MiB", 2.0**30: "1 GiB", 2.0**35: "32 GiB"}


def text(x: float, y: float, words: str, anchor: str = "middle", colour: str = "#24292f") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}" fill="{colour}">{words}</text>'


def panel(left: int, title: str, ticks: dict[float, str], lines: dict[str, Line]) -> list[str]:
    """Both axes are logarithmic."""

    def x(value: float) -> float:
        return left + WIDTH * (math.log2(value) - 19.5) / 14.5

    def y(value: float) -> float:
        return TOP + HEIGHT * (1 - math.log(value / min(ticks), max(ticks) / min(ticks)))

    parts = [text(left + WIDTH / 2, TOP - 16, title)]
    parts += [text(x(size), TOP + HEIGHT + 20, label) for size, label in SIZES.items()]
    parts.append(text(left + WIDTH / 2, TOP + HEIGHT + 40, "size of the file"))
    for value, label in ticks.items():
        parts.append(f'<path d="M{left} {y(value):.0f}h{WIDTH}" stroke="#d8dee4"/>')
        parts.append(text(left - 6, y(value) + 4, label, "end"))
    for number, (colour, (name, line)) in enumerate(zip(COLOURS, lines.items(), strict=True)):
        points = " ".join(f"{x(size):.0f},{y(value):.0f}" for size, value in line)
        parts.append(
            f'<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="2"/>'
        )
        for size, value in line:
            parts.append(f'<circle cx="{x(size):.0f}" cy="{y(value):.0f}" r="3" fill="{colour}"/>')
        parts.append(text(left + 6, TOP + 46 - 15 * number, name, "start", colour))
    return parts


def write(path: Path, times: dict[str, Line], traffic: dict[str, Line]) -> None:
    width, height = 2 * (LEFT + WIDTH) + 30, TOP + HEIGHT + 52
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}"',
        ' font-family="sans-serif" font-size="12">',
        f'<rect width="{width}" height="{height}" fill="white"/>',
        *panel(LEFT, "Time of the whole command", TIMES, times),
        *panel(2 * LEFT + WIDTH + 14, "Bytes on the wire, both ways", TRAFFIC, traffic),
        "</svg>\n",
    ]
    path.write_text("\n".join(parts))
