"""Labelled time lapses, made by moving, dividing and pasting the nuclei of still images."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from afgraph_torch.images.checked import load_image

SIDE = 320
_STEP, _TURN = 0.15, 6  # a frame's random motion: in a nucleus's diameters, and in degrees
_DRIFT, _JUMP, _JUMP_CHANCE = 3, 25, 0.1  # of the whole field, in pixels
_DIVISION_CHANCE, _GROWTH = 0.012, 1.02
_NOISE, _FILL = 0.025, 0.13  # of the intensities; the share of the field that nuclei cover


@dataclass
class Nucleus:
    """`patch` is its intensities, and then its mask."""

    label: int
    patch: np.ndarray
    place: np.ndarray
    zoom: float = 1.0
    angle: float = 0.0

    @property
    def diameter(self) -> float:
        return 2 * self.zoom * np.sqrt(self.patch[1].sum() / np.pi)


def patches_of(path: Path, mask: np.ndarray) -> tuple[list[np.ndarray], float]:
    """The nuclei that lie wholly in an image, and the grey of its background."""
    grey, patches = load_image(path).rgb.mean(0).numpy(), []
    for label, box in enumerate(ndimage.find_objects(mask), 1):
        is_inside = box and all(
            x.start > 0 and x.stop < n for x, n in zip(box, mask.shape, strict=True)
        )
        if is_inside and 60 <= (own := mask[box] == label).sum() <= 1500:
            patches.append(np.pad(np.stack([grey[box] * own, own]), [(0, 0), (2, 2), (2, 2)]))
    return patches, float(np.median(grey[mask == 0]))


def time_lapse(
    patches: list[np.ndarray], ground: float, frames: int, seed: int, parents: dict[int, int]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each frame's image and true labels. `parents` gets the divisions."""
    random = np.random.default_rng(seed)
    count = min(round(_FILL * SIDE**2 / np.mean([each[1].sum() for each in patches])), 60)
    nuclei = [
        Nucleus(label, patches[random.integers(len(patches))], random.uniform(0, SIDE, 2))
        for label in range(1, count + 1)
    ]
    _push_apart(nuclei, 30)
    drift, offset = random.normal(0, _DRIFT / 2, 2), np.zeros(2)
    for _ in range(frames):
        yield _drawn(nuclei, offset, ground, random)
        offset += drift + random.normal(0, _JUMP / 2, 2) * (random.random() < _JUMP_CHANCE)
        moved = []
        for each in nuclei:
            each.place = each.place + random.normal(0, _STEP * each.diameter / 2**0.5, 2)
            each.angle += random.normal(0, _TURN)
            each.zoom = min(each.zoom * _GROWTH, 1)
            if each.zoom < 0.9 or random.random() > _DIVISION_CHANCE:
                moved.append(each)
                continue
            heading, reach = random.uniform(0, np.pi), random.uniform(0.45, 0.7) * each.diameter
            for side in (-1, 1):
                count += 1
                place = each.place + side * reach * np.array([np.sin(heading), np.cos(heading)])
                zoom = each.zoom * random.uniform(0.65, 0.8)
                moved.append(replace(each, label=count, place=place, zoom=zoom))
                parents[count] = each.label
        _push_apart(nuclei := moved, 2)


def _push_apart(nuclei: list[Nucleus], rounds: int) -> None:
    """Until they about touch."""
    places, radii = np.array([x.place for x in nuclei]), np.array([x.diameter / 2 for x in nuclei])
    for _ in range(rounds):
        steps = places[:, None] - places
        distances = np.linalg.norm(steps, axis=2) + 1e-6
        overlaps = (1.1 * (radii[:, None] + radii) - distances).clip(0)
        places += (steps * (overlaps / distances / 2)[..., None]).sum(1)
    for each, place in zip(nuclei, places, strict=True):
        each.place = place


def _drawn(
    nuclei: list[Nucleus], offset: np.ndarray, ground: float, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    image, labels = np.full((SIDE, SIDE), ground), np.zeros((SIDE, SIDE), np.int64)
    for each in nuclei:
        centre, reach = each.place + offset, max(each.patch.shape[1:])
        first, stop = (np.clip(centre + side * reach, 0, SIDE).astype(int) for side in (-1, 1))
        if (stop <= first).any():
            continue
        cos, sin = np.cos(np.radians(each.angle)), np.sin(np.radians(each.angle))
        matrix = np.array([[cos, -sin], [sin, cos]]) / each.zoom
        start = np.array(each.patch.shape[1:]) / 2 + matrix @ (first - centre)
        values, cover = (
            ndimage.affine_transform(plane, matrix, start, tuple(stop - first), order=1)
            for plane in each.patch
        )
        box = np.s_[first[0] : stop[0], first[1] : stop[1]]
        image[box] = image[box] * (1 - cover) + values
        labels[box][cover > 0.5] = each.label
    image = ndimage.gaussian_filter(image, 0.5) + random.normal(0, _NOISE, image.shape)
    return image.clip(0, 1).astype(np.float32), labels
