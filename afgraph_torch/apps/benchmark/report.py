"""A benchmark's results as a table, JSON and plots."""

import json
import math
from pathlib import Path
from typing import Any

from ...io.writing import atomic
from .plots import plot_section


def write_report(results: dict[str, Any], folder: Path) -> str:
    """Write `benchmark.md` and `.json`, and a plot a section; return the table.

    The first section's plot is `benchmark.png`, and the others have their section's name.
    """
    table = _table(results)
    for suffix, text in ((".md", table), (".json", json.dumps(results, indent=1))):
        with atomic(folder / f"benchmark{suffix}") as file:
            file.write(text.encode())
    for place, section in enumerate(dict.fromkeys(row["section"] for row in results["rows"])):
        rows = [row for row in results["rows"] if row["section"] == section]
        with atomic(folder / f"{section if place else 'benchmark'}.png") as file:
            plot_section(section, rows, results["hardware"]).savefig(file, format="png", dpi=110)
    return table


def _table(results: dict[str, Any]) -> str:
    on_cpu = {(r["section"], r["name"]): r["ms"] for r in results["rows"] if r["device"] == "cpu"}
    lines = [f"- {device}: {name}" for device, name in results["hardware"].items()]
    lines.append("- " + ", ".join(map(" ".join, results["software"].items())))
    lines += [
        "",
        "Medians for one image. "
        "x FH is the ratio to scikit-image's felzenszwalb(image, 200, 0.8, 100).",
        "",
        "| section | what | device | ms | quartiles | x FH | peak MB | CPU time / this |",
        "|---|---|---|--:|--:|--:|--:|--:|",
    ]
    for row in results["rows"]:
        gain = on_cpu.get((row["section"], row["name"]), math.nan) / row["ms"]
        lines.append(
            f"| {row['section']} | {row['name']} | {row['device']} | {row['ms']:.1f} "
            f"| {row['ms_low']:.1f} to {row['ms_high']:.1f} | {row['y']:.3f} "
            f"| {row['peak_mb']:.0f} | {gain:.1f} |"
        )
    notes = list(map(_verdict, results["agreement"]))
    notes = notes or ["No working GPU was found, so there is no GPU comparison."]
    notes += results["limits"]
    notes += ["{what} failed on {device}: {error}".format(**each) for each in results["failures"]]
    notes += [f"{preset} was left out: {why}" for preset, why in results["left_out"].items()]
    return "\n".join([*lines, "", *(f"- {note}" for note in notes), ""])


def _verdict(check: dict[str, Any]) -> str:
    device, preset, stage = check["device"], check["preset"], check["stage"]
    if check["error"]:
        where = f", in the stage {stage!r}" if stage else ""
        return f"{device} FAILS on {preset}{where}: {check['error']}"
    measure = check.get("measure", "Rand index")
    scores = f"{measure} {check['median']:.4f} (median), {check['least']:.4f} (least)."
    if check["agrees"]:
        return f"{device} agrees with the CPU on {preset}: {scores}"
    where = f", first in the stage {stage!r}" if stage else ""
    return f"{device} DISAGREES with the CPU on {preset}{where}: {scores}"
