"""The names of the measurements. Importing this module imports nothing else."""

DEFAULT_PROPERTIES = (
    "label", "area", "equivalent_diameter_area", "axis_major_length", "axis_minor_length",
    "centroid", "bbox", "intensity_mean", "touches_border",
)  # fmt: skip
FURTHER_PROPERTIES = (
    "perimeter", "eccentricity", "solidity", "feret_diameter_max", "intensity_std",
)  # fmt: skip
