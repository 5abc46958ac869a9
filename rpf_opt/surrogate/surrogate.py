"""A trained network with the grid, the range and the errors that go with it."""

import os
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rpf_opt.errors import InputError, MissingFileError, listing, require_choice
from rpf_opt.files.access import PathLike, shipped
from rpf_opt.grid.case import Case
from rpf_opt.grid.packing import case_version, pack_case, unpack_case
from rpf_opt.grid.vectors import as_rows
from rpf_opt.surrogate import topologies
from rpf_opt.surrogate.folding import ForwardPass, fold
from rpf_opt.surrogate.identity import adopt, fingerprint, warn_of_adoption
from rpf_opt.surrogate.network import Network
from rpf_opt.surrogate.omlt_block import SPACES, require_space

_EDGE = 1e-6  # p.u. A control this close to an end of its range counts as on the edge.
_MOST_LAYERS_LISTED = 6  # `repr` sums up a deeper network, to stay on one line.


@dataclass(frozen=True, eq=False, repr=False)
class Surrogate:
    """A network from one grid's controls to its voltages.

    It comes from `train`, `load_surrogate`, `adapt`, `from_torch` or `from_onnx`.

    Attributes:
        case: The grid that it was trained on.
        control_names: The names of its inputs.
        low: The lowest value of each control in training, in p.u.
        high: The highest value of each control in training, in p.u.
        errors: Its errors on held-out conditions, as `evaluate` names them.
        errors_by_topology: Those of the voltages, with a row for each topology that it has learned.
            The row "3+5" has the switches of branches 3 and 5 changed.
        recipe: The options that trained it.
        network: Its layers, in p.u. and radians, with all scaling folded in.
        sampling: For a schedule's surrogate, what `evaluate` needs to draw more conditions.

    Examples:
        >>> surrogate = rpf.load_surrogate("case9")
        >>> surrogate.predict(surrogate.case.controls).shape
        (18,)
    """

    case: Case
    network: Network
    low: np.ndarray
    high: np.ndarray
    errors: dict[str, float]
    recipe: dict[str, Any]
    sampling: dict[str, np.ndarray] = field(default_factory=dict)

    def __repr__(self) -> str:
        hidden = self.network.widths[1:-1]
        if not hidden:
            layers = "linear"
        elif len(hidden) > _MOST_LAYERS_LISTED:
            layers = f"{sum(hidden)} units in {len(hidden)} layers"
        else:
            activations = " and ".join(dict.fromkeys(self.network.kinds))
            layers = f"{activations} {' x '.join(map(str, hidden))}"
        return f"<Surrogate of {self.case.name}: {layers}>"

    def __deepcopy__(self, memo: dict[int, Any]) -> "Surrogate":
        """A surrogate never changes, so copies of a model can share it."""
        return self

    @cached_property
    def control_names(self) -> list[str]:
        return self.case.control_names

    @property
    def errors_by_topology(self) -> pd.DataFrame:
        known = topologies.known_topologies(self).items()
        return topologies.error_table({key: each.get("errors", self.errors) for key, each in known})

    def predict(self, controls: Any) -> np.ndarray:
        """Predict the voltages for these controls, without checking them against the equations.

        Args:
            controls: One vector in p.u., or a row for each condition.

        Returns:
            `vm` in p.u., then `phi` in radians.
        """
        return self.network(as_rows(controls, self.control_names, "controls"))

    def jacobian(self, controls: Any) -> np.ndarray:
        """The derivatives of the prediction.

        Args:
            controls: One vector in p.u., or a row for each condition.

        Returns:
            The matrix of voltages by controls, or one for each row.
        """
        given = as_rows(controls, self.control_names, "controls")
        rows = np.atleast_2d(given)
        jacobians = ForwardPass(fold(self.network, rows, np.arange(rows.shape[1])), rows).jacobian()
        return jacobians if given.ndim == 2 else jacobians[0]

    def omlt_formulation(self, space: str = "full") -> Any:
        """The network as a formulation for an `OmltBlock` of your own, with no check of answers.

        The block's `inputs` are the controls, bounded by the training range, and its `outputs` are
        the voltages. Both count from 0, in the order of `control_names` and `case.voltage_names`.

        Args:
            space: OMLT's "full" space, with variables for each unit, or its "reduced" space, with
                one nested expression for each output. A ReLU needs the full space, where it is
                OMLT's complementarity condition.

        Returns:
            The argument for `OmltBlock.build_formulation`.

        Examples:
            >>> from omlt import OmltBlock
            >>> m = pyo.ConcreteModel()
            >>> m.network = OmltBlock()
            >>> m.network.build_formulation(rpf.load_surrogate("case9").omlt_formulation())
            >>> len(m.network.inputs), len(m.network.outputs)
            (12, 18)
        """
        from rpf_opt.surrogate.formulations import formulation_of

        require_choice("space", space, SPACES)
        require_space(self.network, space)
        return formulation_of(self.network, space, (self.low, self.high))

    def export_omlt(self, path: PathLike) -> None:
        """Write the network for someone who has Pyomo and OMLT, but not rpf-opt.

        The file is a plain chain of layers, which within the training range differs from `predict`
        by about 1e-9. It holds no case, so use `save` to keep the surrogate itself. A network with
        anything but ReLU, tanh, sigmoid and softplus is refused, since OMLT reads no others.

        Args:
            path: An `.onnx` file. The training range goes beside it, as `path + ".bounds.json"`.

        Examples:
            >>> from omlt.io import load_onnx_neural_network_with_bounds
            >>> rpf.load_surrogate("case9").export_omlt("chain.onnx")
            >>> len(load_onnx_neural_network_with_bounds("chain.onnx").scaled_input_bounds)
            12
        """
        from rpf_opt.surrogate.omlt_export import export_omlt

        names = {"control_names": self.control_names, "voltage_names": self.case.voltage_names}
        export_omlt(path, self.network, self.low, self.high, names)

    def adapt(
        self, case: Case, *, periods: Any = None, samples: int | None = None, seed: int = 0
    ) -> "Surrogate":
        """Adapt to a changed grid or another table, in seconds and without torch.

        It keeps the hidden layers, and fits the rest again on exact conditions. A split grid or a
        new control is refused, and errors above five times the original's get a warning.

        Args:
            case: The grid with branches opened, closed, new or changed, other taps or shunts, or
                without some generators.
            periods: For a schedule's surrogate, the new table. By default one like the old.
            samples: The number of exact conditions; by default a few thousand.
            seed: The seed from which those conditions are drawn.

        Returns:
            A new surrogate, with its own errors and range.

        Examples:
            >>> surrogate = rpf.load_surrogate("case9")
            >>> fields = surrogate.case.to_dict()
            >>> fields["branch"][2, 3] *= 1.02  # a reactance
            >>> changed = rpf.load_case(fields)
            >>> rpf.solve(rpf.PowerFlow(changed, surrogate=surrogate.adapt(changed))).check.ok
            True
        """
        return _learning("adapting").adapt(self, case, periods, samples, seed)

    @classmethod
    def from_torch(cls, module: Any, data: Any) -> "Surrogate":
        """Import a network of your own. The weights become float64, and the module stays as it is.

        A copy of the module goes through ONNX, in evaluation mode. The result is compared with the
        module on sample conditions, and a difference is refused.

        Args:
            module: It maps rows of `case.control_names` to rows of `case.voltage_names`, in p.u.
                and radians. It may have ReLU, GELU, SiLU and other activations, normalisation, skip
                connections and message passing. An operator that we cannot take is refused by name.
            data: A `Dataset` or its path. It gives the case and the range, and up to 5000 of its
                conditions give `errors`.

        Returns:
            A surrogate like any other.
        """
        return _learning("importing").from_torch(module, data)

    @classmethod
    def from_onnx(cls, path: PathLike, data: Any) -> "Surrogate":
        """Import a network of your own from a file, as `from_torch` does from a module.

        Args:
            path: An `.onnx` file of either torch exporter, in float32 or float64, with any batch
                size. A second file of weights must lie beside it. The limits are 1 GB, 20,000
                nodes and 200,000 units.
            data: As for `from_torch`.

        Returns:
            A surrogate like any other.
        """
        return _learning("importing").from_onnx(path, data)

    def save(self, path: PathLike) -> None:
        """Write the network with its case, atomically. onnxruntime can run the file on its own.

        Args:
            path: An `.onnx` file.
        """
        from rpf_opt.surrogate.onnx_file import write_onnx

        header, arrays = pack_case(self.case)
        header["arrays"] = _as_text(arrays)
        metadata = {
            "fingerprint": fingerprint(self.case),
            "control_names": self.control_names,
            "voltage_names": self.case.voltage_names,
            "training_range": {"low": self.low.tolist(), "high": self.high.tolist()},
            "test_errors": self.errors,
            "recipe": self.recipe,
            "credit": self.case.credit,
            "case": header,
        }
        version = case_version(self.case)
        if topologies.RECIPE_KEY in self.recipe:
            version = max(version, 9)  # the format version that added several topologies
        if "schedule" in self.recipe:
            version = max(version, 2)  # the format version that added schedules
            metadata["sampling"] = _as_text(self.sampling)
        write_onnx(path, self.network, metadata, version)


