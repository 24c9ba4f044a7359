"""The merge classifiers learn: from random weights, on the shipped edge networks."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from sklearn.metrics import roc_auc_score

from afgraph_torch.datasets import LabelledFolder
from afgraph_torch.engine.devices import CPU
from afgraph_torch.engine.stream import Engine
from afgraph_torch.models.contour.merging import describe_merges
from afgraph_torch.models.layers import randomise
from afgraph_torch.models.objects.merge_costs import merge_features
from afgraph_torch.models.registry import MODELS
from afgraph_torch.presets import PRESETS
from afgraph_torch.training.checkpoint import Checkpoint
from afgraph_torch.training.objects import recipe as objects_recipe
from afgraph_torch.training.objects.scenes import Mixture
from afgraph_torch.training.recipe import FitRequest
from afgraph_torch.training.region_labels import boundary_targets
from afgraph_torch.training.registry import RECIPES
from afgraph_torch.training.trainer import Trainer

from ..datasets.test_layouts import save
from ..samples import shapes

pytestmark = pytest.mark.slow


def start(preset, folder):
    for seed in range(3):
        pixels, truth = shapes(90 + 9 * seed, 128, seed, noise=25)
        save(folder / f"images/{seed}.png", pixels)
        save(folder / f"masks/{seed}.png", truth)
    request = FitRequest(PRESETS[preset], [("complete", LabelledFolder(folder))], 120, afresh=True)
    recipe, model = RECIPES[preset](request), MODELS[preset].fitted(request.options)
    for classifier in model.classifiers:
        randomise(classifier, torch.Generator().manual_seed(1))
    return recipe, Trainer(model, recipe.options, Engine(CPU), Checkpoint(folder / "state", {}))


def auc(classifier, describe, held_out):
    """Of telling true boundaries from false ones."""
    targets = [
        boundary_targets(x.counts, x.regions.owners[:, None], x.regions.pairs) for x in held_out
    ]
    logits = np.concatenate([classifier.on_host()(describe(x.regions)) for x in held_out])
    return roc_auc_score(np.concatenate([each for each, _ in targets]) > 0.5, logits)


@pytest.mark.parametrize("preset", ["contour", "deep"])
def test_the_merge_classifier_of(preset, tmp_path):
    recipe, trainer = start(preset, tmp_path)
    model, starts = trainer.model, recipe.first_rounds(trainer)
    counts = [each for each, _ in recipe.pair_samples(trainer)]
    held_out = [SimpleNamespace(regions=starts.pop(), counts=counts.pop()) for _ in range(2)]
    del recipe.views[-2:]
    before = auc(model.merges, describe_merges, held_out)
    recipe.fit_merging(trainer, starts, counts)
    assert before < 0.9 < 0.97 < auc(model.merges, describe_merges, held_out)


def test_both_classifiers_of_objects(tmp_path, monkeypatch):
    monkeypatch.setattr(objects_recipe, "_SCENE_SIDE", 128)
    recipe, trainer = start("objects", tmp_path)
    model, scenes = trainer.model, recipe.scenes(trainer, Mixture(recipe.sets), 20)
    held_out = [SimpleNamespace(regions=x.start(), counts=x.label_counts) for x in scenes[16:]]
    before = [auc(each, merge_features, held_out) for each in (model.merges, model.groups)]
    recipe.fit_merging(trainer, scenes[:16])
    recipe.fit_grouping(trainer, scenes[:16])
    after = [auc(each, merge_features, held_out) for each in (model.merges, model.groups)]
    for old, new in zip(before, after, strict=True):
        assert 1 - new < min((1 - old) / 2, 0.05)
