import doctest
import inspect
import re
from dataclasses import fields
from typing import get_args

import pytest
import torch

import afgraph_torch as af
from afgraph_torch.api.hints import Overrides
from afgraph_torch.presets import PRESETS, Options, PresetName

MADE_BY_THE_LIBRARY = (
    af.Embedding,
    af.Hierarchy,
    af.Superpixels,
    af.ConvergenceWarning,
    af.CocoAnnotation,
    af.FusionGraph,
    af.Georeference,
    af.Item,
    af.ItemSequence,
    af.LinkedLabels,
    af.Objects,
    af.Proposals,
    af.Record,
    af.RegionGraph,
    af.Run,
    af.RunContext,
)
MAIN = (
    af.segment,
    af.AFGraph,
    af.Embedding,
    af.Hierarchy,
    af.Superpixels,
    af.SegmentClasses,
    af.ObjectFinder,
    af.PixelClassifier,
    af.segment_files,
    af.Export,
    af.measure_regions,
    af.measure_tracks,
    af.region_polygons,
    af.coco_annotations,
    af.clean_labels,
    af.draw_overlay,
    af.read_labels,
    af.write_labels,
    af.read_georeference,
)


def public():
    modules = af, af.datasets, af.graphs, af.metrics, af.transforms
    named = [getattr(module, name) for module in modules for name in module.__all__]
    return [each for each in named if inspect.isfunction(each) or inspect.isclass(each)]


def methods(cls):
    for name, member in inspect.getmembers(cls, callable):
        if not inspect.isroutine(member):
            continue
        ours = (getattr(member, "__module__", None) or "").startswith("afgraph_torch")
        if ours and not name.startswith("_") and name != "extra_repr":
            yield member


PUBLIC = [each for each in public() if each.__module__.startswith("afgraph_torch")]
METHODS = [method for each in PUBLIC if inspect.isclass(each) for method in methods(each)]
CALLED = [each for each in (*PUBLIC, *METHODS) if each not in MADE_BY_THE_LIBRARY]
EXAMPLES = [test for each in PUBLIC for test in doctest.DocTestFinder().find(each) if test.examples]


@pytest.mark.parametrize("function", CALLED, ids=lambda each: each.__qualname__)
def test_arguments_and_result_are_documented(function):
    text, signature = function.__doc__, inspect.signature(function)
    names = [name for name in signature.parameters if name != "self"]
    assert [name for name in names if not re.search(rf"\b{name}[:`]", text)] == []
    if not inspect.isclass(function) and signature.return_annotation is not None:
        assert "Returns:" in text


@pytest.mark.slow
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_the_example_runs_on_its_own(example):
    example.globs = {}
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        assert doctest.DocTestRunner().run(example).failed == 0


def test_the_main_names_have_examples():
    assert {each.__name__ for each in MAIN} <= {example.name for example in EXAMPLES}


def test_an_editor_sees_every_option_and_preset():
    assert list(Overrides.__annotations__) == [field.name for field in fields(Options)]
    assert set(get_args(PresetName)) == set(PRESETS)
