import pytest
import torch

from .samples import tiny_dinov2


@pytest.fixture(params=["cpu", *(["cuda"] if torch.cuda.is_available() else [])])
def device(request):
    return torch.device(request.param)


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """Without a network, skip the tests that need DINOv2. Most use a tiny model of their own."""
    try:
        return (yield)
    except ValueError as error:
        if "dinov2-small is no folder, and could not be downloaded" in str(error):
            pytest.skip(str(error))
        raise


@pytest.fixture(scope="session")
def tiny_encoder(tmp_path_factory):
    """The folder of a DINOv2 with one narrow layer of random weights."""
    folder = tmp_path_factory.mktemp("encoder")
    tiny_dinov2(0).save_pretrained(folder)
    return folder


def pytest_configure(config):
    if hasattr(config, "workerinput"):  # xdist's processes share the cores
        torch.set_num_threads(1)


@pytest.fixture(scope="module")
def short_fits():
    """For tests whose objects are plain discs and squares, which a finder learns in few steps."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("afgraph_torch.regions.finder.fitting._STEPS", 100)
        yield
