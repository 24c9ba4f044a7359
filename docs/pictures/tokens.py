"""Draws the picture of guides/tokens.md, from the names that the guide's code leaves."""

import matplotlib.pyplot as plt

means = af.paint_regions(af.pool_regions(images, segments), segments)
shown = {"image": images, "32 tokens": means, "coarse score": coarse, "refined": sharp}
figure, panels = plt.subplots(1, 4, figsize=(11, 2.2), layout="constrained")
for axes, (title, maps) in zip(panels, shown.items(), strict=False):
    axes.imshow(maps[0].detach().permute(1, 2, 0).clamp(0, 1), extent=(0, 3, 0, 2))
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig("tokens.jpg")
