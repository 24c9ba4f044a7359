"""`encoder=`: where a network comes from, what it may return, and what records it."""

import copy
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import afgraph_torch as af
from afgraph_torch.apps.cli import main
from afgraph_torch.features.encoder import Encoder
from afgraph_torch.images import tiles

from ..runs.helpers import save
from ..samples import agreement, finds_exactly, photo, scattered, shapes, tensor, tiny_dinov2


class Tokens(nn.Module):
    """The mean colour of each patch of 8 x 8 pixels, after a class token and four registers."""

    def __init__(self, wrap=lambda tokens: tokens):
        super().__init__()
        self.wrap = wrap

    def forward(self, rgb):
        tokens = nn.functional.avg_pool2d(rgb, 8).flatten(2).mT
        return self.wrap(torch.cat([tokens.new_full((len(rgb), 5, 3), 9), tokens], 1))


@pytest.mark.parametrize(
    "wrap",
    [
        lambda x: x,
        lambda x: [x[:, :1], x],
        lambda x: (x, x.mean(1)),
        lambda x: {"x_norm_patchtokens": x[:, 5:], "other": x[:, :2]},
    ],
)
def test_tokens_are_laid_out_as_their_patches(wrap):
    image = tensor(photo(size=(75, 40)))
    (found,) = Encoder(Tokens(wrap))([image])
    torch.testing.assert_close(found, nn.functional.avg_pool2d(image, 8))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "grid"),
    [
        ("test_vit", {"dynamic_img_size": False}, (10, 10)),  # which takes one size only
        ("test_vit", {"dynamic_img_size": True}, (12, 18)),
        ("test_resnet", {}, (6, 9)),
        ("test_resnet", {"features_only": True, "out_indices": [1, 2]}, (24, 36)),
    ],
)
def test_a_timm_model_gets_its_own_size_and_normalisation(name, options, grid):
    model = pytest.importorskip("timm").create_model(name, **options).eval()
    first = next(x for x in model.modules() if isinstance(x, nn.Conv2d))
    seen = []
    first.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0][0, :, 0, 0]))
    (maps,) = Encoder(model)([torch.ones(3, 24, 36)])
    mean, deviation = (torch.tensor(model.pretrained_cfg[x]) for x in ("mean", "std"))
    torch.testing.assert_close(seen[0], (1 - mean) / deviation)
    assert maps.shape[1:] == grid


@pytest.mark.slow
def test_a_folder_gives_what_transformers_gives(tiny_encoder, tmp_path, capfd):
    shutil.copytree(tiny_encoder, folder := tmp_path / "copy")
    (folder / "preprocessor_config.json").write_text(
        json.dumps({"image_mean": [0.5] * 3, "image_std": [0.25] * 3})
    )
    image = tensor(photo(size=(448, 350)))  # of exactly 800 patches
    expected = tiny_dinov2(0)((image[None] - 0.5) / 0.25).last_hidden_state[0, 1:]
    capfd.readouterr()
    state = torch.get_rng_state()
    (found,) = Encoder(folder)([image])
    torch.testing.assert_close(found.flatten(1).T, expected)
    assert capfd.readouterr() == ("", "")
    assert torch.get_rng_state().equal(state)


@pytest.mark.parametrize(
    ("encoder", "message"),
    [
        (3, "encoder must be"),
        ("./nowhere", "no folder with a config.json"),
        (lambda x: x.mean((2, 3)), r"got shape \(1, 3\).*head"),
        (lambda x: x.new_ones(1, 500, 4), "fit no grid"),
        (lambda x: x * torch.nan, "returned NaN"),
    ],
)
def test_a_bad_encoder_is_named(encoder, message):
    with pytest.raises(ValueError, match=message):
        af.segment(photo(size=(40, 30)), preset="semantic", encoder=encoder)


def test_a_folder_that_lacks_weights_is_refused(tiny_encoder, tmp_path):
    shutil.copytree(tiny_encoder, folder := tmp_path / "copy")
    config = json.loads((folder / "config.json").read_text())
    deeper = {
        "num_hidden_layers": 2,
        "stage_names": None,
        "out_features": None,
        "out_indices": None,
    }
    (folder / "config.json").write_text(json.dumps(config | deeper))
    with pytest.raises(ValueError, match="lacks .* weights"):
        Encoder(folder).load()
    (folder / "model.safetensors").write_text("damaged")
    with pytest.raises(ValueError, match="cannot be read"):
        Encoder(folder).load()


@pytest.fixture
def offline(monkeypatch):
    calls = []

    def fail(name, local_files_only, **_):
        calls.append(local_files_only)
        raise OSError("no route to the host")

    monkeypatch.setattr("transformers.AutoModel.from_pretrained", fail)
    return calls


def test_without_a_network_the_error_says_how_to_give_a_folder(offline, caplog):
    model = af.AFGraph("semantic", encoder="someone/model")
    with pytest.raises(ValueError, match="hf download someone/model --local-dir.*--encoder"):
        list(model.stream([photo()] * 3, errors="yield"))
    assert offline == [True, False]
    assert "downloading the encoder someone/model" in caplog.text


def test_features_and_superpixels_need_no_download(offline, monkeypatch):
    monkeypatch.setattr(tiles, "CORE", 32)
    monkeypatch.setattr(tiles, "MARGIN", 0)
    image, truth = shapes()
    features = nn.functional.one_hot(torch.as_tensor(truth)).permute(2, 0, 1)[:, ::2, ::2]
    model = af.AFGraph("semantic", encoder="someone/model")
    found = model(image, features=features, superpixels=model.oversegment(image))
    assert agreement(found, truth) > 0.98
    af.segment(image, preset="objects", encoder="someone/model", features=features)
    assert offline == []


