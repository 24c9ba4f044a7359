import pytest
import torch


@pytest.fixture(params=["cpu", *(["cuda"] if torch.cuda.is_available() else [])])
def device(request):
    return torch.device(request.param)


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)


def pytest_configure(config):
    if hasattr(config, "workerinput"):  # xdist's processes share the cores
        torch.set_num_threads(1)


@pytest.fixture(scope="module")
def short_fits():
    """For tests whose objects are plain discs and squares, which a finder learns in few steps."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("afgraph_torch.regions.finder.fitting._STEPS", 100)
        yield