def _learning(module: str) -> Any:
    """Import a module of `learning` on demand.

    That package imports this one, so we cannot at the top.
    """
    return import_module(f"rpf_opt.learning.{module}")


def _as_text(arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    """Write arrays as text, since JSON's numbers include no Inf or NaN."""
    return {
        name: {"shape": array.shape, "values": " ".join(map(repr, (array * 1.0).ravel().tolist()))}
        for name, array in arrays.items()
    }


def _from_text(saved: dict[str, Any]) -> dict[str, np.ndarray]:
    return {
        name: np.array(each["values"].split(), dtype=float).reshape(each["shape"])
        for name, each in saved.items()
    }


def load_surrogate(source: PathLike) -> Surrogate:
    """Open a surrogate that this or an earlier release saved.

    Args:
        source: The name of a shipped surrogate, such as "case9", or an `.onnx` file of up to 1 GB.

    Returns:
        The `Surrogate`, with its case.

    Examples:
        >>> rpf.load_surrogate("case9")
        <Surrogate of case9: tanh 100 x 100>
    """
    from rpf_opt.surrogate.onnx_file import read_onnx

    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a surrogate is a name or a path, not {type(source).__name__}")
    path = Path(source)
    if not path.is_file() and not path.suffix and str(source) == path.name:
        known = {file.stem: file for file in sorted(shipped("models").glob("*.onnx"))}
        if path.name not in known:
            raise MissingFileError(
                f"{source}: no such file or shipped surrogate (shipped: {listing(known)}); "
                "make one with `rpf-opt train`"
            )
        path = known[path.name]
    network, metadata = read_onnx(path)
    try:
        case = unpack_case(metadata["case"], _from_text(metadata["case"]["arrays"]))
        low, high = (np.array(metadata["training_range"][end]) for end in ("low", "high"))
        errors = metadata["test_errors"]
        sampling = _from_text(metadata.get("sampling", {}))
        surrogate = Surrogate(case, network, low, high, errors, metadata["recipe"], sampling)
        if not np.isfinite(surrogate.predict([low, high])).all():
            raise ValueError("it predicts NaN")
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"{path}: damaged surrogate ({error})") from None
    return surrogate


