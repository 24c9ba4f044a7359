"""Superpixels by region merging in Boruvka rounds (compare Wei et al. 2018).

In a round, every region picks its cheapest neighbour, and joins it if a rule allows. Pixels first
merge into fragments of a few pixels, and each scale is then grown from the fragments.

There are two back ends: `host_*` in numba, and `device_*` in batched torch. All arithmetic is in
integers, every tie is broken by a number that the border carries, and regions are always numbered
by their first pixel. So the two agree bit for bit, whatever else is in the batch.
"""
