"""What the models that learn from a user's marks share: their stored state, and its checks."""

import hashlib
import json
import os
from collections.abc import Mapping
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np
import torch
from torch import nn

from ..api.model import AFGraph
from ..engine.transfers import download
from ..features.encoder import same_features
from ..io.npz import read_archive, write_archive

# The options that shape what a learner sees. It keeps them, as the defaults for its later use.
KEPT_OPTIONS = ("value_range", "bands", "transparency", "working_pixels", "weights")


class LearnedState:
    """All that a fit gives. It lives on the host, and holds only arrays and plain values.

    Attributes:
        noun: what messages call its model. A run stores it as `NOUN.npz`.
        latest_version: of its file.
        options: the values of `KEPT_OPTIONS`, and the name of a pretrained `encoder` if it has one.
        network: a digest of the edge network that it was fitted with.
        encoder: the `kind` of the encoder that it was fitted with, or empty.
        examples: a digest of its examples and options, if a run fitted it.
    """

    noun: ClassVar[str]
    description: ClassVar[str]
    latest_version: ClassVar[int]

    class_names: tuple[str, ...]
    options: dict[str, Any]
    network: str
    encoder: str
    examples: str

    def arrays(self) -> dict[str, np.ndarray]:
        raise NotImplementedError

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        raise NotImplementedError

    @property
    def version(self) -> int:
        """The earliest version of the file that can hold it."""
        return self.latest_version

    @property
    def file_name(self) -> str:
        return f"{self.noun}.npz"

    @property
    def identity(self) -> str:
        """The same for two fits on the same examples, even where their rounding differs."""
        if self.examples:
            return self.examples
        content = b"".join(each.tobytes() for each in self.arrays().values())
        return hashlib.sha256(content).hexdigest()[:16]

    def save(self, path: str | os.PathLike[str]) -> None:
        write_archive(path, self.version, self.arrays())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        with read_archive(path, cls.latest_version, cls.description) as archive:
            return cls.from_arrays(archive)

    def check(self, model: AFGraph) -> None:
        """Refuse a model with other networks than it was fitted with."""
        own = fitted_with(model)
        if self.network != own["network"]:
            raise ValueError(
                f"the {self.noun} was fitted with another edge network; "
                "pass the same weights and backbone, or fit it again"
            )
        if not same_features(self.encoder, own["encoder"]):
            raise ValueError(
                f"the {self.noun} was fitted with {self.encoder or 'no encoder'}, but has "
                f"{own['encoder'] or 'none'} now; pass the same encoder, or fit it again"
            )


State = TypeVar("State", bound=LearnedState)


def fitted_with(model: AFGraph) -> dict[str, Any]:
    """Describe a model by the `options`, `network` and `encoder` of a `LearnedState`."""
    options, encoder = model.options, model.encoder
    kept = {name: getattr(options, name) for name in KEPT_OPTIONS}
    is_file = isinstance(options.weights, str | os.PathLike)
    kept["weights"] = os.path.abspath(kept["weights"]) if is_file else None
    if encoder is not None and encoder.module is None:
        kept["encoder"] = encoder.name
    assert model.adjacency is not None
    network = " ".join(map(str, model.adjacency.cache_key()))
    return {"options": kept, "network": network, "encoder": "" if encoder is None else encoder.kind}


def options_digest(model: AFGraph, examples: str) -> str:
    """Hash a digest of some examples together with the options that shape a fit on them."""
    kept = [getattr(model.options, name) for name in (*KEPT_OPTIONS, "seed") if name != "weights"]
    if model.encoder is not None:
        kept.append(model.encoder.kind.split()[-1])
    return hashlib.sha256(repr((examples, kept)).encode()).hexdigest()[:16]


def encoded_about(about: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Store plain values as one array, so that a `state_dict` can hold them too."""
    return {"about": np.frombuffer(json.dumps(about, default=os.path.abspath).encode(), np.uint8)}


def decoded_about(arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    about: dict[str, Any] = json.loads(arrays["about"].tobytes())
    stored = about["options"].items()  # any other option could name code to import
    return about | {"options": {x: y for x, y in stored if x in (*KEPT_OPTIONS, "encoder")}}


class Learner(nn.Module, Generic[State]):
    """A module whose `state_dict` holds its `LearnedState`."""

    segmenter: AFGraph
    _state_type: type[State]
    _fitted: State | None

    def _save_to_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        super()._save_to_state_dict(state, prefix, *rest)
        for name, array in self._fitted.arrays().items() if self._fitted else ():
            state[f"{prefix}fitted.{name}"] = torch.tensor(array)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        start = f"{prefix}fitted."
        own = {x.removeprefix(start): state.pop(x) for x in list(state) if x.startswith(start)}
        arrays = dict(zip(own, map(np.copy, download(*own.values())), strict=True))
        self._fitted = self._state_type.from_arrays(arrays) if own else None
        super()._load_from_state_dict(state, prefix, *rest)


Model = TypeVar("Model", bound=Learner[Any])


def with_fitted(learner: Model, fitted: LearnedState) -> Model:
    fitted.check(learner.segmenter)
    learner._fitted = fitted
    return learner


def fitted_of(learner: Learner[State]) -> State:
    if learner._fitted is None:
        raise ValueError(
            f"the {learner._state_type.noun} has no examples yet; "
            f"call fit(), or {type(learner).__name__}.load()"
        )
    return learner._fitted
