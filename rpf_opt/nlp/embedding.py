"""A block that stands for a neural network, which the in-process IPOPT takes as matrices.

Its scalar components take long to build, so they are built when something first looks at them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyomo.environ as pyo

from rpf_opt.nlp.components import read, same_objects
from rpf_opt.nlp.pyomo_private import DeferredBlock, leaving_networks_unbuilt

_COMPONENTS = ("omlt", "feed", "predict")  # what `NetworkBlock.build` adds to the block
SHARP_KINK = 1e-9  # the width over which a ReLU is rounded between solves, in its input's unit


class Layers(Protocol):
    """A feed-forward network. Signal 0 is its input, and signal `k + 1` the output of layer `k`."""

    @property
    def connections(self) -> list[dict[int, Any]]:
        """For each layer, its matrix on each signal that it reads."""

    @property
    def biases(self) -> list[np.ndarray]: ...

    @property
    def kinds(self) -> tuple[str, ...]:
        """The activation of each layer but the last."""

    def activations(self, inputs: np.ndarray, /) -> list[tuple[np.ndarray, np.ndarray]]: ...

    def __call__(self, inputs: np.ndarray, /) -> np.ndarray: ...


class NetworkPass(Protocol):
    """A network at a row of values for some of its inputs. Each array has that one row."""

    outputs: np.ndarray

    def jacobian(self) -> np.ndarray: ...

    def hessian(self, multipliers: np.ndarray) -> np.ndarray:
        """That of `multipliers . outputs`. Call `jacobian` first."""


# From the values of all inputs and the positions of some, to the network as a function of those.
AsFunction = Callable[[np.ndarray, np.ndarray], Callable[[np.ndarray], NetworkPass]]


class InnerVariables(NamedTuple):
    """Some of OMLT's variables, and what they hold of a signal.

    The `stage` is "before" or "after" its activation, or the "difference" that this makes.
    """

    variables: list[Any]
    signal: int
    stage: str


def inner_values(network: Layers, groups: Sequence[InnerVariables], inputs: Any) -> list[float]:
    """What those variables hold at these inputs, group by group."""
    if not groups:
        return []
    inputs = np.nan_to_num(np.asarray(inputs, dtype=float))
    stages = [
        {"before": before, "after": after, "difference": after - before}
        for before, after in [(inputs, inputs), *network.activations(inputs)]
    ]
    return np.concatenate([stages[group.signal][group.stage] for group in groups]).tolist()


@dataclass(eq=False)
class UnbuiltLink:
    """Stands for the constraint on an output, and carries its dual."""

    name: str


@dataclass(eq=False)
class Embedding:
    """Says that a block, while nobody edits it, means `outputs == network(inputs)`."""

    network: Layers
    inputs: list[Any]
    outputs: list[Any]
    links: list[Any]  # the constraint on each output
    as_function: AsFunction
    kink_width: Any = None  # with ReLUs, the mutable Param by which their matrices round them
    # The rest describes the OMLT block as it was built, and is empty until then.
    groups: list[InnerVariables] = field(default_factory=list)
    inner: list[Any] = field(default_factory=list)  # the variables of all groups
    bounds: list[Any] = field(default_factory=list)
    contents: list[Any] = field(default_factory=list)
    complementarity_bounds: list[Any] = field(default_factory=list)  # a Param for each ReLU layer

    def forward_pass(self) -> None:
        """Give OMLT's variables, which start at 0, their values at the present inputs."""
        for variable, value in zip(self.inner, self.inner_values(read(self.inputs)), strict=True):
            if not variable.fixed:
                variable.set_value(value, True)

    def inner_values(self, inputs: Any) -> list[float]:
        return inner_values(self.network, self.groups, inputs)

    def round_kinks(self, width: float) -> None:
        """A rounded ReLU `z` of `x` is the curve `z * (z - x) == (width / 2) ** 2`."""
        self.kink_width.set_value(width)
        for bound in self.complementarity_bounds:
            bound.set_value((width / 2) ** 2)

    def mismatch(self) -> float:
        """How far the outputs are from the network's own, at the present inputs."""
        return float(np.abs(read(self.outputs) - self.network(read(self.inputs))).max(initial=0.0))

    def is_untouched(self, block: Any) -> bool:
        """Whether the OMLT block is unbuilt, or still exactly as it was built."""
        return not self.inner or (
            same_objects(contents(block), self.contents)
            and not any(variable.fixed for variable in self.inner)
            and all(variable.domain is pyo.Reals for variable in self.inner)
            and [variable.bounds for variable in self.inner] == self.bounds
        )


class NetworkBlock(DeferredBlock):
    """A network's block. `fill` adds OMLT's components when something first looks at them."""

    def __init__(self, embedding: Embedding, fill: Callable[[Any], None]) -> None:
        super().__init__(concrete=True)
        if "relu" in embedding.network.kinds:
            embedding.kink_width = self.kink_width = pyo.Param(initialize=SHARP_KINK, mutable=True)
        self._rpf_embedding = embedding
        self._rpf_fill = fill

    def build(self) -> None:
        if (fill := self.__dict__.pop("_rpf_fill", None)) is not None:
            try:
                fill(self)
            except BaseException:
                for name in _COMPONENTS:
                    self.del_component(name)
                self._rpf_fill = fill
                raise

    def __getattr__(self, name: str) -> Any:
        if name in _COMPONENTS and "_rpf_fill" in self.__dict__:
            self.build()
            return getattr(self, name)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            self.build()
        with leaving_networks_unbuilt():  # Pyomo looks for a component of that name
            super().__setattr__(name, value)

    def is_constructed(self) -> bool:
        return True


def embedding_of(block: Any) -> Embedding | None:
    return getattr(block, "_rpf_embedding", None)


def contents(block: Any) -> list[Any]:
    """The block's active expressions. Pyomo replaces one that is edited, so they show any edit."""
    kinds = (pyo.Constraint, pyo.Objective, pyo.Expression, pyo.SOSConstraint)
    return [
        getattr(data, "expr", data)
        for component in block.component_objects(kinds, active=True)
        for data in component.values()
        if data.active
    ]
