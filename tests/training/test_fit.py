"""`afgraph fit`, from files to weights."""

import re

import numpy as np
import pytest
import torch
from skimage.segmentation import find_boundaries
from sklearn.metrics import roc_auc_score
from torch import nn
from torchvision import models

import afgraph_torch as af
from afgraph_torch.apps.cli import main
from afgraph_torch.models.contour.cues import pixel_cues
from afgraph_torch.models.contour.model import ContourModel
from afgraph_torch.training import examples, optimiser
from afgraph_torch.training.checkpoint import Checkpoint
from afgraph_torch.training.contour import losses as contour_losses
from afgraph_torch.training.objects import losses as objects_losses
from afgraph_torch.training.objects import recipe as objects_recipe

from ..datasets.test_layouts import plain, save
from ..samples import discs, photo, shapes, tensor

pytestmark = pytest.mark.slow


def test_fit_is_seeded_and_its_weights_load(tmp_path):
    plain(tmp_path)
    for name in "ab":
        assert main(["fit", str(tmp_path), "-o", f"{tmp_path}/{name}.npz", "--steps", "2"]) == 0
    one, other, shipped = map(
        np.load, (tmp_path / "a.npz", tmp_path / "b.npz", ContourModel.shipped_weights)
    )
    assert all(np.array_equal(one[name], other[name]) for name in shipped)
    refitted = af.AFGraph("contour", weights=tmp_path / "a.npz").adjacency.pairs.head.weight
    assert np.array_equal(refitted, one["pairs.head.weight"])
    assert not np.array_equal(refitted, shipped["pairs.head.weight"])
    assert ContourModel.shipped_weights.stat().st_size < 100_000
    with pytest.raises(ValueError, match="not a file from `afgraph fit`"):
        af.AFGraph("contour", weights=tmp_path / "images/1.png")


def test_a_fit_learns(tmp_path):
    plain(tmp_path)
    pixels, truth = shapes(96, 128, seed=5)
    scores = []
    for steps in ("1", "40"):
        assert main(["fit", str(tmp_path), "-o", f"{tmp_path}/a.npz", "--steps", steps]) == 0
        net = af.AFGraph("contour", weights=tmp_path / "a.npz").adjacency.edges
        logits = net(pixel_cues(tensor(pixels)[None]))[0].flatten()
        scores.append(roc_auc_score(find_boundaries(truth)[::2, ::2].ravel(), logits))
    assert scores[1] > max(0.95, scores[0] + 0.1)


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
    monkeypatch.setattr(optimiser, "_SAVE_EVERY", 1)
    command = ["fit", str(tmp_path), "--preset", "deep", "--steps", "2", "-o"]
    assert main([*command, f"{tmp_path}/unbroken.npz"]) == 0
    calls, real = [], contour_losses._boundary_loss

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(contour_losses, "_boundary_loss", interrupted)
    monkeypatch.setattr(examples, "_KEPT_BYTES", 0)  # nor does it matter what is kept in memory
    command.append(f"{tmp_path}/stopped.npz")
    assert main(command) == 130
    assert main([*command, "--seed", "1"]) == 2
    assert main(command) == 0
    assert len(calls) == 3
    assert "Resuming" in capsys.readouterr().out
    one, other = (np.load(tmp_path / name) for name in ("unbroken.npz", "stopped.npz"))
    assert all(np.array_equal(one[name], other[name]) for name in one)
    assert not list(tmp_path.glob("*.unfinished"))


def test_a_lab_adds_its_own_images_to_the_shipped_weights(tmp_path, monkeypatch, capsys):
    """Its objects differ from their ground only in grain, which the shipped weights pass over."""

    def image(seed):
        random, truth = np.random.default_rng(seed), discs(96, 96, 48, 16)[1]
        grain = random.normal(0, 14, truth.shape) * (truth == 0)
        return (128 + grain + random.normal(0, 11, (96, 1)) * (truth > 0)).astype(np.uint8), truth

    for seed in range(2):
        for kind, array in zip(("images", "masks"), image(seed), strict=True):
            save(tmp_path / f"own/{kind}/{seed}.png", array)
    save(tmp_path / "streets/images/1.png", shapes()[0])
    save(tmp_path / "streets/masks/1.png", shapes()[1])
    for module, name, value in (
        (objects_losses, "_CROP_SIDE", 96),
        (objects_losses, "_BATCH_SIZE", 2),
        (objects_recipe, "_SCENE_SIDE", 96),
        (objects_recipe, "_NETWORK_TUNING_SCALE", 0.9),
    ):
        monkeypatch.setattr(module, name, value)
    command = f"fit --preset objects --instances {tmp_path}/own -o {tmp_path}/a.npz"
    assert main([*command.split(), "--steps", "40"]) == 0
    printed = capsys.readouterr().out
    scores = re.findall(r"(before|after).*: overlap ([\d.]+).* on 2 training images", printed)
    evaluate = f"evaluate {tmp_path}/own --preset objects --objects background --max-k 1"
    for (when, score), flags in zip(scores, ([], ["--weights", f"{tmp_path}/a.npz"]), strict=True):
        assert main([*evaluate.split(), *flags]) == 0
        expected = re.search(r"overlap ([\d.]+)", capsys.readouterr().out)[1]
        assert float(score) == pytest.approx(float(expected), abs=1e-3), when
    pixels, truth = image(9)
    before, after = (
        af.metrics.evaluate_objects(af.segment(pixels, preset="objects", weights=each), truth)
        for each in (None, tmp_path / "a.npz")
    )
    assert after["overlap"] > max(before["overlap"] + 0.05, 0.7)
    assert (
        main([*command.split(), "--classes", f"{tmp_path}/streets", "--afresh", "--steps", "2"])
        == 0
    )
    assert af.segment(photo(), 3, preset="objects", weights=tmp_path / "a.npz").max() == 2
    assert main(["fit", "--classes", f"{tmp_path}/streets", "-o", f"{tmp_path}/b.npz"]) == 2


def test_a_checkpoint_with_the_titles_of_1_2_0_is_resumed(tmp_path):
    old = Checkpoint(tmp_path / "a", {})
    for title in ("outline network", "pair judge", "merge judge, again", "group judge"):
        old.save(title, (1, []))
    titles = [
        "outline network",
        "pair classifier",
        "merge classifier, again",
        "grouping classifier",
    ]
    assert list(Checkpoint(tmp_path / "a", {}).stages) == titles


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("data --afresh", "--afresh is for --preset objects"),
        ("data --preset objects --no-mirror", "--no-mirror is for --preset contour or deep"),
        ("", "nothing to fit on"),
    ],
)
def test_flags_that_the_recipe_does_not_take(flags, message, capsys):
    assert main(f"fit {flags} -o a.npz".split()) == 2
    assert message in capsys.readouterr().err
