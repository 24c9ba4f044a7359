"""`SegmentClasses`: the public module, and its file format."""

import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack, overload

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ...api.checks import checked_cut
from ...api.hints import Device, Images, Many, Maps, OneOrStack, Overrides, Preset
from ...api.inputs import Entry, Inputs
from ...api.model import AFGraph, device_of, engine_for, pipeline_of
from ...compat.hook import Restorable
from ...engine.devices import CPU
from ...engine.jobs import Plan
from ...engine.precision import full_precision
from ...engine.threads import Map
from ...engine.transfers import move_all
from ...features.backbone import LocalAppearance
from ...features.encoder import same_features
from ...features.stage import FeatureStage
from ...images.checked import Also, CheckedImage
from ...images.label_maps import as_label_map
from ...images.working import find_crop
from ...intensity.shared import SharedScaling, measure_intensities
from ...io.npz import read_archive, write_archive
from ...linalg.batches import unit_rows
from ...pipeline.algorithm import solve
from ...pipeline.samples import Sample
from ...presets import PRESETS, check_count
from .clustering import find_centres, nearest, sample_segments
from .descriptions import OWN, Description, Segmented, describe_segments

# Version 2 adds the intensity scaling, 3 the features that `objects` uses, and 4 encoders.
FORMAT_VERSION = 4

_FEW_FEATURES = 8  # more are compared by direction alone


