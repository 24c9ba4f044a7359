"""Draws the picture of guides/count.md, from the names that the guide's code leaves."""

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image
from skimage.color import label2rgb

image = np.array(Image.open("trays/coins.png"))
marked = np.pad(Image.open("examples/masks/corner.png"), [(0, 213), (0, 197)])
found = np.array(Image.open("counted/labels/coins.png"))
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3), layout="constrained")
for axes, labels, title in ((left, marked, "three examples"), (middle, found, "found")):
    axes.imshow(label2rgb(labels, image, alpha=0.4))
    axes.set(title=title, xticks=[], yticks=[])
left.add_patch(plt.Rectangle((1, 1), 186, 89, fill=False, color="white", linestyle="--"))
right.hist(diameters, 12)
right.set(title=f"{len(diameters)} coins", xlabel="diameter in mm")
figure.savefig("count.jpg")
