"""Compare the CPU with every GPU, within three minutes."""

import argparse
from pathlib import Path

from .arguments import count, require_demo_extra

QUICK = ("presets", "files", "stages", "batches")
SECTIONS = (*QUICK, "whole", "parallel", "sizes", "peers", "gradients", "sweep")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "images", nargs="?", type=Path, help="a folder; default: scikit-image's photographs"
    )
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("results"), help="default: results"
    )
    parser.add_argument("--count", type=count, default=32, help="images in a batch: 32")
    parser.add_argument("--repeats", type=count, default=3, help="default: 3")
    parser.add_argument("--full", action="store_true", help="all sections; about ten minutes")
    parser.add_argument(
        "--only",
        nargs="+",
        choices=SECTIONS,
        metavar="SECTION",
        help=", ".join(SECTIONS),
    )


def run(arguments: argparse.Namespace) -> int:
    require_demo_extra("the benchmark", "skimage", "matplotlib")
    from ..benchmark.report import write_report
    from ..benchmark.suite import run_suite

    sections = arguments.only or (SECTIONS if arguments.full else QUICK)
    results = run_suite(arguments.images, arguments.count, arguments.repeats, sections)
    print(write_report(results, arguments.output))
    agrees = all(check["agrees"] for check in results["agreement"])
    return 0 if agrees and not results["failures"] else 1
