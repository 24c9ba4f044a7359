import pytest
import torch
from torch import nn
from torch.nn.functional import relu6

from afgraph_torch.models.backbones import host_blocks


@pytest.mark.parametrize("size", [(1, 1), (2, 7), (13, 1), (23, 18), (9, 250)])
@pytest.mark.parametrize(
    ("inputs", "wide", "outputs", "side", "stride"),
    [
        (32, 32, 16, 3, 1),
        (16, 96, 24, 3, 2),
        (24, 48, 24, 3, 1),
        (24, 48, 40, 5, 2),
        (40, 80, 40, 5, 1),
    ],
)
@torch.no_grad()
def test_the_kernel_gives_what_torchs_layers_give(size, inputs, wide, outputs, side, stride):
    torch.manual_seed(0)
    expand = nn.Conv2d(inputs, wide, 1) if wide > inputs else None
    depthwise = nn.Conv2d(wide, wide, side, stride, side // 2, groups=wide)
    project, maps = nn.Conv2d(wide, outputs, 1), 8 * torch.randn(2, inputs, *size)
    expected = project(relu6(depthwise(relu6(expand(maps)) if expand else maps)))
    expected += maps if (inputs, stride) == (outputs, 1) else 0
    block = host_blocks.HostBlock(expand, depthwise, project)
    torch.testing.assert_close(block(maps, map, 1), expected, atol=1e-4, rtol=0)
    assert torch.equal(block(maps, map, 1), block(maps, map, 8))
