"""Cells, which every stage after over-segmentation reads: one picture's, and a batch of them."""
