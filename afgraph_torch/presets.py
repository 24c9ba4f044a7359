"""The options, and the named sets of them. Importing this module does not import torch."""

import difflib
import math
import numbers
import os
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from typing import Any, Literal, get_args

from .compat.hook import Restorable

PresetName = Literal[
    "paper", "fast", "parallel", "semantic", "contour", "deep", "objects", "sas", "l0", "gl", "aasp"
]
Transparency = Literal["white", "mask"]
OversegmenterName = Literal["paper", "parallel", "parallel-fine", "watershed"]
AdjacencyName = Literal[
    "gaussian", "texture", "reconstruction", "cosine", "contour", "deep", "objects", None
]
SelectorName = Literal[
    "ssc-sp", "ssc-omp", "kmeans", "area", "largest", "affinity-propagation", "all"
]
GraphName = Literal["ksc", "cosine", "l0", "l1", "l2", "lrr", None]
KernelName = Literal["linear", "polynomial", "gaussian"]
QPSolver = Literal["newton", "projected-gradient"]
Precision = Literal["full", "half"]
Fusion = Literal["replace", "add"]
Partition = Literal["kmeans", "hierarchy"]
KMeansSolver = Literal["builtin", "fast-pytorch-kmeans"]

CHOICES: dict[str, tuple[str | None, ...]] = {
    "transparency": get_args(Transparency),
    "oversegmenter": get_args(OversegmenterName),
    "adjacency": get_args(AdjacencyName),
    "selector": get_args(SelectorName),
    "graph": get_args(GraphName),
    "kernel": get_args(KernelName),
    "qp": get_args(QPSolver),
    "precision": get_args(Precision),
    "fusion": get_args(Fusion),
    "partition": get_args(Partition),
    "kmeans": get_args(KMeansSolver),
}
LEARNED = ("contour", "deep", "objects")  # the adjacencies that are built-in boundary models
WITH_BACKBONE = ("deep", "objects")


