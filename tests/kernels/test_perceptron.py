import numpy as np
import pytest
import torch

from afgraph_torch.models.layers import Perceptron, randomise


@pytest.mark.parametrize(("rows", "inputs", "hidden"), [(0, 3, 16), (1, 38, 48), (103, 7, 20)])
@pytest.mark.parametrize("spread", [1, 100])
def test_it_computes_what_torch_does(rows, inputs, hidden, spread, generator):
    randomise(network := Perceptron(inputs, hidden).requires_grad_(False), generator)
    for layer in (*network.hidden, network.head):
        layer.bias.normal_(generator=generator)
    features = spread * torch.randn(rows, inputs, generator=generator)
    expected = network(features.double()).numpy()
    np.testing.assert_allclose(network.on_host()(features.numpy()), expected, atol=3e-6 * spread)
