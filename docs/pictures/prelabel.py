"""Draws the picture of guides/prelabel.md, from the names that the guide's code leaves."""

import matplotlib.pyplot as plt

figure, panels = plt.subplots(2, 3, figsize=(9, 4.4), layout="constrained")
for axes, mask in zip(panels.flat, best, strict=False):
    axes.imshow(data.coffee() / 255 * (0.25 + 0.75 * coco.annToMask(mask))[..., None])
    axes.set(title=f"score {mask['score']:.2f}", xticks=[], yticks=[])
figure.savefig("prelabel.jpg")
