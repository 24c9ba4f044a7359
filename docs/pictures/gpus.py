"""Draws the picture of guides/gpus.md, from the names that the guide's code leaves."""

import matplotlib.pyplot as plt

figure, panels = plt.subplots(2, 4, figsize=(10, 3.4), layout="constrained")
for (image, segments), (top, bottom) in zip(pairs, panels.T, strict=False):
    top.imshow(image)
    bottom.imshow(segments, "tab10", interpolation="nearest")
plt.setp(panels, xticks=[], yticks=[])
figure.savefig("gpus.jpg")
