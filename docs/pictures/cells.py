"""Draws the picture of guides/cells.md, from the names that the guide's code leaves."""

import matplotlib.pyplot as plt
import tifffile

images, labels = tifffile.imread("nuclei.tif"), tifffile.imread("followed/labels/nuclei.tif")
figure, panels = plt.subplots(1, 4, figsize=(11, 2.2), layout="constrained")
for axes, frame in zip(panels, (0, 3, 7, 7), strict=False):
    axes.imshow(images[frame], cmap="gray")
    axes.set(title=f"frame {frame}", xticks=[], yticks=[])
    if axes is not panels[-1]:
        axes.imshow(labels[frame], "tab10", vmin=0, vmax=10, alpha=0.7 * (labels[frame] > 0))
for label, path in pd.read_csv("followed/regions.csv").query("label > 0").groupby("label"):
    panels[-1].plot(path["centroid-1"], path["centroid-0"], f"C{label}.-")
panels[-1].set_title("paths")
figure.savefig("cells.jpg")
