"""Scores as a table, as CSV and as JSON."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ...datasets.survey import Survey
from ...io.writing import atomic, write_csv
from ...version import __version__
from .protocols import METRICS, Scores, Sweep, summarise

FORMAT_VERSION = 1

_COLUMNS = (*METRICS, "k")
_EXTRAS = {
    "overlap": "{objects} objects: overlap {overlap:.4f}, found {found:.4f}; "
    "median segments {segments:g}",
    "f": "boundaries: F {f:.4f}, precision {precision:.4f}, recall {recall:.4f}",
}
_EXTRA_COLUMNS = ("overlap", "found", "objects", "precision", "recall", "f")
_TITLES = {
    "paper": "best k per image by PRI *",
    "ois": "best k per image, each score (OIS) *",
    "ods": "best k overall, each score (ODS) *",
    "automatic": "automatic k",
}


def separate(results: dict[str, Sweep | str]) -> tuple[dict[str, Sweep], list[str]]:
    """The sweeps by name, and the failures' messages."""
    sweeps = {name: each for name, each in results.items() if not isinstance(each, str)}
    failures = [each for each in results.values() if isinstance(each, str)]
    if not sweeps:
        raise ValueError(f"no image could be scored; the first: {failures[0]}")
    return sweeps, failures


def table(sweeps: dict[str, Sweep], failures: list[str], per_image: bool) -> str:
    lines = [
        f"{f'{len(sweeps)} images':38}"
        + "".join(f"{n:>10}" for n in ("PRI", "VoI", "GCE", "BDE", "covering", "k"))
    ]
    for name, protocol, scores in _rows(sweeps):
        if not name or (per_image and protocol in ("paper", "automatic")):
            title = (
                f"{name} {'best k *' if protocol == 'paper' else protocol}"
                if name
                else _TITLES[protocol]
            )
            cells = (f"{scores[each]:10.4f}" if each in scores else f"{'':10}" for each in _COLUMNS)
            lines.append(f"{title:38}{''.join(cells)}".rstrip())
    lines.append("* k was chosen with the ground truth.")
    automatic = summarise(list(sweeps.values())).get("automatic", {})
    lines += [line.format(**automatic) for name, line in _EXTRAS.items() if name in automatic]
    return "\n".join(lines + [f"not scored: {message}" for message in failures])


def write_table(path: Path, sweeps: dict[str, Sweep]) -> None:
    """A row for each image and protocol; the overall rows come last, with no image named."""
    found = list(_rows(sweeps))
    columns = [*_COLUMNS, *(name for name in _EXTRA_COLUMNS if name in found[-1][2])]
    rows = ([name, protocol, *map(scores.get, columns)] for name, protocol, scores in found)
    write_csv(path, [["image", "protocol", *columns], *rows])


def write_json(
    path: Path,
    sweeps: dict[str, Sweep],
    failures: list[str],
    method: dict[str, Any],
    survey: Survey,
) -> None:
    report = {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "method": method,
        "ground_truth": {"objects": survey.objects, "skipped": survey.skipped},
        "overall": summarise(list(sweeps.values())),
        "images": {name: sweep._asdict() for name, sweep in sweeps.items()},
        "failures": failures,
    }
    with atomic(path) as file:
        file.write(json.dumps(report, indent=1).encode())


def _rows(sweeps: dict[str, Sweep]) -> Iterator[tuple[str, str, Scores]]:
    for name, sweep in sweeps.items():
        own = summarise([sweep])
        yield from ((name, protocol, own[protocol]) for protocol in own if protocol != "ods")
    yield from (("", *item) for item in summarise(list(sweeps.values())).items())
