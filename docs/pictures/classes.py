"""Draws the picture of guides/classes.md, from the names that the guide's code leaves."""

import matplotlib.pyplot as plt

figure, panels = plt.subplots(4, 5, figsize=(10, 6.1), layout="constrained")
for number, (path, class_map) in enumerate(zip(paths, maps, strict=True)):
    top, bottom = panels[2 * (number % 2) :, number // 2][:2]
    top.imshow(plt.imread(path), "gray")
    bottom.imshow(class_map, "tab10", vmin=0, vmax=9, interpolation="nearest")
plt.setp(panels, xticks=[], yticks=[])
figure.savefig("classes.jpg")