class SegmentClasses(Restorable, nn.Module):
    """Classes that mean the same in every image, found by clustering segments.

    A segment is described by your own `features`; else by the `encoder`, if there is one; else by
    the backbone, with "deep" and "objects"; else by its colour and texture. Classes are numbered by
    falling area. All images are described in one range and one blend of bands, which `fit` finds.

    Args:
        n_classes: how many. Fewer are found only if there are fewer distinct segments.
        n_segments: k for each image, where no `labels` are passed; by default it is chosen.
        preset: as for `AFGraph`, as are `device` and `options`. By default it is "paper", or
            "semantic" if an `encoder` is given.

    Examples:
        >>> import torch
        >>> import afgraph_torch as af
        >>> spots = torch.zeros(64, 96)
        >>> spots[8:24, 8:24] = spots[40:56, 60:76] = 1
        >>> classes = af.SegmentClasses(2).fit(spots)
        >>> classes(spots.flip(0)).equal(spots.flip(0).long())
        True
    """

    origin: Tensor
    centres: Tensor
    kind: Tensor
    tones: Tensor  # the `SharedScaling`, under the name that stored files have for it

    def __init__(
        self,
        n_classes: int,
        n_segments: int | None = None,
        *,
        preset: Preset | None = None,
        device: Device = None,
        **options: Unpack[Overrides],
    ) -> None:
        super().__init__()
        self.n_classes = check_count("n_classes", n_classes)
        self.n_segments, _ = checked_cut(n_segments)
        preset = preset or default_preset(options.get("encoder"))
        self.segmenter = AFGraph(preset, device=device, **options)
        for name in ("origin", "centres"):
            self.register_buffer(name, torch.zeros(0))
        for name in ("kind", "tones"):
            self.register_buffer(name, _as_bytes(""))

    def fit(
        self,
        images: Images,
        labels: Maps | None = None,
        *,
        features: Maps | None = None,
        mask: Maps | None = None,
    ) -> "SegmentClasses":
        """Find the classes. Memory does not grow with the number of images.

        Args:
            images: one, a stack or a list, as for `segment`; as are `features` and `mask`.
            labels: each image's segments, counted from 0, if you have them already.

        Returns:
            This module.
        """
        scaling = SharedScaling()
        if features is None:
            surveyed = self._inputs(images, None, mask, measure_intensities)
            all_statistics = engine_for(self.segmenter).map(
                lambda x: surveyed.read(x)[0].extra, surveyed
            )
            scaling = SharedScaling.of(all_statistics, self.segmenter.options.value_range)
        inputs = self._inputs(images, features, mask, scaling.show)
        kind = OWN if features is not None else kind_of(self.segmenter)
        described = (description for _, description in self._described(inputs, labels, kind))
        return fit_classes(self, described, kind, scaling)

    @overload
    def forward(  # type: ignore[overload-overlap]
        self,
        images: OneOrStack,
        labels: Maps | None = None,
        *,
        features: Maps | None = None,
        mask: Maps | None = None,
    ) -> Tensor: ...
    @overload
    def forward(
        self,
        images: Many,
        labels: Maps | None = None,
        *,
        features: Maps | None = None,
        mask: Maps | None = None,
    ) -> list[Tensor]: ...
    def forward(
        self,
        images: Images,
        labels: Maps | None = None,
        *,
        features: Maps | None = None,
        mask: Maps | None = None,
    ) -> Tensor | list[Tensor]:
        """Each pixel's class.

        Args:
            images: one, a stack or a list, as for `segment`; as are `features` and `mask`.
            labels: each image's segments, counted from 0, if you have them already.

        Returns:
            `(H, W)` int64, with -1 for a pixel of no segment; `(B, H, W)` or a list for several.
        """
        inputs, maps = self._inputs(images, features, mask, scaling_of(self).show), []
        kind = fitted_kind(self, features is not None)
        for segments, description in self._described(inputs, labels, kind):
            _, found = classify(self, description)
            table = pad(found, (0, 1), value=-1).to(inputs.device)
            maps.append(table[segments.to(inputs.device).long().clamp(min=-1)])
        return inputs.layout.arrange(maps)

    if TYPE_CHECKING:  # `nn.Module` declares a call that takes and returns anything
        __call__ = forward

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the classes, the preset and its options as a versioned `.npz`, without pickle.

        Args:
            path: the file's exact name; no suffix is added.
        """
        preset = self.segmenter.preset
        settings = {"n_classes": self.n_classes, "n_segments": self.n_segments, "preset": preset}
        for name, value in vars(self.segmenter.options).items():
            is_own = callable(value) or isinstance(value, Mapping)
            storable = not is_own and name not in ("workers", "batch_size")
            if storable and value != getattr(PRESETS[preset], name):
                settings[name] = value
        if "encoder" in settings and self.segmenter.encoder is not None:
            settings["encoder"] = self.segmenter.encoder.name  # a folder by its absolute path
        arrays = {name: each.cpu().numpy() for name, each in self.named_buffers(recurse=False)}
        text = json.dumps(settings, default=os.fspath)
        # Earlier releases can still read a file that needs nothing of the later versions.
        version = 3 if _as_text(self.kind) == LocalAppearance.kind else 2
        version = version if self.segmenter.encoder is None else FORMAT_VERSION
        write_archive(path, version, {"settings": text, **arrays})

    @classmethod
    def load(cls, path: str | os.PathLike[str], **options: Any) -> "SegmentClasses":
        """Read what `save` wrote.

        Args:
            path: the file.
            options: arguments of the constructor, to change. A function, a module, a backbone
                or a `state_dict` of your own is never taken from a file, so pass it again.

        Returns:
            The fitted module.
        """
        with read_archive(path, FORMAT_VERSION, "a file of segment classes") as archive:
            settings = json.loads(str(archive["settings"]))
            settings.pop("backbone", None)  # which names code to import
            names = ("origin", "centres", "kind", "tones")[: 2 + int(archive["version"])]
            state = {name: torch.tensor(archive[name]) for name in names}
        classes = cls(**settings | options)
        classes.load_state_dict(state, strict=False)
        return classes

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        """The buffers take their shapes from the fit. Without a scaling, each image has its own."""
        if prefix + "kind" in state:
            state.setdefault(prefix + "tones", _as_bytes(""))
        for name, buffer in self.named_buffers(recurse=False):
            if prefix + name in state:
                setattr(self, name, buffer.new_empty(state[prefix + name].shape))
        super()._load_from_state_dict(state, prefix, *rest)

    def _inputs(self, images: Any, features: Any, mask: Any, also: Also) -> Inputs:
        model = self.segmenter
        return Inputs(pipeline_of(model), device_of(model), images, mask, features, also=also)

    def _described(
        self, inputs: Inputs, labels: Any, kind: str
    ) -> Iterator[tuple[Tensor, Description]]:
        """Each image's segments, and what they look like."""
        model, stage = self.segmenter, stage_of(self.segmenter, kind)
        holes = stage is not None and stage.has_network
        given = inputs.layout.spread("labels", labels, len(inputs), 2)

        def prepare(entry: Entry, _each: Map) -> Segmented:
            image, host_copy, features = inputs.read(entry)
            crop = find_crop(host_copy, model.options.working_pixels, holes)
            return Segmented(image, crop, given[entry.place], features)

        def check(batch: Sequence[Segmented], _device: torch.device) -> list[Segmented]:
            """Check a batch on the calling thread, since labels and masks may be on a device."""
            return [each._replace(labels=_checked(each.labels, each.image)) for each in batch]

        def segment(samples: Sequence[Sample], device: torch.device) -> list[Segmented]:
            solved = solve(inputs.pipeline, samples, device)
            maps = zip(samples, solved.labels(solved.counts(self.n_segments)), strict=True)
            return [Segmented(x.image, x.crop, found, x.features) for x, found in maps]

        def collect(batch: Sequence[Segmented]) -> list[tuple[Tensor, Description]]:
            descriptions = describe_segments(batch, inputs.device, stage)
            return list(zip((each.labels for each in batch), descriptions, strict=True))

        engine = engine_for(model, inputs.device)
        if labels is None:
            return engine.results(inputs, Plan(inputs.prepare, segment, collect, transient=False))
        return engine.results(inputs, Plan(prepare, check, collect, transient=False))

    def extra_repr(self) -> str:
        return f"n_classes={self.n_classes}"