@dataclass(frozen=True, kw_only=True)
class Options(Restorable):
    """Every option of `segment` and `AFGraph`, at the `paper` preset's value.

    Attributes:
        value_range: "auto", or "full", `(low, high)`: the values of black and white.
        bands: which bands to use, counted from 1.
        transparency: "white", or "mask", which masks transparent pixels.
        oversegmenter: "paper", or "parallel", "parallel-fine", "watershed" (of a boundary model),
            which run on any device and ignore the next two options.
        mean_shift: range radii in Luv, one scale each.
        felzenszwalb: `(sigma, k, minimum area)` triples; "auto" is the authors' choice by colour
            variance.
        working_pixels: the working size: larger images are reduced to this area; `None` lifts it.
        encoder: a network whose features replace colour: "dinov2", a name on the hub, a folder or a
            module.
        adjacency: "gaussian", or "texture", "reconstruction" (Eq. 7), "cosine", "contour", "deep",
            "objects", `None`, your own edge detector.
        affinity_scale: s in the weight exp(-s d) of the Gaussian, texture and cosine graphs.
        prune_adjacency: keep only each node's strongest adjacency edge.
        weights: for `contour`, `deep` and `objects`: a file from `afgraph fit`, or a model's
            `state_dict`.
        backbone: for `deep` and `objects`: a folder of its weights, a module of your own, or
            "package.module:name" of what makes one.
        precision: "full", or "half": on a GPU, an encoder and the networks of `deep` and `objects`
            run in float16, unless gradients are recorded. It changes nothing elsewhere.
        selector: how affinity nodes are chosen: by sparse subspace clustering with subspace pursuit
            ("ssc-sp"); or "ssc-omp" (orthogonal matching pursuit), "kmeans", "area", "largest" (128
            a scale), "affinity-propagation", "all", a function.
        graph: how they are joined: by kernel spectral clustering ("ksc"); or "l0", "l1", "l2",
            "lrr" (low-rank representation), "cosine", `None`, a function.
        neighbours: how many of that graph's strongest edges each node keeps.
        fusion: "replace", or "add", which keeps the adjacency between affinity nodes.
        kernel: "linear", or "polynomial", "gaussian". Narrow Gaussians (t <= 1) take seconds an
            image.
        kernel_width: t of the Gaussian kernel.
        kernel_offset: a of the polynomial kernel.
        kernel_degree: b of the polynomial kernel.
        alpha: the weight of the ridge in the paper's Eq. 5.
        beta: the weight of the spectral term there.
        qp: "newton" gives the start for that quadratic program; or "projected-gradient"
            solves it by that alone, and is several times slower.
        pixel_weight: the weight of the edge between a pixel and its superpixels.
        taper: cut on 2k eigenvectors that fade out, in place of exactly k.
        partition: "kmeans", or "hierarchy", which merges touching regions.
        kmeans: "builtin", or "fast-pytorch-kmeans" (one image at a time).
        detail: with no k given: above 1 gives more segments, below 1 fewer. A boundary model's
            merge threshold t becomes t / (t + (1 - t) sqrt(`detail`)).
        seed: the random seed of node selection and k-means.
        learnable: the module's parameters require gradients.
        batch_size: the most images in a batch; by default it follows the device and the images.
        workers: CPU threads: `torch.get_num_threads()`.
    """

    value_range: str | Sequence[float] = "auto"
    bands: Sequence[int] | None = None
    transparency: str = "white"

    oversegmenter: OversegmenterName = "paper"
    mean_shift: Sequence[float] = (7, 9, 11)
    felzenszwalb: str | Sequence[tuple[float, float, int]] = "auto"
    working_pixels: int | None = 200_000

    encoder: str | os.PathLike[str] | Callable[..., Any] | None = None

    adjacency: AdjacencyName | Callable[..., Any] = "gaussian"
    affinity_scale: float = 20.0
    prune_adjacency: bool = False
    weights: str | os.PathLike[str] | Mapping[str, Any] | None = None
    backbone: Any = None
    precision: str = "full"
    selector: str | Callable[..., Any] = "ssc-sp"
    graph: GraphName | Callable[..., Any] = "ksc"
    neighbours: int = 1
    fusion: str = "replace"
    kernel: str = "linear"
    kernel_width: float = 100.0
    kernel_offset: float = 1.0
    kernel_degree: int = 2
    alpha: float = 1e-5
    beta: float = 1e-6
    qp: str = "newton"

    pixel_weight: float = 2e-4
    taper: bool = True
    partition: Partition = "kmeans"
    kmeans: str = "builtin"
    detail: float = 1.0

    seed: int = 0
    learnable: bool = False
    batch_size: int | None = None
    workers: int | None = None

    shared_scaling = ""  # no option; see `ScaledOptions`

    def __post_init__(self) -> None:
        for name, known in CHOICES.items():
            if not (name in ("adjacency", "selector", "graph") and callable(getattr(self, name))):
                check_choice(name, getattr(self, name), known)
        for name in ("affinity_scale", "kernel_width", "alpha", "pixel_weight", "detail"):
            check_number(name, getattr(self, name))
        for name in ("kernel_offset", "beta"):
            check_number(name, getattr(self, name), zero=True)
        for name, least in (("neighbours", 1), ("kernel_degree", 1), ("seed", 0)):
            object.__setattr__(self, name, check_count(name, getattr(self, name), least))
        for name in ("working_pixels", "batch_size", "workers"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, check_count(name, getattr(self, name)))
        for name in ("prune_adjacency", "taper", "learnable"):
            check_choice(name, getattr(self, name), (True, False))
        self._check_scales()
        object.__setattr__(self, "value_range", _checked_range(self.value_range))
        object.__setattr__(self, "bands", _checked_bands(self.bands))
        is_named = isinstance(self.encoder, str | os.PathLike) and self.encoder != ""
        if not (self.encoder is None or is_named or callable(self.encoder)):
            raise ValueError(
                "encoder must be 'dinov2', a model's name on the hub, a folder or a module, "
                f"got {self.encoder!r}"
            )
        if self.adjacency is None and self.graph is None:
            raise ValueError("adjacency and graph are both None; keep at least one")
        if self.weights is not None and self.adjacency not in LEARNED:
            raise ValueError(
                "weights are for a boundary model: preset='contour', 'deep' or 'objects'"
            )
        if self.backbone is not None and self.adjacency not in WITH_BACKBONE:
            raise ValueError("a backbone is for preset='deep' or 'objects'")
        has_boundary_model = self.adjacency in LEARNED or callable(self.adjacency)
        if self.oversegmenter == "watershed" and not has_boundary_model:
            raise ValueError("the watershed follows a boundary model; use preset='objects'")

    @property
    def highest_band(self) -> int:
        """The number of bands that an image must have."""
        return max(self.bands or (1,))

    @property
    def has_own_backbone(self) -> bool:
        """Whether `backbone` is another network, and not a folder of the built-in one's weights."""
        given = self.backbone
        is_path = isinstance(given, os.PathLike) or (
            isinstance(given, str) and os.path.exists(given)
        )
        return given is not None and not is_path

    def _check_scales(self) -> None:
        try:
            radii = tuple(check_number("mean_shift", radius) for radius in self.mean_shift)
            settings = self.felzenszwalb
            if settings != "auto":
                settings = tuple(check_felzenszwalb(*setting) for setting in settings)
        except TypeError:
            raise ValueError(
                "mean_shift takes range radii such as (7, 9), and felzenszwalb takes 'auto' or "
                "(sigma, k, minimum area) triples such as [(0.8, 200, 100)]; () turns either off"
            ) from None
        if not (radii or settings):
            raise ValueError("mean_shift and felzenszwalb are both empty; keep at least one scale")
        object.__setattr__(self, "mean_shift", radii)
        object.__setattr__(self, "felzenszwalb", settings)


