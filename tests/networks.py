"""Small torch modules for case9, as researchers write them."""

import copy
import warnings

import numpy as np
import torch
from torch import nn
from torch.nn import functional

import rpf_opt as rpf

BUSES, FEATURES = 9, 2
WIDTH = BUSES * FEATURES
_ENDS = [[0, 3, 4, 2, 5, 6, 7, 7, 8], [3, 4, 5, 5, 6, 7, 1, 8, 3]]  # of case9's branches
SENDER, RECEIVER = torch.tensor(_ENDS[0] + _ENDS[1]), torch.tensor(_ENDS[1] + _ENDS[0])


def near_the_file(count=400, spread=0.03):
    case = rpf.load_case("case9")
    rows = case.controls * np.random.default_rng(0).uniform(1 - spread, 1 + spread, (count, 12))
    return rpf.generate_dataset(case, controls=rows)


def values_of(module, rows):
    """torch's own, in float64."""
    with torch.no_grad():
        return copy.deepcopy(module).double().eval()(torch.tensor(rows)).numpy()


def export(module, path, dynamo=False, dtype=torch.float64, batch=1, **options):
    with warnings.catch_warnings(action="ignore"):
        example = (torch.ones(batch, 12, dtype=dtype),)
        module = copy.deepcopy(module).to(dtype).eval()
        torch.onnx.export(module, example, path, dynamo=dynamo, verbose=False, **options)
    return path


class Step(nn.Module):
    """`formula(self, signal)`, with these layers as attributes."""

    def __init__(self, formula, **layers):
        super().__init__()
        self.formula = formula
        for name, layer in layers.items():
            setattr(self, name, layer)

    def forward(self, signal):
        return self.formula(self, signal)


class Corrected(nn.Module):
    """A linear fit and a small correction through `middle`, so that the tasks solve on it."""

    def __init__(self, data, middle, size=1e-4):
        super().__init__()
        x, y = torch.tensor(data.controls), torch.tensor(data.voltages)
        self.register_buffer("mean", x.mean(0))
        self.register_buffer("spread", x.std(0))
        self.register_buffer("level", y.mean(0))
        fit = torch.linalg.lstsq((x - self.mean) / self.spread, y - self.level)[0]
        self.register_buffer("fit", fit)
        self.body = nn.Sequential(nn.Linear(12, WIDTH), middle, nn.Linear(WIDTH, 18))
        self.size = size
        self.double().eval()

    def forward(self, controls):
        x = (controls - self.mean) / self.spread
        return self.level + x @ self.fit + self.size * self.body(x)


def _by_bus(signal):
    return signal.view(-1, BUSES, FEATURES)


def _messages(step, signal):
    ends = torch.cat([_by_bus(signal)[:, SENDER], _by_bus(signal)[:, RECEIVER]], -1)
    return step.message(ends).tanh()


def _summed(step, signal):
    received = torch.zeros_like(_by_bus(signal)).index_add(1, RECEIVER, _messages(step, signal))
    return signal + received.flatten(1)


def _averaged(step, signal):
    sent = _messages(step, signal)
    targets = RECEIVER.view(1, -1, 1).expand_as(sent)
    return _by_bus(signal).scatter_reduce(1, targets, sent, "mean", include_self=False).flatten(1)


def _convolved(step, signal):
    return torch.einsum("ij,bjf->bif", step.adjacency, step.own(_by_bus(signal))).flatten(1)


def _attended(step, signal):
    nodes = _by_bus(signal)
    scores = step.query(nodes) @ nodes.transpose(1, 2)
    is_apart = torch.ones(BUSES, BUSES, dtype=torch.bool).index_put(
        (SENDER, RECEIVER), torch.tensor(False)
    )
    return (scores.masked_fill(is_apart, -torch.inf).softmax(-1) @ nodes).flatten(1)


def _linear():
    return nn.Linear(WIDTH, WIDTH)


def _batch_norm():
    layer = nn.BatchNorm1d(WIDTH)
    layer.running_mean.normal_()
    layer.running_var.uniform_(0.5, 2)
    return layer


# Each makes a module from WIDTH values to WIDTH values.
STEPS = {
    "linear": _linear,
    "tanh": nn.Tanh,
    "sigmoid": nn.Sigmoid,
    "softplus": lambda: nn.Softplus(beta=0.5),
    "relu": nn.ReLU,
    "leaky relu": lambda: nn.LeakyReLU(0.2),
    "elu": nn.ELU,
    "clamp": lambda: Step(lambda _, x: x.clamp(-0.4, 0.7)),
    "where": lambda: Step(lambda _, x: torch.where(x > 0, x, 0.25 * x)),
    "gelu": nn.GELU,
    "gelu by tanh": lambda: nn.GELU("tanh"),
    "silu": nn.SiLU,
    "mish": nn.Mish,
    "sine": lambda: Step(lambda _, x: x.sin() + x.erf() * x.cos()),
    "gate": lambda: Step(lambda step, x: x * step.gate(x).sigmoid(), gate=_linear()),
    "layer norm": lambda: nn.LayerNorm(WIDTH),
    "group norm": lambda: nn.GroupNorm(2, WIDTH),
    "batch norm": _batch_norm,
    "skip": lambda: Step(lambda step, x: x + step.inner(x).tanh(), inner=_linear()),
    "relu skip": lambda: Step(lambda step, x: x + step.inner(x).relu(), inner=_linear()),
    "two heads": lambda: Step(lambda _, x: torch.cat([x[:, 5:].tanh(), x[:, :5].sigmoid()], 1)),
    "interleave": lambda: Step(lambda _, x: torch.stack(x.chunk(2, 1), -1).flatten(1).flip(1)),
    "pad": lambda: Step(lambda _, x: functional.pad(x[:, 1:-2], (2, 1), value=0.5)),
    "pool": lambda: Step(lambda _, x: x - x.amax(1, keepdim=True) + x.mean(1, keepdim=True)),
    "convolution": lambda: Step(
        lambda step, x: step.along(x.view(-1, 2, 9)).flatten(1), along=nn.Conv1d(2, 2, 3, padding=1)
    ),
    "summed messages": lambda: Step(_summed, message=nn.Linear(2 * FEATURES, FEATURES)),
    "mean messages": lambda: Step(_averaged, message=nn.Linear(2 * FEATURES, FEATURES)),
    "graph convolution": lambda: Step(
        _convolved,
        own=nn.Linear(FEATURES, FEATURES),
        adjacency=nn.Parameter(torch.rand(BUSES, BUSES) / 4),
    ),
    "attention": lambda: Step(_attended, query=nn.Linear(FEATURES, FEATURES)),
}


def module_of(data, *names, seed=0, size=1e-4):
    torch.manual_seed(seed)
    return Corrected(data, nn.Sequential(*(STEPS[name]() for name in names)), size)
