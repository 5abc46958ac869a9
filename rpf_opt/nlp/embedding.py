"""A block that stands for a neural network, which the in-process IPOPT takes as matrices.

Its scalar components take long to build, so they are built when something first looks at them.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pyomo.environ as pyo

from rpf_opt.nlp.components import read, same_objects
from rpf_opt.nlp.pyomo_private import DeferredBlock, leaving_networks_unbuilt

_COMPONENTS = ("omlt", "feed", "predict")


class Layers(Protocol):
    """Dense layers with the activations `kinds` between them, plus `inputs @ bypass`."""

    @property
    def layers(self) -> tuple[tuple[np.ndarray, np.ndarray], ...]: ...

    @property
    def bypass(self) -> np.ndarray | None: ...

    @property
    def kinds(self) -> tuple[str, ...]: ...

    def activations(self, inputs: np.ndarray, /) -> list[tuple[np.ndarray, np.ndarray]]: ...

    def __call__(self, inputs: np.ndarray, /) -> np.ndarray: ...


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
    inner: list[Any] = field(default_factory=list)  # OMLT's variables; none until it is built
    # For each group of them. 0: the input; 2k + 1 and 2k + 2: layer k, then its activation.
    signal_of_inner: list[int] = field(default_factory=list)
    bounds: list[Any] = field(default_factory=list)
    contents: list[Any] = field(default_factory=list)

    def forward_pass(self) -> None:
        """Give OMLT's variables, which start at 0, their values at the present inputs."""
        for variable, value in zip(self.inner, self.inner_values(read(self.inputs)), strict=True):
            if not variable.fixed:
                variable.set_value(value, True)

    def inner_values(self, inputs: Any) -> list[float]:
        if not self.inner:
            return []
        inputs = np.nan_to_num(np.asarray(inputs, dtype=float))
        signals = [inputs, *(each for pair in self.network.activations(inputs) for each in pair)]
        return np.concatenate([signals[k] for k in self.signal_of_inner]).tolist()

    def is_untouched(self, block: Any) -> bool:
        return not self.inner or (
            same_objects(contents(block), self.contents)
            and not any(variable.fixed for variable in self.inner)
            and all(variable.domain is pyo.Reals for variable in self.inner)
            and [variable.bounds for variable in self.inner] == self.bounds
        )


class NetworkBlock(DeferredBlock):
    def __init__(self, embedding: Embedding, fill: Callable[[Any], None]) -> None:
        super().__init__(concrete=True)
        self._rpf_embedding, self._rpf_fill = embedding, fill

    def build(self) -> None:
        if (fill := self.__dict__.pop("_rpf_fill", None)) is not None:
            try:
                fill(self)
            except BaseException:
                for name in list(self.component_map()):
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
    kinds = (pyo.Constraint, pyo.Objective, pyo.Expression, pyo.SOSConstraint)
    return [
        getattr(data, "expr", data)
        for component in block.component_objects(kinds, active=True)
        for data in component.values()
        if data.active
    ]
