import sys

import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file
from torch import nn
from torchvision import models

import afgraph_torch as af
from afgraph_torch.cli import main
from afgraph_torch.contour import backbone, efficientnet, pretrained
from afgraph_torch.contour.model import DEEP_WEIGHTS
from afgraph_torch.fitting import descent, examples, pixels

from ..pictures import agreement, photo, shapes, tensor
from ..runs.test_datasets import plain


def test_the_backbone_matches_an_independent_forward_pass():
    theirs = pytest.importorskip("efficientnet_lite_pytorch").EfficientNet.from_name(
        "efficientnet-lite0", image_size=None
    )
    theirs.load_state_dict(pretrained.pretrained_state(), strict=False)
    expected = []
    for number in efficientnet._TAPS:
        theirs._blocks[number].register_forward_hook(lambda _, __, maps: expected.append(maps))
    rgb = tensor(photo(size=(129, 97)))[None]  # odd at every stride, so that it too pads evenly
    theirs.eval().extract_features(2 * rgb - 1)
    torch.testing.assert_close(backbone._built_in(None)(rgb), expected, atol=2e-3, rtol=0)


@pytest.fixture(scope="module")
def timm_folder(tmp_path_factory):
    """The wheel's weights under the names that timm itself gives them, matched by their order."""
    theirs = pytest.importorskip("timm").create_model("tf_efficientnet_lite0").state_dict()
    ours = torch.load(pretrained._in_wheel(), weights_only=True)
    state = dict(zip(theirs, ours.values(), strict=True))
    assert [x.shape for x in state.values()] == [x.shape for x in theirs.values()]
    folder = tmp_path_factory.mktemp("timm")
    save_file({name: x.contiguous() for name, x in state.items()}, folder / "model.safetensors")
    return folder


@pytest.fixture
def without_wheel(monkeypatch):
    monkeypatch.setattr(backbone, "_built_in", backbone._built_in.__wrapped__)
    monkeypatch.setitem(sys.modules, pretrained._PACKAGE, None)
    monkeypatch.setattr("huggingface_hub.try_to_load_from_cache", lambda *_: None)
    monkeypatch.setattr("huggingface_hub.hf_hub_download", None)


def test_the_backbone_comes_from_a_folder_or_the_hub(timm_folder, request, monkeypatch, caplog):
    expected = af.segment(photo(), preset="objects")
    request.getfixturevalue("without_wheel")
    assert af.segment(photo(), preset="objects", backbone=timm_folder).equal(expected)
    with pytest.raises(ValueError, match=r'could not be downloaded.*--backbone.*".\[deep\]"'):
        af.AFGraph("deep")
    served = {("timm/tf_efficientnet_lite0.in1k", "model.safetensors"): timm_folder}
    monkeypatch.setattr("huggingface_hub.hf_hub_download", lambda *x: served[x] / x[1])
    caplog.clear()
    assert af.segment(photo(), preset="objects").equal(expected)
    assert "downloading the backbone" in caplog.text


def test_a_run_goes_on_whichever_folder_the_backbone_is_in(timm_folder, tmp_path, capsys):
    plain(tmp_path)
    command = ["segment", f"{tmp_path}/images", "-o", f"{tmp_path}/out", "--preset", "deep"]
    assert main([*command, "--backbone", str(timm_folder)]) == main(command) == 0
    assert "0 segmented, 2 already done" in capsys.readouterr().out


def test_other_weights_are_refused(timm_folder, tmp_path):
    with pytest.raises(ValueError, match="has no weights"):
        af.AFGraph("deep", backbone=tmp_path)
    state = load_file(timm_folder / "model.safetensors")
    state["blocks.3.1.bn2.running_var"][0] *= 1.001
    torch.save(state, tmp_path / "pytorch_model.bin")
    with pytest.raises(ValueError, match="other weights"):
        af.AFGraph("deep", backbone=str(tmp_path))
    (tmp_path / "model.safetensors").write_text("damaged")
    with pytest.raises(ValueError, match="does not hold EfficientNet-Lite0"):
        af.AFGraph("deep", backbone=tmp_path)


def test_only_the_fitted_weights_ship_and_are_saved():
    assert DEEP_WEIGHTS.stat().st_size < 500_000
    assert sum(each.numel() for each in af.AFGraph("deep").state_dict().values()) < 150_000
    with pytest.raises(ValueError, match="for this preset"):
        af.AFGraph("contour", weights=DEEP_WEIGHTS)


def test_it_finds_the_parts_of_a_drawing():
    image, truth = shapes(160, 240, noise=0)
    assert agreement(af.segment(image, preset="deep"), truth) > 0.99


class Patches(nn.Module):
    """One map at a stride of 14, as a vision transformer gives."""

    def forward(self, rgb):
        return [nn.functional.interpolate(rgb, [max(side // 14, 1) for side in rgb.shape[2:]])]


def resnet():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        net = models.resnet18()
    layers = models._utils.IntermediateLayerGetter(net, {"layer1": "a", "layer3": "b"})
    layers.register_forward_hook(lambda _, __, maps: list(maps.values()))
    return layers


@pytest.mark.parametrize("maker", ["Patches", "resnet"])
def test_a_backbone_of_ones_own_is_fitted_and_used(maker, tmp_path):
    plain(tmp_path)
    name, path = f"{__name__}:{maker}", tmp_path / "own.npz"
    flags = ["--preset", "deep", "--backbone", name, "--steps", "1"]
    assert main(["fit", str(tmp_path), "-o", str(path), *flags]) == 0
    by_name, by_module = (
        af.segment(photo(), 4, preset="deep", backbone=each, weights=path)
        for each in (name, globals()[maker]())
    )
    assert by_name.max() == 3
    assert by_name.equal(by_module)
    with pytest.raises(ValueError, match="its own weights"):
        af.AFGraph("deep", backbone=name)


def test_a_stopped_fit_ends_where_an_unbroken_one_does(tmp_path, monkeypatch, capsys):
    plain(tmp_path)
    monkeypatch.setattr(descent, "_SAVE_EVERY", 1)
    command = ["fit", str(tmp_path), "--preset", "deep", "--steps", "2", "-o"]
    assert main([*command, f"{tmp_path}/unbroken.npz"]) == 0
    calls, real = [], pixels._boundary_loss

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(pixels, "_boundary_loss", interrupted)
    monkeypatch.setattr(examples, "_KEPT_BYTES", 0)  # nor does it matter what is kept in memory
    command.append(f"{tmp_path}/stopped.npz")
    assert main(command) == 130
    assert main([*command, "--seed", "1"]) == 2
    assert main(command) == 0
    assert len(calls) == 3
    assert "Going on" in capsys.readouterr().out
    one, other = (np.load(tmp_path / name) for name in ("unbroken.npz", "stopped.npz"))
    assert all(np.array_equal(one[name], other[name]) for name in one)
    assert not list(tmp_path.glob("*.unfinished"))
