"""Small seeded images, and ways to compare label maps."""

import numpy as np
import torch
from PIL import Image
from skimage import data
from sklearn.metrics import adjusted_rand_score

COLOURS = np.array([[200, 40, 40], [40, 160, 60], [50, 70, 200], [220, 210, 80]])


def shapes(height=48, width=64, seed=0, noise=4):
    """An `(H, W, 3)` uint8 image of four noisy regions, and its true labels."""
    y, x = np.mgrid[:height, :width]
    truth = (x > 0.55 * width).astype(int)
    truth[y > 0.7 * height] = 2
    truth[np.hypot(y - 0.35 * height, x - 0.3 * width) < 0.2 * min(height, width)] = 3
    pixels = COLOURS[truth] + np.random.default_rng(seed).normal(0, noise, (height, width, 3))
    return pixels.clip(0, 255).astype(np.uint8), truth


def photo(name="coffee", size=(120, 80)):
    return np.array(Image.fromarray(getattr(data, name)()).resize(size))


def tensor(pixels, dtype=torch.float32):
    return torch.tensor(pixels).permute(2, 0, 1).to(dtype) / 255


def agreement(one, other):
    """The adjusted Rand index: 1 for the same partition, 0 for unrelated ones."""
    return adjusted_rand_score(*(torch.as_tensor(x).cpu().flatten() for x in (one, other)))


def blocks(height, width, *sides):
    """`(S, H, W)` superpixels that are squares of the given sides."""
    y, x = np.mgrid[:height, :width]
    return np.stack([y // side * width + x // side for side in sides])


def discs(height, width, step=40, radius=9, noise=4):
    """Bright discs on a dim, noisy ground, and their labels."""
    y, x = np.mgrid[:height, :width]
    inside = np.hypot(y % step - step / 2, x % step - step / 2) < radius
    grain = np.random.default_rng(0).normal(0, noise, inside.shape)
    truth = inside * (1 + y // step * (width // step + 1) + x // step)
    return (30 + 170 * inside + grain).clip(0, 255).astype(np.uint8), truth


def scattered(seed=0, size=(96, 128), count=6):
    """Bright discs and dark squares on grey: an `(H, W)` uint8 image, and a mask of each kind."""
    random, (y, x) = np.random.default_rng(seed), np.indices(size)
    places = [(top, left) for top in range(16, size[0], 32) for left in range(16, size[1], 32)]
    image, discs, squares = np.full(size, 120.0), *np.zeros((2, *size), np.int64)
    for number, place in enumerate(random.permutation(places)[:count]):
        (row, column), radius = place + random.integers(-3, 4, 2), random.integers(7, 11)
        if number % 3 == 2:
            inside = np.maximum(abs(y - row), abs(x - column)) < radius
            image[inside], squares[inside] = 30, number + 1
        else:
            inside = np.hypot(y - row, x - column) < radius
            image[inside], discs[inside] = 220, number + 1
    return (image + random.normal(0, 3, size)).clip(0, 255).astype(np.uint8), discs, squares


def terrain(seed=0, size=(96, 128)):
    """A colour image with wavy bands of the classes 1, 2 and 5, and its class map."""
    random, (rows, columns) = np.random.default_rng(seed), np.indices(size)
    place = columns + 8 * np.sin(rows / 15 + seed)
    kinds = random.permutation(3)[(place // 45 % 3).astype(int)]
    colours = np.array([[40, 70, 160], [70, 150, 60], [190, 170, 120]])
    image = colours[kinds] + random.normal(0, 6, (*size, 3))
    return image.clip(0, 255).astype(np.uint8), np.array([1, 2, 5], np.uint8)[kinds]


def strokes(truth):
    """Two short strokes in each of the first three bands of `terrain`."""
    marks = np.zeros_like(truth)
    for rows in (np.s_[10:35], np.s_[55:80]):
        marks[rows, 22:128:45] = truth[rows, 22:128:45]
    return marks


def matched(labels, truth):
    """For each true object, the label that has an IoU of over 0.7 with it, or 0."""
    labels, found = np.asarray(torch.as_tensor(labels).cpu()), []
    for value in np.unique(truth[truth > 0]):
        label = np.bincount(labels[truth == value].clip(0)).argmax()
        ours, theirs = labels == label, truth == value
        found.append(int(label) * ((ours & theirs).sum() > 0.7 * (ours | theirs).sum()))
    return found


def finds_exactly(labels, truth):
    found = matched(labels, truth)
    return sorted(found) == list(range(1, int(labels.max()) + 1))


def tiny_dinov2(seed):
    """With random weights, its tokens follow the colour of their patch."""
    from transformers import Dinov2Config, Dinov2Model

    sizes = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "mlp_ratio": 1}
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        return Dinov2Model(Dinov2Config(**sizes, patch_size=14, image_size=56)).eval()
