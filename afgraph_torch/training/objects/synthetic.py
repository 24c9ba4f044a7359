"""Drawn and pasted objects, whose labels are complete and cost nothing.

They appear in images of every set, so a model cannot learn to overlook a kind of object merely
because that set's labels do. The bare numbers are ranges and probabilities of random augmentation.
"""

from collections.abc import Iterator

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage

from .scenes import LabelledImage, Mixture, log_uniform

Random = np.random.Generator

_SUPERSAMPLING = 3  # shapes are drawn at this many times the size, for soft edges
_MIN_CONTRAST = 0.07


def random_scene(mixture: Mixture, side: int, random: Random, square: bool = True) -> LabelledImage:
    """Part of a real image, perhaps with objects added; or one that is wholly drawn."""
    draw, real = random.random(), mixture.square if square else mixture.view
    scene = blank_scene(side, random) if draw < 0.1 else real(side, random)
    if draw < 0.28:
        for _ in range(random.integers(1, 4)):
            draw_similar_objects(scene, random)
    if 0.24 < draw < 0.45:
        paste_objects(scene, mixture, random)
    return augmented(scene, random, rough=draw < 0.1)


def blank_scene(side: int, random: Random) -> LabelledImage:
    """An unevenly lit ground, often in several fields."""
    labels, confidence = np.ones((1, side, side), np.int32), np.ones((side, side), np.float32)
    scene = LabelledImage(_paint(_any_colour(random), (side, side), random), labels, confidence)
    for _ in range(random.integers(0, 4)):
        coverage = _coverage(_outline(side * random.uniform(0.3, 0.9), random))
        paint = _paint(_any_colour(random), coverage.shape, random)
        _composite(scene, paint, coverage, random.uniform(0, side, 2), 1.0)
    return scene


def draw_similar_objects(scene: LabelledImage, random: Random) -> None:
    """Objects of one kind: scattered, clustered like cells, or in rows like windows and roofs."""
    radius, size = log_uniform(random, 4, 40), np.array(scene.confidence.shape)
    outline, centre = _outline(radius, random), size * random.uniform(0.1, 0.9, 2)
    in_rows, turn = random.random() < 0.35, random.choice([0, random.uniform(0, np.pi)])
    ground = scene.rgb[*centre.astype(int)]
    step = random.normal(size=1) + random.normal(size=3) * random.choice([0, 0.3, 1])
    step *= log_uniform(random, 0.1, 0.6) / np.abs(step).max()
    colour = ground + (step if 0 < (ground + step).mean() < 1 else -step)
    variety = random.choice([0.01, 0.04, 0.15])
    rim = random.choice([0, -1, 1], p=[0.55, 0.3, 0.15]) * random.uniform(0.1, 0.4)
    places = _rows(outline, turn, random) if in_rows else _scattered(radius, size, random)
    for place in places:
        own = outline if in_rows else outline * random.uniform(0.7, 1.3, 2)
        coverage = _coverage(own @ _rotation(turn if in_rows else random.uniform(0, np.pi)))
        tint = colour + variety * random.normal(size=3) * random.uniform() * [1, 0.6, 0.6]
        paint = _paint(tint + variety * random.normal(), coverage.shape, random)
        if rim:
            edge = 1 - ndimage.minimum_filter(coverage, 3, mode="constant")
            paint += np.float32(rim) * edge[..., None]
        _composite(scene, paint, coverage, centre + place, 1.0, must_show=not rim)


def paste_objects(scene: LabelledImage, mixture: Mixture, random: Random) -> None:
    """Objects that are cut out of other images."""
    for _ in range(random.integers(3, 10)):
        if (instance := mixture.instance(log_uniform(random, 16, 110), random)) is not None:
            inside = instance.labels[0] > 0
            coverage = ndimage.gaussian_filter(inside.astype(np.float32), 0.6, mode="constant")
            place = random.uniform(0, scene.confidence.shape)
            _composite(
                scene, instance.rgb, coverage, place, float(instance.confidence[inside].mean())
            )


def augmented(scene: LabelledImage, random: Random, rough: bool = False) -> LabelledImage:
    """Flipped, tinted, blurred and made noisy, as by another camera."""
    rgb, labels, confidence = scene
    if random.random() < 0.5:
        rgb, labels, confidence = rgb[:, ::-1], labels[..., ::-1], confidence[:, ::-1]
    if random.random() < 0.15:
        rgb, labels, confidence = rgb.swapaxes(0, 1), labels.swapaxes(1, 2), confidence.T
    if random.random() < 0.1:
        rgb = rgb[..., random.permutation(3)]
    saturation = 0 if random.random() < 0.08 else random.uniform(0.6, 1.4)
    gains = random.uniform(0.7, 1.25) * random.uniform(0.93, 1.07, 3 if saturation else 1)
    mix = (saturation * np.eye(3) + (1 - saturation) * np.array([[0.3], [0.59], [0.11]])) * gains
    rgb = (rgb @ mix.astype(np.float32)).clip(0, 1) ** np.float32(log_uniform(random, 0.75, 1.3))
    if random.random() < (0.6 if rough else 0.1):
        rgb = ndimage.gaussian_filter(rgb, random.uniform(0.4, 1.3), axes=(0, 1))
    if random.random() < (0.8 if rough else 0.2):
        noise = random.standard_normal((*confidence.shape, random.choice([1, 3])), np.float32)
        rgb = rgb + noise * np.float32(log_uniform(random, 0.003, 0.06 if rough else 0.03))
    return LabelledImage(
        rgb.clip(0, 1), np.ascontiguousarray(labels), np.ascontiguousarray(confidence)
    )