def as_surrogate(surrogate: Any) -> Surrogate:
    return surrogate if isinstance(surrogate, Surrogate) else load_surrogate(surrogate)


def matching_case(surrogate: Surrogate, case: Case, task: str | None = None) -> Case:
    """`case` as the surrogate needs it; see `identity.adopt`. Another grid is refused."""
    matched = _matching_case(topologies.for_case(surrogate, case), case)
    warn_of_adoption(case, matched, task)
    return matched


@lru_cache(maxsize=16)
def _matching_case(surrogate: Surrogate, case: Case) -> Case:
    return case if case is surrogate.case else adopt(case, surrogate.case)


def controls_in_layout(case: Case, matched: Case, controls: np.ndarray) -> np.ndarray:
    """Rearrange rows of `case`'s controls for `matched`, with 0 for the loads that only it has."""
    if matched is case:
        return controls
    names = case.control_names
    if names == matched.control_names:
        return controls
    place = {name: k for k, name in enumerate(matched.control_names)}
    kept = np.array([name in place for name in names])
    if controls[..., ~kept].any():
        lost = (name for name in names if name not in place)
        raise InputError(
            f"the surrogate has no input for {listing(lost)}; keep such controls at 0, "
            "or train a surrogate on this case"
        )
    wide = np.zeros((*controls.shape[:-1], len(place)))
    wide[..., [place[name] for name in names if name in place]] = controls[..., kept]
    return wide


def at_edge(surrogate: Surrogate, controls: np.ndarray) -> np.ndarray:
    """Which controls lie on or beyond the edge of the training range.

    A control that was constant in training is not at the edge while it keeps that value.
    """
    margin = np.where(surrogate.high - surrogate.low > 4 * _EDGE, _EDGE, -_EDGE)
    return (controls < surrogate.low + margin) | (controls > surrogate.high - margin)
