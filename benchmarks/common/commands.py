"""`afgraph segment` in a process of its own."""

import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import psutil

_COMMAND = (sys.executable, "-u", "-m", "afgraph_torch", "segment", "--device", "cpu")
_REPORT = re.compile(r" 0 failed in ([\d.]+) s")


def timed_command(*flags: object) -> tuple[float, float]:
    """Seconds as the command reports them, which leaves out its imports; and peak MB until then.

    As Python exits, torch's libraries page in some 100 MB, which would hide as much growth.
    """
    process = psutil.Popen([*_COMMAND, *map(str, flags)], stdout=subprocess.PIPE, text=True)
    with process, ThreadPoolExecutor(1) as reader:
        reports = filter(None, map(_REPORT.search, process.stdout))
        report, peak = reader.submit(next, reports, None), 0
        while not report.done():
            with suppress(psutil.NoSuchProcess):
                peak = max(peak, process.memory_info().rss)
            time.sleep(0.02)
        process.communicate()
    if report.result() is None:
        sys.exit("the command failed")
    return float(report.result()[1]), peak / 1e6