def _any_colour(random: Random) -> np.ndarray:
    return random.uniform(0.03, 0.97) + random.normal(size=3) * random.choice([0, 0.05, 0.2])


def _paint(colour: np.ndarray, size: tuple[int, ...], random: Random) -> np.ndarray:
    """`(h, w, 3)`: a colour with some shading, and perhaps a grain."""
    shade = np.zeros(size, np.float32)
    for knots, strength in ((2, 0.05), (max(size) // random.integers(2, 7) + 2, 0.035)):
        field = random.standard_normal((knots, knots), np.float32)
        smooth = Image.fromarray(field).resize((size[1], size[0]), Image.Resampling.BICUBIC)
        shade += np.asarray(smooth) * np.float32(strength * random.random() ** 2)
    return colour.astype(np.float32) + shade[..., None]


def _outline(radius: float, random: Random) -> np.ndarray:
    """`(n, 2)` corners of a box, a bar, a polygon, an ellipse or a blob."""
    kind = random.choice(["box", "bar", "polygon", "ellipse", "blob"], p=[0.3, 0.1, 0.1, 0.3, 0.2])
    stretch = log_uniform(random, 0.6, 1.7) ** np.array([0.5, -0.5])
    if kind in ("box", "bar"):
        sides = radius * stretch if kind == "box" else np.array([3 * radius, 1.5 + radius / 10])
        return np.array([[-1, -1], [-1, 1], [1, 1], [1, -1]]) * sides
    angles = np.linspace(0, 2 * np.pi, random.integers(3, 8) if kind == "polygon" else 40, False)
    waves = np.arange(2, 7)[:, None]
    bumps = random.normal(0, 0.3 / waves) * np.sin(waves * angles + random.uniform(0, 7, (5, 1)))
    reach = radius * np.exp(bumps.sum(0) * (kind != "ellipse"))
    return np.stack([np.cos(angles), np.sin(angles)], 1) * reach[:, None] * stretch


def _rotation(angle: float) -> np.ndarray:
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def _rows(outline: np.ndarray, turn: float, random: Random) -> Iterator[np.ndarray]:
    pitch, counts = (
        np.ptp(outline, axis=0) * random.uniform(1.1, 2.2, 2) + 2,
        random.integers(1, 6, 2),
    )
    return ((np.array(n) - counts / 2) * pitch @ _rotation(turn) for n in np.ndindex(*counts))


def _scattered(radius: float, size: np.ndarray, random: Random) -> Iterator[np.ndarray]:
    """Places that keep the objects from hiding each other, though they may touch."""
    spread, taken = random.choice([2.5 * radius, size.min() / 3]), np.empty((0, 2))
    for _ in range(round(log_uniform(random, 2, 300 / radius))):
        place = random.normal(0, spread, 2)
        if (np.hypot(*(taken - place).T) > 1.6 * radius).all():
            taken = np.vstack([taken, place])
            yield place


def _coverage(outline: np.ndarray) -> np.ndarray:
    """The share of each pixel of its box that a shape covers."""
    corners = (outline - outline.min(0) + 1) * _SUPERSAMPLING
    height, width = (corners.max(0) // _SUPERSAMPLING + 2).astype(int) * _SUPERSAMPLING
    drawn = Image.new("L", (width, height))
    ImageDraw.Draw(drawn).polygon(corners[:, ::-1].ravel().tolist(), 255)
    return np.asarray(drawn.reduce(_SUPERSAMPLING), np.float32) / 255


def _composite(
    scene: LabelledImage,
    paint: np.ndarray,
    coverage: np.ndarray,
    centre: np.ndarray,
    confidence: float,
    must_show: bool = True,
) -> None:
    """Put an object on the scene, in place, unless it would hardly be visible."""
    corner = np.rint(centre - np.array(coverage.shape) / 2).astype(int)
    first, stop = corner.clip(0), np.minimum(corner + coverage.shape, scene.confidence.shape)
    if (stop <= first).any():
        return
    box, own = tuple(map(slice, first, stop)), tuple(map(slice, first - corner, stop - corner))
    coverage, paint = coverage[own], paint[own].clip(0, 1)
    inside, contrast = coverage > 0.5, np.abs(paint - scene.rgb[box]).max(-1)
    if not inside.any() or (must_show and np.median(contrast[inside]) < _MIN_CONTRAST):
        return
    scene.rgb[box] += coverage[..., None] * (paint - scene.rgb[box])
    scene.labels[:, *box][:, inside] = scene.labels.max() + 1
    scene.confidence[box][inside] = confidence
