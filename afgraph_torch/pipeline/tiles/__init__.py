"""Images of any size, for `objects`.

Only the network and the watershed see pixels, and both look only nearby. So they work on
overlapping tiles, and the cells of the tiles' cores are stitched into one graph. That is hundreds
of times smaller than the image, and is merged whole, so a segment may cross any number of tiles.
"""
