"""A block that stands for a neural network, which the in-process IPOPT takes as matrices."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pyomo.environ as pyo

from rpf_opt.nlp.components import read, same_objects


class Layers(Protocol):
    """Dense layers with tanh between them, plus `inputs @ bypass`."""

    @property
    def layers(self) -> tuple[tuple[np.ndarray, np.ndarray], ...]: ...

    @property
    def bypass(self) -> np.ndarray | None: ...

    def activations(self, inputs: np.ndarray, /) -> list[tuple[np.ndarray, np.ndarray]]: ...

    def __call__(self, inputs: np.ndarray, /) -> np.ndarray: ...


@dataclass(eq=False)
class Embedding:
    """Says that a block, while nobody edits it, means `outputs == network(inputs)`."""

    network: Layers
    inputs: list[Any]
    outputs: list[Any]
    links: list[Any]  # the constraint on each output
    inner: list[Any]  # OMLT's variables
    signal_of_inner: list[int]  # 0: the input; 2k + 1 and 2k + 2: layer k before and after tanh
    bounds: list[Any]
    contents: list[Any]

    def forward_pass(self) -> None:
        """Give OMLT's variables, which start at 0, their values at the present inputs."""
        for variable, value in zip(self.inner, self.inner_values(read(self.inputs)), strict=True):
            if not variable.fixed:
                variable.set_value(value, True)

    def inner_values(self, inputs: Any) -> list[float]:
        inputs = np.nan_to_num(np.asarray(inputs, dtype=float))
        signals = [inputs, *(each for pair in self.network.activations(inputs) for each in pair)]
        return np.concatenate([signals[k] for k in self.signal_of_inner]).tolist()

    def is_untouched(self, block: Any) -> bool:
        return (
            same_objects(contents(block), self.contents)
            and not any(variable.fixed for variable in self.inner)
            and all(variable.domain is pyo.Reals for variable in self.inner)
            and [variable.bounds for variable in self.inner] == self.bounds
        )


def embedding_of(block: Any) -> Embedding | None:
    return getattr(block, "_rpf_embedding", None)


def contents(block: Any) -> list[Any]:
    kinds = (pyo.Constraint, pyo.Objective, pyo.Expression, pyo.SOSConstraint)
    return [
        getattr(data, "expr", data)
        for component in block.component_objects(kinds, active=True)
        for data in component.values()
        if data.active
    ]