def test_gradients_reach_a_users_module_which_is_part_of_the_model():
    module = nn.Conv2d(3, 6, 4, stride=4)
    model = af.AFGraph("semantic", encoder=module)
    model.embed(photo(size=(48, 36))).soft(3)[0].square().mean().backward()
    assert module.weight.grad.abs().sum() > 0
    assert {id(x) for x in module.parameters()} < {id(x) for x in model.parameters()}
    twin = copy.deepcopy(model)
    assert twin.options.encoder is twin.encoder.module is not module


def test_a_pretrained_model_stays_out_of_stored_ones(tiny_encoder):
    model, image = af.AFGraph("semantic", encoder=tiny_encoder), photo(size=(40, 30))
    expected = model(image, 3)
    assert [name for name in model.state_dict() if "encoder" in name] == []
    assert pickle.loads(stored := pickle.dumps(model))(image, 3).equal(expected)
    assert len(stored) < 10_000


def test_masked_pixels_do_not_reach_the_encoder(tiny_encoder):
    image, mask = photo(size=(60, 40)), np.ones((40, 60), bool)
    mask[10:20, 20:35] = mask[:, 50:] = False
    model = af.AFGraph("semantic", encoder=tiny_encoder)
    one, other = (model.embed(x, mask=mask) for x in (image, image * mask[..., None]))
    assert one.eigenvalues.equal(other.eigenvalues)


@pytest.mark.slow
def test_tiles_give_the_features_of_the_whole_image(monkeypatch):
    """The encoder here sees only its own patch, so the tiles must line up exactly."""
    from afgraph_torch.pipeline import algorithm

    def patches(rgb):
        return nn.functional.avg_pool2d(rgb, 8) + 0.1

    batches, build = [], algorithm.build_batch
    monkeypatch.setattr(
        algorithm, "build_batch", lambda *x: batches.append(build(*x)) or batches[-1]
    )
    image = photo(size=(256, 192))
    model = af.AFGraph("objects", encoder=patches)
    superpixels, labels = model.oversegment(image), model(image, 5)
    model.embed(image, superpixels)
    expected = model.encoder.segment_means([tensor(image)], [labels], [5])
    monkeypatch.setattr(tiles, "CORE", 96)
    monkeypatch.setattr(tiles, "MARGIN", 16)
    model.embed(image, superpixels)
    assert batches[-1].statistics is not None
    assert (batches[-1].encoded - batches[-2].encoded).abs().mean() < 1e-3
    found = model.encoder.segment_means([tensor(image)], [labels], [5])
    torch.testing.assert_close(found, expected, atol=2e-3, rtol=0)


@pytest.fixture
def encoders(tiny_encoder, tmp_path, monkeypatch):
    """`moved` holds the same weights as `tiny_encoder`, and `other` does not."""
    monkeypatch.chdir(tmp_path)
    shutil.copytree(tiny_encoder, "moved")
    tiny_dinov2(1).save_pretrained("other")


@pytest.mark.slow
def test_a_run_records_its_encoder_and_refuses_another(tiny_encoder, encoders, capsys):
    save("in/a.png", shapes()[0])
    command = "segment in -o out --classes 2 --device cpu --encoder"
    assert main([*command.split(), str(tiny_encoder)]) == 0
    assert str(tiny_encoder) in Path("out/run.json").read_text()
    assert main([*command.split(), "moved"]) == 0
    assert "0 segmented, 1 already done" in capsys.readouterr().out
    assert main([*command.split(), "other"]) != 0
    assert "was made with encoder=" in capsys.readouterr().err
    stored = af.SegmentClasses.load("out/classes.npz")
    assert np.array_equal(stored("in/a.png"), af.read_labels("out/classes/a.png"))


def test_classes_record_their_encoder_and_refuse_another(tiny_encoder, encoders, monkeypatch):
    image = shapes()[0]
    classes = af.SegmentClasses(3, encoder="moved").fit(image)
    classes.save(path := Path("classes.npz").resolve())
    assert af.SegmentClasses.load(path, encoder=tiny_encoder)(image).equal(classes(image))
    for other in ("other", None):
        with pytest.raises(ValueError, match="fitted on encoder .*moved"):
            af.SegmentClasses.load(path, encoder=other)(image)
    monkeypatch.chdir("other")
    assert af.SegmentClasses.load(path)(image).equal(classes(image))


@pytest.mark.slow
def test_a_finder_records_its_encoder_and_refuses_another(tiny_encoder, encoders, short_fits):
    (image, discs, _), (other_image, expected, _) = scattered(0), scattered(1)
    save("examples/images/a.png", image)
    save("examples/masks/a.png", discs.astype(np.uint8))
    save("in/b.png", other_image)
    command = "segment in --device cpu --examples"
    assert main(f"{command} examples -o out --encoder moved".split()) == 0
    labels = af.ObjectFinder.load("out/finder.npz", encoder=tiny_encoder)("in/b.png")
    assert finds_exactly(labels, expected)
    assert main(f"{command} out/finder.npz -o again".split()) == 0
    assert np.array_equal(af.read_labels("again/labels/b.png"), labels)
    for other in ("other", None):
        with pytest.raises(ValueError, match="fitted with encoder .*moved"):
            af.ObjectFinder.load("out/finder.npz", encoder=other)
