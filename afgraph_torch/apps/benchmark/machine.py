"""The devices that there are, and what a bug report must say of them and of the software."""

import platform
import subprocess
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

import torch

from ...engine.devices import CPU
from ...version import __version__


def devices() -> list[torch.device]:
    """The CPU, and every GPU that torch lists."""
    names = [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    if torch.backends.mps.is_available():
        names.append("mps:0")
    return [CPU, *map(torch.device, names)]


def hardware(device: torch.device) -> str:
    if device.type == "cpu":
        info = Path("/proc/cpuinfo")
        lines = info.read_text().splitlines() if info.exists() else []
        names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
        name = next(names, platform.processor() or platform.machine())
        return f"{name}, {torch.get_num_threads()} threads"
    if device.type == "cuda":
        with suppress(RuntimeError):  # one that does not even start is reported as that
            card = torch.cuda.get_device_properties(device)
            return f"{card.name}, sm_{card.major}{card.minor}, {card.total_memory / 1e9:.0f} GB"
    return str(device)


def software() -> dict[str, str]:
    """Versions, by name. None of them tells of the user or of their files."""
    found = {"afgraph_torch": __version__, "Python": platform.python_version()}
    found |= {"torch": torch.__version__, "numpy": version("numpy"), "numba": version("numba")}
    if torch.cuda.device_count():
        found["HIP" if torch.version.hip else "CUDA"] = str(torch.version.hip or torch.version.cuda)
        found["driver"] = _driver()
        with suppress(RuntimeError):
            found["cuDNN"] = str(torch.backends.cudnn.version())
    return found | {platform.system(): platform.release()}


def _driver() -> str:
    query = ["nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader"]
    try:
        return subprocess.check_output(query, text=True, timeout=20).split()[0]
    except (OSError, subprocess.SubprocessError, IndexError):
        return "unknown"
