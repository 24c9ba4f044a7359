"""Over-segmentation: the CPU kernels, and the cells that they hand to the device."""
