import pytest
import torch

import afgraph_torch as af
from afgraph_torch.engine.devices import DeviceError, refuse_unreliable
from afgraph_torch.engine.stream import Engine


@pytest.mark.parametrize("version", ["2.9.1", "2.13.0+cpu"])
def test_apples_gpu_is_refused_before_torch_2_14(version, monkeypatch):
    monkeypatch.setattr(torch, "__version__", version)
    with pytest.raises(DeviceError, match="wrong labels.*2.14"):
        af.AFGraph(device="mps")
    with pytest.raises(DeviceError, match="wrong labels"):  # as when a model follows its input
        Engine(torch.device("mps", 0))
    monkeypatch.setattr(torch, "__version__", "2.14.0")
    refuse_unreliable("mps")
