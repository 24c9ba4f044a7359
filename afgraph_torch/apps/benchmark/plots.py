"""A plot for each section of a benchmark. Each answers one question."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .stopwatch import Row

Devices = dict[str, str]  # each one's hardware


def plot_section(section: str, rows: Sequence[Row], devices: Devices) -> Figure:
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    axes.set_title(section.capitalize())
    _PLOTS.get(section, _times)(axes, rows, devices)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


def _bars(axes: Axes, rows: Sequence[Row], devices: Devices, value: Callable[[Row], float]) -> None:
    """A group of bars for each name, with a bar for each device."""
    names, thickness = list(dict.fromkeys(row["name"] for row in rows)), 0.8 / len(devices)
    for number, (device, hardware) in enumerate(devices.items()):
        own = [row for row in rows if row["device"] == device]
        places = [names.index(row["name"]) + (number + 0.5) * thickness - 0.4 for row in own]
        bars = axes.barh(places, list(map(value, own)), thickness, label=hardware)
        axes.bar_label(bars, fmt="{:,.1f}", padding=3)
    axes.set_yticks(range(len(names)), names)
    axes.invert_yaxis()


def _rates(axes: Axes, rows: Sequence[Row], devices: Devices) -> None:
    _bars(axes, rows, devices, lambda row: 1e3 / row["ms"])
    axes.set(title="How fast is each preset?", xlabel="images a second")


def _times(axes: Axes, rows: Sequence[Row], devices: Devices) -> None:
    _bars(axes, rows, devices, lambda row: row["ms"])
    axes.set(xlabel="ms an image", xscale="log")


def _stages(axes: Axes, rows: Sequence[Row], _devices: Devices) -> None:
    times: dict[str, dict[str, float]] = {}
    for row in rows:
        preset, stage = row["name"].split(": ")
        times.setdefault(stage, {})[f"{preset} on {row['device']}"] = row["ms"]
    bars = sorted({bar for by_bar in times.values() for bar in by_bar})
    left = np.zeros(len(bars))
    for stage, by_bar in times.items():
        widths = np.array([by_bar.get(bar, 0) for bar in bars])
        axes.barh(bars, widths, 0.6, left, label=stage)
        left += widths
    axes.invert_yaxis()
    axes.set(title="Where does the time go?", xlabel="ms an image, with no two stages at once")


def _batches(axes: Axes, rows: Sequence[Row], devices: Devices) -> None:
    for device, hardware in devices.items():
        own = [row for row in rows if row["device"] == device]
        sizes = [int(row["name"].partition("=")[2]) for row in own]
        axes.semilogx(sizes, [1e3 / row["ms"] for row in own], "o-", base=2, label=hardware)
    sizes = sorted({int(row["name"].partition("=")[2]) for row in rows})
    axes.set_xticks(sizes, list(map(str, sizes)))
    axes.set(title="Do larger batches pay?", xlabel="batch size, with the parallel preset")
    axes.set(ylabel="images a second", ylim=(0, 1.1 * axes.get_ylim()[1]))


_PLOTS = {"presets": _rates, "stages": _stages, "batches": _batches}
