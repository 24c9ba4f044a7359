"""`afgraph segment` in a process of its own."""

import re
import subprocess
import sys
import time
from contextlib import suppress

import psutil


def timed_command(*flags: object) -> tuple[float, float]:
    """Seconds as the command reports them, which leaves out its imports; and peak MB."""
    command = [
        sys.executable,
        "-m",
        "afgraph_torch",
        "segment",
        "--device",
        "cpu",
        *map(str, flags),
    ]
    process, peak = psutil.Popen(command, stdout=subprocess.PIPE, text=True), 0
    while process.poll() is None:
        with suppress(psutil.NoSuchProcess):
            peak = max(peak, process.memory_info().rss)
        time.sleep(0.05)
    report = re.search(r" 0 failed in ([\d.]+) s", process.stdout.read())
    if report is None:
        sys.exit("the command failed")
    return float(report[1]), peak / 1e6
