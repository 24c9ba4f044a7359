"""Pretrained encoders from the Hugging Face hub or from a folder, read by transformers."""

import copy
import hashlib
import json
import logging
import os
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..engine.devices import CPU
from .networks import IMAGENET, Network, Normalisation

SHORT_NAMES = {"dinov2": "facebook/dinov2-small"}

_MAX_KEPT = 4
_loading = threading.RLock()
_log = logging.getLogger("afgraph_torch")


class Pretrained:
    """A frozen model, with one copy for each device and dtype in which it has run.

    Attributes:
        digest: of its weights, which is the same from the hub and from a folder.
    """

    def __init__(self, model: nn.Module, normalisation: Normalisation, digest: str) -> None:
        self._model, self._normalisation, self.digest = model, normalisation, digest
        self._networks = {(CPU, torch.float32): Network.of(model, normalisation)}

    def network(self, device: torch.device, dtype: torch.dtype) -> Network:
        with _loading, torch.inference_mode(False):
            if (device, dtype) not in self._networks:
                moved = copy.deepcopy(self._model).to(device, dtype)
                self._networks[device, dtype] = Network.of(moved, self._normalisation)
            return self._networks[device, dtype]


def full_name(source: str | os.PathLike[str]) -> str:
    """Return a model's name on the hub, or its folder's absolute path. A short name comes first."""
    if isinstance(source, str) and source in SHORT_NAMES:
        return SHORT_NAMES[source]
    path = Path(source).expanduser()
    if path.is_dir():
        return os.path.abspath(path)
    name = os.fspath(source)
    is_path = path.is_absolute() or path.exists() or name[0] in ".~" or name.count("/") > 1
    return os.path.abspath(path) if is_path or not isinstance(source, str) else name


def load_pretrained(name: str) -> Pretrained:
    """Read the model of that `full_name`, once for a process unless its folder changes."""
    stamps: tuple[object, ...] = ()
    if os.path.isabs(name):
        if not os.path.isfile(os.path.join(name, "config.json")):
            raise ValueError(
                f"the encoder {name} is no folder with a config.json; "
                "name the folder that `save_pretrained` or `hf download` has filled"
            )
        stamps = tuple((x.name, x.stat().st_mtime_ns) for x in os.scandir(name) if x.is_file())
    with _loading, torch.inference_mode(False):
        return _load(name, stamps)


@lru_cache(_MAX_KEPT)
def _load(name: str, _stamps: tuple[object, ...]) -> Pretrained:
    model, missing, is_cached = _read(name)
    if lacking := sorted(key for key in missing if "pooler" not in key):
        raise ValueError(f"the encoder {name} lacks {len(lacking)} weights, such as {lacking[0]}")
    digest = _digest(tensor for key, tensor in model.named_parameters() if key not in missing)
    return Pretrained(model.eval().requires_grad_(False), _normalisation(name, is_cached), digest)


def _read(name: str) -> tuple[nn.Module, set[str], bool]:
    """Return the model, the weights that its files lack, and whether it needed no download."""
    from transformers import AutoModel

    def read(local: bool) -> tuple[nn.Module, set[str], bool]:
        with _quiet(progress=not local), torch.random.fork_rng([]), torch.device(CPU):
            model, report = AutoModel.from_pretrained(
                name,
                dtype=torch.float32,
                local_files_only=local,
                trust_remote_code=False,
                output_loading_info=True,
            )
        return model, set(report["missing_keys"]), local

    # The errors of transformers, of the hub and of its HTTP client share no base class.
    try:
        return read(local=True)
    except Exception as error:
        if os.path.isabs(name) or not isinstance(error, OSError):
            raise ValueError(f"the encoder {name} cannot be read: {_cause(error)}") from None
    _log.warning("afgraph: downloading the encoder %s from huggingface.co, once", name)
    try:
        return read(local=False)
    except Exception as error:
        raise ValueError(
            f"the encoder {name} is no folder, and could not be downloaded ({_cause(error)}). "
            f"On a machine with a network, run `hf download {name} --local-dir FOLDER`; "
            "then give that folder as encoder= or --encoder"
        ) from None


def _cause(error: Exception) -> str:
    return next(iter(str(error).strip().splitlines()), type(error).__name__).rstrip(".")


@contextmanager
def _quiet(progress: bool) -> Iterator[None]:
    """Keep transformers from listing unused weights, and from showing progress unless asked to."""
    from transformers.utils import logging as theirs

    level, had_bars = theirs.get_verbosity(), theirs.is_progress_bar_enabled()
    theirs.set_verbosity_error()
    if had_bars and not progress:
        theirs.disable_progress_bar()
    try:
        yield
    finally:
        theirs.set_verbosity(level)
        if had_bars and not progress:
            theirs.enable_progress_bar()


def _normalisation(name: str, is_cached: bool) -> Normalisation:
    """Read the mean and deviation of the model's preprocessor. ImageNet's are the default."""
    from transformers.utils import cached_file

    about: dict[str, Any] = {}
    with suppress(OSError):
        if path := cached_file(name, "preprocessor_config.json", local_files_only=is_cached):
            about = json.loads(Path(path).read_bytes())
    if about.get("do_normalize") is False:
        return (0, 0, 0), (1, 1, 1)
    return about.get("image_mean") or IMAGENET[0], about.get("image_std") or IMAGENET[1]


def _digest(weights: Iterable[Tensor]) -> str:
    """Hash sums of the values' bits, so that renaming, fusing or transposing tensors keeps it.

    Releases of transformers do all three, and stored runs must outlast them.
    """
    sums = torch.zeros(3, dtype=torch.int64, device=CPU)
    for tensor in weights:
        bits = tensor.detach().flatten().view(torch.int32).long()
        sums += torch.stack([bits.count_nonzero(), bits.sum(), (bits % 65_521).square().sum()])
    return hashlib.sha256(repr(sums.tolist()).encode()).hexdigest()[:16]
