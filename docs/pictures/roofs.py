"""Draws the picture of guides/roofs.md, from the names that the guide's code leaves."""

import matplotlib.pyplot as plt
import tifffile

image, labels = tifffile.imread("town.tif"), tifffile.imread("mapped/labels/town.tif")
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.1), layout="constrained")
for axes, title in ((left, "the area with examples"), (right, f"{len(roofs)} roofs")):
    axes.imshow(image)
    axes.set(title=title, xticks=[], yticks=[])
left.add_patch(plt.Rectangle((1, 1), 219, 139, fill=False, color="white", linestyle="--"))
right.contour(labels > 0, [0.5], colors="yellow")
figure.savefig("roofs.jpg")
