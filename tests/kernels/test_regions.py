from collections import Counter

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from afgraph_torch.kernels.keys import SALT_BITS, scramble, unscrambled
from afgraph_torch.kernels.regions import block_tally, number_picks, renumber_by_appearance


@pytest.mark.parametrize("reach", [2, 300])
def test_picks_are_numbered_as_scipy_numbers_components(reach):
    random, own = np.random.default_rng(reach), np.arange(300)
    picks = (own + random.integers(1, reach, 300)).clip(max=299)  # one long chain, or bushes
    picks[[40, 150, 299]] = 40, 149, 299
    picks[149] = 150
    expected = connected_components(csr_array((own + 1, (own, picks)), (300, 300)), False)
    labels, count = number_picks(picks.astype(np.uint32))
    before = labels.copy()
    order = renumber_by_appearance(labels, np.arange(count), count)
    assert (count, labels.tolist()) == (expected[0], expected[1].tolist())
    assert np.array_equal(order[labels], before)


def test_a_key_gives_back_the_place_of_its_salt():
    places = [0, 1, 2**31 - 1, *np.random.default_rng(0).integers(2**31, size=50).tolist()]
    assert [unscrambled((7 << SALT_BITS) | scramble(each)) for each in places] == places


def test_blocks_are_tallied_as_pixel_by_pixel():
    labels = np.random.default_rng(0).integers(5, size=(11, 14))
    rows, columns = np.arange(11) // 4 * 30, np.arange(14) * 2 // 3
    expected = Counter(zip(labels.flat, (rows[:, None] + columns).flat, strict=True))
    found = block_tally(labels.ravel(), rows, columns).T.tolist()
    assert sorted(found) == sorted([*pair, count] for pair, count in expected.items())