@dataclass(frozen=True, kw_only=True)
class ScaledOptions(Options):
    """Options that read all images in one `SharedScaling`, as a fitted classifier must."""

    shared_scaling: str = ""


def _checked_range(given: Any) -> str | tuple[float, float]:
    if isinstance(given, str):
        check_choice("value_range", given, ("auto", "full"))
        return given
    with suppress(TypeError, ValueError):
        low, high = map(float, given)
        if math.isfinite(low) and math.isfinite(high) and low < high:
            return low, high
    raise ValueError(f'value_range must be "auto", "full" or finite (low, high), got {given!r}')


def _checked_bands(given: Any) -> tuple[int, ...] | None:
    if given is None:
        return None
    with suppress(TypeError, ValueError):
        listed = [given] if isinstance(given, numbers.Integral) else given
        if bands := tuple(check_count("bands", band) for band in listed):
            return bands
    raise ValueError(f"bands must be whole numbers counted from 1, as (3, 2, 1); got {given!r}")


def check_choice(name: str, value: Any, known: Collection[Any]) -> None:
    if value not in list(known):
        close = difflib.get_close_matches(str(value), [str(each) for each in known], n=1)
        hint = f"did you mean {close[0]!r}? Use" if close else "use"
        raise ValueError(f"unknown {name} {value!r}; {hint} one of {', '.join(map(str, known))}")


def check_number(name: str, value: Any, *, zero: bool = False) -> float:
    valid = isinstance(value, numbers.Real) and math.isfinite(value)
    if not valid or value < 0 or (value == 0 and not zero):
        bound = "at least 0" if zero else "above 0"
        raise ValueError(f"{name} must be a finite number {bound}, got {value!r}")
    return float(value)


def check_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(value.__index__())


def check_felzenszwalb(*setting: Any) -> tuple[float, float, int]:
    if len(setting) != 3:
        raise TypeError
    sigma, scale, min_size = setting
    sigma = check_number("sigma", sigma, zero=True)
    return sigma, check_number("scale", scale), check_count("min_size", min_size, 0)


_PLAIN_TCUT = Options(pixel_weight=1e-3, taper=False)
_THREE_SCALES = Options(mean_shift=(7,), felzenszwalb=((0.5, 100, 50), (0.8, 200, 100)))

PRESETS = {
    "paper": Options(),
    "fast": replace(_THREE_SCALES, graph=None, working_pixels=60_000),
    "contour": replace(
        _THREE_SCALES, adjacency="contour", fusion="add", pixel_weight=1e-3, partition="hierarchy"
    ),
    "parallel": Options(
        oversegmenter="parallel",
        adjacency="texture",
        affinity_scale=17,
        fusion="add",
        pixel_weight=3e-4,
    ),
    "semantic": Options(
        oversegmenter="parallel",
        encoder="dinov2",
        adjacency="cosine",
        affinity_scale=10,
        selector="all",
        graph="cosine",
        neighbours=40,
        fusion="add",
        pixel_weight=5e-3,
    ),
    "deep": Options(
        oversegmenter="parallel-fine",
        adjacency="deep",
        selector="largest",
        fusion="add",
        pixel_weight=1e-3,
        partition="hierarchy",
    ),
    "objects": Options(
        oversegmenter="watershed",
        working_pixels=None,
        adjacency="objects",
        selector="largest",
        graph=None,
        fusion="add",
        pixel_weight=1e-3,
        partition="hierarchy",
    ),
    "sas": replace(_PLAIN_TCUT, graph=None, prune_adjacency=True),
    "l0": replace(_PLAIN_TCUT, adjacency=None, selector="all", graph="l0", neighbours=3),
    "gl": replace(_PLAIN_TCUT, selector="area", graph="l0"),
    "aasp": replace(_PLAIN_TCUT, selector="affinity-propagation", graph="l0"),
}


def resolve(preset: str, overrides: Mapping[str, Any]) -> Options:
    """A preset's options, with some replaced."""
    check_choice("preset", preset, PRESETS)
    for name in overrides:
        check_choice("option", name, [field.name for field in fields(Options)])
    return replace(PRESETS[preset], **overrides)
