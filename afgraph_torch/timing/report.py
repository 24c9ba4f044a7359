"""A benchmark's results as a table, JSON and a plot."""

import json
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ..images.writing import atomic


def write_report(results: dict[str, Any], folder: Path) -> str:
    """Write `benchmark.md`, `.json` and `.png`, and return the table."""
    table = _table(results)
    for suffix, text in ((".md", table), (".json", json.dumps(results, indent=1))):
        with atomic(folder / f"benchmark{suffix}") as file:
            file.write(text.encode())
    with atomic(folder / "benchmark.png") as file:
        _plot(results).savefig(file, format="png", dpi=110)
    return table


def _table(results: dict[str, Any]) -> str:
    on_cpu = {(r["section"], r["name"]): r["ms"] for r in results["rows"] if r["device"] == "cpu"}
    lines = [f"- {device}: {name}" for device, name in results["hardware"].items()]
    lines += [
        "",
        "Medians for one image. Y is scikit-image's felzenszwalb(image, 200, 0.8, 100).",
        "",
        "| section | what | device | ms | quartiles | Y | peak MB | CPU time / this |",
        "|---|---|---|--:|--:|--:|--:|--:|",
    ]
    for row in results["rows"]:
        gain = on_cpu[row["section"], row["name"]] / row["ms"]
        lines.append(
            f"| {row['section']} | {row['name']} | {row['device']} | {row['ms']:.1f} "
            f"| {row['ms_low']:.1f} to {row['ms_high']:.1f} | {row['y']:.3f} "
            f"| {row['peak_mb']:.0f} | {gain:.1f} |"
        )
    checks = [
        f"{check['device']} {'agrees' if check['agrees'] else 'DISAGREES'} with the CPU: "
        f"Rand index {check['median']:.4f} (median), {check['least']:.4f} (least)."
        for check in results["agreement"]
    ]
    return "\n".join(
        [*lines, "", *(checks or ["No CUDA device was found, so there is no GPU comparison."]), ""]
    )


def _plot(results: dict[str, Any]) -> Figure:
    names = list(dict.fromkeys(f"{row['section']}: {row['name']}" for row in results["rows"]))
    figure = Figure(figsize=(9, 1.5 + 0.25 * len(names)), layout="constrained")
    axes = figure.subplots()
    for device, hardware in results["hardware"].items():
        rows = [row for row in results["rows"] if row["device"] == device]
        places = [names.index(f"{row['section']}: {row['name']}") for row in rows]
        spread = [[abs(row[end] - row["ms"]) for row in rows] for end in ("ms_low", "ms_high")]
        axes.errorbar([row["ms"] for row in rows], places, xerr=spread, fmt="o", label=hardware)
    axes.set_yticks(range(len(names)), names)
    axes.set(xscale="log", xlabel="ms an image (median and quartiles)", ylim=(len(names), -1))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper right")
    return figure
