"""`compile_step`. Most tests trace one graph but run it by torch's own operators, in seconds instead of minutes."""

import copy
import pickle
from functools import partial

import pytest
import torch

import torchbss
from torchbss.benchmark.timing import operators_a_step

LAYERS = {
    "Separator": partial(torchbss.Separator, 3, 2, 500),
    "KalmanNPCA": partial(torchbss.KalmanNPCA, 3, 2),
}


@pytest.fixture(autouse=True)
def fresh_compiler():
    """Graphs that another test left would count towards the limit on compilations of the step."""
    torch.compiler.reset()
    yield
    torch.compiler.reset()


@pytest.mark.parametrize("name", LAYERS)
def test_one_graph_serves_a_whole_stream_and_copies_nothing_from_the_host(name):
    graphs, runs = [], []

    def backend(graph, inputs):
        graphs.append(graph)
        return lambda *arguments: runs.append(None) or graph(*arguments)

    layer = LAYERS[name](backend="torch").requires_grad_(False)
    x = torch.randn(2, 3, 70, generator=torch.Generator().manual_seed(0))
    expected = layer(x)
    layer.compile_step(backend=backend)
    y = torch.cat([*map(layer.stream, x.split(19, -1)), layer.flush()], -1)
    torch.testing.assert_close(y, expected, rtol=0, atol=1e-3 * expected.abs().max())
    assert len(graphs) == 1
    assert len(runs) > 8
    assert torch.tensor not in [node.target for node in graphs[0].graph.nodes]


@pytest.mark.inductor
@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize("name", LAYERS)
def test_the_default_compiler_changes_neither_output_nor_gradient(name, gradients):
    layer, results = LAYERS[name](backend="torch").double().requires_grad_(False), []
    x = torch.randn(2, 3, 70, dtype=torch.float64, generator=torch.Generator().manual_seed(0), requires_grad=gradients)
    for each in layer, copy.deepcopy(layer).compile_step():
        y = each(x)
        results.append((y, *(torch.autograd.grad(y.square().sum(), x) if gradients else ())))
    torch.testing.assert_close(*results, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("build", [torchbss.KalmanNPCA, torchbss.StateSpaceDeconvolution])
def test_gradients_and_copies_of_a_compiled_layer(build):
    plain = build(2, 2).double()
    compiled = copy.deepcopy(plain).compile_step(2, backend="eager")
    x = torch.randn(2, 9, dtype=torch.float64, generator=torch.Generator().manual_seed(0), requires_grad=True)
    expected = torch.autograd.grad(plain(x).square().sum(), x)
    for layer in compiled, pickle.loads(pickle.dumps(compiled)):
        torch.testing.assert_close(torch.autograd.grad(layer(x).square().sum(), x), expected)


@pytest.mark.parametrize(("source_model", "most"), [("blind", 285), ("learned", 380)])
def test_a_frame_takes_few_operators(source_model, most):
    layer = torchbss.Separator(4, 2, 2000, source_model=source_model, backend="torch")
    x = torch.randn(4, 12 * 32, generator=torch.Generator().manual_seed(0))
    layer.stream(x)
    assert 50 < operators_a_step(layer, x, 32) <= most