def default_preset(encoder: object) -> str:
    """Choose the preset whose segments get classes, where the user names none."""
    return "paper" if encoder is None else "semantic"


def _feature_stages(model: AFGraph) -> list[FeatureStage]:
    own = pipeline_of(model).affinity.adjacency.feature_stages()
    return own if model.encoder is None else [model.encoder, *own]


def kind_of(model: AFGraph) -> str:
    """Name the features that a new fit describes its segments by, where the user gives none."""
    return _feature_stages(model)[0].kind


def stage_of(model: AFGraph, kind: str) -> FeatureStage | None:
    """Find the model's stage for that kind of features; None for the user's, or if it has none."""
    stages = _feature_stages(model) if kind != OWN else []
    return next((stage for stage in stages if same_features(stage.kind, kind)), None)


@torch.no_grad()
def fit_classes(
    classes: SegmentClasses, described: Iterable[Description], kind: str, scaling: SharedScaling
) -> SegmentClasses:
    """Fit the classes on the host, so that the result does not depend on a device."""
    segments, seed = sample_segments(described), classes.segmenter.options.seed
    with full_precision(CPU):
        origin = segments.areas @ segments.features / segments.areas.sum()
        by_direction = _is_by_direction(kind, origin)
        weights = segments.weights if by_direction else segments.areas
        if (
            kind == LocalAppearance.kind
        ):  # area to the power 3/4, so that small objects get classes too
            weights = (segments.weights * segments.areas).sqrt()
        segments = segments._replace(features=_points(segments.features, origin, kind))
        centres = find_centres(segments, weights, classes.n_classes, seed, by_direction)
    texts = {"kind": _as_bytes(kind), "tones": _as_bytes(scaling.encoded())}
    classes.load_state_dict({"origin": origin, "centres": centres, **texts}, strict=False)
    return classes


def scaling_of(classes: SegmentClasses) -> SharedScaling:
    return SharedScaling.decoded(_as_text(classes.tones))


def _as_text(buffer: Tensor) -> str:
    return bytes(buffer.tolist()).decode()


def _as_bytes(text: str) -> Tensor:
    """Encode text as a tensor, so that a `state_dict` can hold it."""
    return torch.tensor(list(text.encode()), dtype=torch.uint8)


def classify(classes: SegmentClasses, description: Description) -> tuple[Tensor, Tensor]:
    """Each segment's squared distance to its class, and that class."""
    origin, centres = move_all([classes.origin, classes.centres], CPU)
    if (count := description.features.shape[1]) != len(origin):
        raise ValueError(f"the classes were fitted on {len(origin)} features, not {count}")
    with full_precision(CPU):
        points = _points(description.features, origin.float(), _as_text(classes.kind))
        return nearest(points, centres.float())


def fitted_kind(classes: SegmentClasses, has_features: bool = False) -> str:
    """The features that the classes were fitted on, if the call can provide those."""
    fitted, kind = _as_text(classes.kind), OWN if has_features else kind_of(classes.segmenter)
    if not fitted:
        raise ValueError("the classes are not fitted yet; call fit() or SegmentClasses.load()")
    if fitted != kind and (has_features or stage_of(classes.segmenter, fitted) is None):
        raise ValueError(
            f"the classes were fitted on {fitted} features, not {kind} ones; "
            "use the preset, the encoder or the features that they were fitted with"
        )
    return fitted


def _is_by_direction(kind: str, origin: Tensor) -> bool:
    """Tell whether descriptions are compared by direction.

    In local appearance, a faint object and a bright one differ only in their distance.
    """
    return len(origin) > _FEW_FEATURES and kind != LocalAppearance.kind


def _points(features: Tensor, origin: Tensor, kind: str) -> Tensor:
    return unit_rows(features - origin) if _is_by_direction(kind, origin) else features - origin


def _checked(labels: Any, image: CheckedImage) -> Tensor:
    found = as_label_map("labels", labels, image.size)
    if int(found.max()) > found.numel():
        raise ValueError(f"labels must be counted from 0, but one is {int(found.max())}")
    return found if image.mask is None else found.where(image.mask.to(found.device), -1)
