"""Everything under `1.3.0/` was written by release 1.3.0, from drawn images."""

from pathlib import Path

import afgraph_torch as af
from afgraph_torch.io.annotation_files import read_annotation

from ..samples import finds_exactly, scattered

STORED = Path(__file__).with_name("1.3.0")


def test_a_finder():
    finder, (image, discs, _) = af.ObjectFinder.load(STORED / "finder.npz"), scattered(4)
    assert (finder.class_names, finder.held_out_f1) == (("disc",), 1)
    assert finds_exactly(finder(image), discs)


def test_a_mask_of_the_viewer():
    objects, classes, complete = read_annotation(STORED / "mask.png")
    assert (objects == scattered(0)[1]).all()
    assert (set(classes.values()), complete) == ({"disc"}, [[0, 0, 128, 64]])
