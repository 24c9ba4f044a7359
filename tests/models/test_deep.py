import sys

import pytest
import torch
from safetensors.torch import load_file, save_file

import afgraph_torch as af
from afgraph_torch.apps.cli import main
from afgraph_torch.models.backbones import backbone, efficientnet, pretrained
from afgraph_torch.models.deep.model import DeepModel

from ..datasets.test_layouts import plain
from ..samples import agreement, photo, shapes, tensor


def test_the_backbone_matches_an_independent_forward_pass():
    theirs = pytest.importorskip("efficientnet_lite_pytorch").EfficientNet.from_name(
        "efficientnet-lite0", image_size=None
    )
    theirs.load_state_dict(pretrained.pretrained_state(pretrained.find_weights()), strict=False)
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
    monkeypatch.setattr("afgraph_torch.api.model._KEPT_MODELS", {})
    monkeypatch.setitem(sys.modules, pretrained._PACKAGE, None)
    monkeypatch.setattr("huggingface_hub.try_to_load_from_cache", lambda *_: None)
    monkeypatch.setattr("huggingface_hub.hf_hub_download", None)


@pytest.mark.slow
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


@pytest.mark.slow
def test_weights_that_differ_by_rounding_give_the_same_labels(timm_folder, tmp_path, generator):
    state = load_file(timm_folder / "model.safetensors")
    noisy = {
        name: x * (1 + 1e-6 * torch.randn(x.shape, generator=generator))
        for name, x in state.items()
    }
    save_file(noisy, tmp_path / "model.safetensors")
    found = af.segment(photo(), preset="deep", backbone=tmp_path)
    assert agreement(found, af.segment(photo(), preset="deep")) > 0.999


def test_other_weights_are_refused(timm_folder, tmp_path):
    with pytest.raises(ValueError, match="has no weights"):
        af.AFGraph("deep", backbone=tmp_path)
    state = load_file(timm_folder / "model.safetensors")
    state["blocks.3.1.bn2.running_var"] *= 1.02
    torch.save(state, tmp_path / "pytorch_model.bin")
    with pytest.raises(ValueError, match="other weights"):
        af.AFGraph("deep", backbone=str(tmp_path))
    (tmp_path / "model.safetensors").write_text("damaged")
    with pytest.raises(ValueError, match="does not hold EfficientNet-Lite0"):
        af.AFGraph("deep", backbone=tmp_path)


def test_only_the_fitted_weights_ship_and_are_saved():
    assert DeepModel.shipped_weights.stat().st_size < 500_000
    assert sum(each.numel() for each in af.AFGraph("deep").state_dict().values()) < 150_000
    with pytest.raises(ValueError, match="for this preset"):
        af.AFGraph("contour", weights=DeepModel.shipped_weights)


def test_it_finds_the_parts_of_a_drawing():
    image, truth = shapes(160, 240, noise=0)
    assert agreement(af.segment(image, preset="deep"), truth) > 0.99
