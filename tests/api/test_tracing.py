"""`torch.compile`, `torch.export` and `torch.func`: what works, and what says that it cannot."""

import pytest
import torch
from torch import nn
from torch.func import functional_call, grad, jacrev, jvp, vmap

import afgraph_torch as af

from ..samples import photo, tensor

IMAGE = tensor(photo(size=(36, 24)))
RANDOM = torch.Generator().manual_seed(0)
SCORES = torch.rand(3, 4, 6, generator=RANDOM).softmax(0)
HARD = torch.randint(-1, 4, (2, 12, 18), generator=RANDOM)  # and segment 4 is empty
LABELS = {
    "hard": HARD,
    "one channel of floats": HARD[:, None].float(),
    "soft": torch.rand(2, 5, 12, 18, generator=RANDOM).softmax(1),
}


class Smooth(nn.Module):
    def __init__(self, count=5):
        super().__init__()
        self.count = count

    def forward(self, features, labels):
        return af.paint_regions(af.pool_regions(features, labels, self.count), labels)


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


@pytest.mark.slow
@pytest.mark.parametrize("size", [(12, 18), (4, 5)], ids=str)
@pytest.mark.parametrize("kind", LABELS)
def test_pooling_compiles_exports_and_transforms(kind, size, generator):
    features, labels = (
        torch.rand(2, 3, *size, generator=generator, requires_grad=True),
        LABELS[kind],
    )
    expected = Smooth()(features, labels)
    (slopes,) = torch.autograd.grad(expected.square().sum(), features)
    compiled = torch.compile(Smooth(), fullgraph=True, backend="aot_eager")(features, labels)
    torch.testing.assert_close(compiled, expected)
    torch.testing.assert_close(torch.autograd.grad(compiled.square().sum(), features)[0], slopes)
    exported = torch.export.export(Smooth(), (features, labels)).module()
    torch.testing.assert_close(exported(features.flip(0), labels.flip(0)), expected.flip(0))
    by_image = vmap(grad(lambda x, y: Smooth()(x, y).square().sum()))(features, labels)
    torch.testing.assert_close(by_image, slopes)


@pytest.mark.slow
def test_pooling_compiles_with_inductor():
    features = torch.rand(2, 3, 4, 5)
    found = torch.compile(Smooth(), fullgraph=True)(features, HARD)
    torch.testing.assert_close(found, Smooth()(features, HARD))


@pytest.mark.slow
def test_what_cannot_be_traced_says_so():
    class Refine(nn.Module):
        def forward(self, scores):
            return embedding.refine(scores)

    embedding, features = af.AFGraph("parallel").embed(IMAGE), torch.rand(2, 3, 4, 5)
    for module, inputs, message in [
        (Smooth(None), (features, HARD), "needs n_segments"),
        (Refine(), (SCORES,), "refine cannot be traced"),
        (af.AFGraph(), (IMAGE,), "cannot be traced"),
    ]:
        with pytest.raises(NotImplementedError, match=message):
            torch.export.export(module, inputs)
        with pytest.raises(RuntimeError, match=message):
            torch.compile(module, fullgraph=True, backend="eager")(*inputs)
        torch.testing.assert_close(torch.compile(module, backend="eager")(*inputs), module(*inputs))
    with pytest.raises(RuntimeError, match="not below the number of segments"):
        torch.compile(Smooth(3), fullgraph=True, backend="eager")(features, HARD)


def by_autograd(function, tensor):
    tensor = tensor.clone().requires_grad_()
    return torch.autograd.grad(function(tensor), tensor)[0]


@pytest.mark.parametrize("preset", ["parallel", "deep"])
def test_func_grad_through_a_cached_graph(preset):
    batch = af.Embedding.stack([af.AFGraph(preset).embed(IMAGE)] * 2)
    for loss in (lambda x: batch.refine(x).square().sum(), lambda x: batch.cut_loss(x).sum()):
        scores = torch.stack([SCORES, SCORES.flip(0)])
        torch.testing.assert_close(grad(loss)(scores), by_autograd(loss, scores))


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["paper", "parallel", "deep"])
def test_func_grad_through_the_building_of_the_graph(preset):
    model = af.AFGraph(preset)

    def loss(image):
        embedding = model.embed(image, features=(2 * image).sin())
        means = af.pool_regions(image, embedding.soft(3, 1.0))
        painted = af.paint_regions(means, embedding.cut(3))
        sharp = af.Embedding.stack([embedding[0]] * 2).refine([SCORES * image.mean()] * 2)
        rest = embedding.cut_loss(SCORES) + embedding.eigenvalues.sum()
        return (painted - image).square().mean() + sharp.square().mean() + rest

    torch.testing.assert_close(grad(loss)(IMAGE), by_autograd(loss, IMAGE), atol=1e-5, rtol=1e-3)


def test_func_grad_reaches_parameters():
    class Network(nn.Module):
        def __init__(self):
            super().__init__()
            self.graph = af.AFGraph("semantic", encoder=nn.Conv2d(3, 6, 4, 4), learnable=True)

        def forward(self, image):
            return self.graph.embed(image).soft(3, 1.0)[0].square().mean()

    network = Network()
    state = {name: each.detach() for name, each in network.named_parameters()}
    found = grad(lambda x: functional_call(network, x, IMAGE))(state)
    network(IMAGE).backward()
    torch.testing.assert_close(found, {name: x.grad for name, x in network.named_parameters()})


def test_other_transforms_say_that_they_cannot():
    embedding = af.AFGraph("parallel").embed(IMAGE)
    for call, message in [
        (lambda: vmap(embedding.refine)(SCORES[None]), "pass a batch"),
        (lambda: jacrev(lambda x: embedding.refine(x).mean((1, 2)))(SCORES), "jacrev"),
        (lambda: jvp(embedding.refine, (SCORES,), (SCORES,)), "forward-mode"),
        (lambda: grad(lambda x: grad(embedding.cut_loss)(x).sum())(SCORES), "second derivatives"),
    ]:
        with pytest.raises(NotImplementedError, match=message):
            call()
