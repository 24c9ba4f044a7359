"""`PixelClassifier` from three scribbled images, beside a random forest and a probe on DINOv2.

    python -m benchmarks.tasks.scribbles SETS [--sets streets aerial] [--split val] [--draws 2]

Each class that an image shows gets three strokes: random walks of 120 steps inside it. The score is
the mean IoU on the set's other images, for two choices of images. A set has at most 13 images,
reduced to 200,000 pixels. The forest reads scikit-image's `multiscale_basic_features`, as ilastik's
does. Times are for predicting one image, with its features.
"""

import argparse
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from skimage.feature import multiscale_basic_features
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression

import afgraph_torch as af
from afgraph_torch.images.working import working_size

from ..common.probes import PIXELS, encoder, enlarged
from ..common.study import markdown

N_SCRIBBLED, N_STROKES, N_STEPS, MAX_IMAGES = 3, 3, 120, 13

Predict = Callable[[np.ndarray], np.ndarray]


def read_set(root: Path, most: int = MAX_IMAGES) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return the images, and their classes from 1, with 0 for void."""
    paths, images, truths = sorted((root / "images").iterdir()), [], []
    for path in paths[:: -(-len(paths) // most)]:
        classes = Image.open(root / "classes" / f"{path.stem}.png")
        size = working_size(classes.height, classes.width, PIXELS)[::-1]
        images.append(np.array(Image.open(path).convert("RGB").resize(size, Image.Resampling.BOX)))
        truths.append((np.array(classes.resize(size, Image.Resampling.NEAREST), int) + 1) % 256)
    return images, truths


def scribbled(truth: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Draw walks of one pixel a step, which turn a little at each, and away from other classes."""
    marks = np.zeros_like(truth)
    for value in np.unique(truth[truth > 0]):
        for place in random.choice(np.argwhere(truth == value), N_STROKES):
            heading, place = random.uniform(0, 2 * np.pi), place + 0.5
            for _ in range(N_STEPS):
                marks[*place.astype(int)] = value
                ahead = place + np.array([np.sin(heading), np.cos(heading)])
                is_inside = ((ahead >= 0) & (ahead < truth.shape)).all()
                if is_inside and truth[*ahead.astype(int)] == value:
                    place, heading = ahead, heading + random.normal(0, 0.3)
                else:
                    heading = random.uniform(0, 2 * np.pi)
    return marks


def mean_iou(found: Sequence[np.ndarray], truths: Sequence[np.ndarray]) -> float:
    ours, theirs = (np.concatenate([np.ravel(x) for x in maps]) for maps in (found, truths))
    ours, theirs = ours[theirs > 0], theirs[theirs > 0]
    pairs = ((ours == value, theirs == value) for value in np.unique(theirs))
    return float(np.mean([(x & y).sum() / (x | y).sum() for x, y in pairs]))


def ours(images: list[np.ndarray], marks: list[np.ndarray], encoder: str | None = None) -> Predict:
    classifier = af.PixelClassifier(encoder=encoder).fit(images, marks)
    return lambda image: classifier(image).numpy()


def forest(images: list[np.ndarray], marks: list[np.ndarray]) -> Predict:
    features = partial(multiscale_basic_features, sigma_min=1, sigma_max=16, channel_axis=-1)
    table = np.concatenate([features(x)[y > 0] for x, y in zip(images, marks, strict=True)])
    model = RandomForestClassifier(50, n_jobs=torch.get_num_threads(), random_state=0)
    model.fit(table, np.concatenate([each[each > 0] for each in marks]))
    return lambda x: model.predict(features(x).reshape(-1, table.shape[1])).reshape(x.shape[:2])


def probe(images: list[np.ndarray], marks: list[np.ndarray]) -> Predict:
    def tokens(image: np.ndarray) -> torch.Tensor:
        return encoder()([torch.from_numpy(image).permute(2, 0, 1) / 255])[0]

    rows = [enlarged(tokens(x), y.shape)[:, y > 0].T for x, y in zip(images, marks, strict=True)]
    values = np.concatenate([each[each > 0] for each in marks])
    model = LogisticRegression(C=0.001, max_iter=300).fit(torch.cat(rows), values)
    weights, biases = (torch.tensor(each).float() for each in (model.coef_, model.intercept_))

    def predict(image: np.ndarray) -> np.ndarray:
        logits = torch.einsum("kd,dhw->khw", weights, tokens(image)) + biases[:, None, None]
        return model.classes_[enlarged(logits, image.shape[:2]).argmax(0)]

    return predict


METHODS = {
    "`PixelClassifier`": ours,
    'with `encoder="dinov2"`': partial(ours, encoder="dinov2"),
    "random forest on filters": forest,
    "logistic regression on DINOv2": probe,
}


def draws(
    truths: Sequence[np.ndarray], count: int = 2
) -> list[tuple[np.ndarray, np.ndarray, list[np.ndarray]]]:
    """List each choice's scribbled images, its other images, and the scribbles."""
    random, found = np.random.default_rng(0), []
    for _ in range(count):
        chosen, rest = np.split(random.permutation(len(truths)), [N_SCRIBBLED])
        found.append((chosen, rest, [scribbled(truths[n], random) for n in chosen]))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", metavar="SETS", type=Path)
    parser.add_argument("--sets", nargs="+", default=["streets", "aerial"])
    parser.add_argument("--split", default="val")
    parser.add_argument("--draws", type=int, default=2)
    parser.add_argument("--only-default", action="store_true", help="leave out the other methods")
    arguments = parser.parse_args()
    sets = [read_set(arguments.root / name / arguments.split) for name in arguments.sets]
    rows = []
    for title, fit in list(METHODS.items())[: 1 if arguments.only_default else None]:
        scores, seconds = [], []
        for images, truths in sets:
            for chosen, rest, marks in draws(truths, arguments.draws):
                predict, start = fit([images[n] for n in chosen], marks), time.perf_counter()
                found = [predict(images[n]) for n in rest]
                seconds.append((time.perf_counter() - start) / len(rest))
                scores.append(mean_iou(found, [truths[n] for n in rest]))
        means = [*np.reshape(scores, (len(sets), -1)).mean(1), np.mean(scores)]
        rows.append([title, *(f"{x:.3f}" for x in means), f"{1e3 * np.mean(seconds):.0f}"])
    print(markdown(["mean IoU", *arguments.sets, "mean", "ms"], rows))


if __name__ == "__main__":
    main()
