"""Draws the picture of guides/scribbles.md, from the names that the guide's code leaves."""

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

figure, axes = plt.subplots(1, 4, figsize=(9, 4.5), layout="constrained")
panels = ("left", "strokes"), ("left", "mapped/labels"), ("right", ""), ("right", "mapped/labels")
for panel, (name, folder) in zip(axes, panels, strict=False):
    panel.imshow(Image.open(f"fields/{name}.png"))
    if folder:
        values = np.ma.masked_equal(Image.open(f"{folder}/{name}.png"), 0)
        panel.imshow(values, cmap="brg", alpha=1 if folder == "strokes" else 0.45)
    panel.set(title=f"{folder or 'fields'}/{name}.png", xticks=[], yticks=[])
figure.savefig("scribbles.jpg")
