"""Label maps as polygons, and as COCO's annotations."""
