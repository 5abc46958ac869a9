"""Pairs of controls and their RPF voltages, and the `.npz` file that holds them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rpf_opt.errors import InputError, listing
from rpf_opt.files.access import PathLike
from rpf_opt.files.archives import read_archive, write_archive
from rpf_opt.grid.case import Case, require_case
from rpf_opt.grid.packing import case_version, pack_case, unpack_case
from rpf_opt.grid.vectors import as_rows
from rpf_opt.learning.graph import Graph, graph_of

FORMAT_VERSION = 9  # the newest; docs/formats.md says what each adds


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """Solved conditions to train on, a row for each. Make one with `generate_dataset`.

    One that is made by hand is refused if its arrays do not fit together, or hold NaN or infinity.

    Attributes:
        case: The grid.
        controls: In p.u., in the order of `case.control_names`.
        voltages: In p.u. and radians, in the order of `case.voltage_names`.
        rho: Half the squared residual, in p.u.
        seed: The seed from which the conditions were drawn.
        failed: How many more were drawn but not solved.
        recipe: The options that made it.

    Examples:
        >>> data = rpf.generate_dataset(rpf.load_case("case9"), 50, sampler="paper")
        >>> data.controls.shape, data.voltages.shape
        ((50, 12), (50, 18))
    """

    case: Case
    controls: np.ndarray
    voltages: np.ndarray
    rho: np.ndarray
    seed: int
    failed: int
    recipe: dict[str, Any]  # the other options of `generate_dataset`

    def __post_init__(self) -> None:
        require_case(self.case)
        for name, columns in (
            ("controls", self.case.control_names),
            ("voltages", self.case.voltage_names),
            ("rho", None),
        ):
            object.__setattr__(self, name, _as_array(getattr(self, name), name, columns))
        require_valid_dataset(self)

    def __len__(self) -> int:
        return len(self.controls)

    def __repr__(self) -> str:
        return f"<Dataset of {self.case.name}: {len(self)} conditions, {self.failed} failed>"

    def graph(self) -> Graph:
        """The same conditions as a graph, for a graph neural network.

        A node is a bus, in the order of `case.voltage_names`. Each branch is two edges, one each
        way: first all from their from bus, and then all from their to bus. The converters of DC
        lines, and injectors' controls other than `p` and `q`, are in no feature.

        Returns:
            NumPy arrays under PyTorch Geometric's names. `edge_index` is 2 by edges, and these have
            the condition first: `x` by bus and `node_features`, `edge_attr` by edge and
            `edge_features`, `status` by edge, `y` with each bus's `vm`, and `edge_y` with each
            edge's angle. `tensors(k)` gives condition `k` without its open edges, for
            `Data(**graph.tensors(k))`. `x` is `x_offset` plus `controls @ x_weights`, reshaped, so
            that a module which you mean to import can start from the controls.

        Examples:
            >>> case = rpf.load_case("case9").with_switch()
            >>> graph = rpf.generate_dataset(case, 50, sampler="paper", outages=1).graph()
            >>> graph.edge_index.shape, graph.x.shape[1:], int(graph.status.sum(axis=1).min())
            ((2, 18), (9, 9), 16)
        """
        require_valid_dataset(self)
        return graph_of(self.case, self.controls, self.voltages)

    def save(self, path: PathLike) -> None:
        """Write the dataset with its case, atomically.

        Args:
            path: An `.npz` file.
        """
        case, arrays = pack_case(self.case)
        header = {"seed": self.seed, "failed": self.failed, "recipe": self.recipe, "case": case}
        content = {
            "format_version": np.array(case_version(self.case)),
            "controls": self.controls,
            "voltages": self.voltages,
            "rho": self.rho,
            "control_names": np.array(self.case.control_names),
            **{f"case_{name}": array for name, array in arrays.items()},
        }
        write_archive(path, header, content)


def require_valid_dataset(dataset: Dataset) -> None:
    """Refuse unequal or non-finite arrays. Users can edit them, so check again before each use."""
    controls, voltages, rho = dataset.controls, dataset.voltages, dataset.rho
    if not len(controls) == len(voltages) == len(rho):
        raise InputError(
            f"The dataset has {len(controls)} rows of controls, {len(voltages)} of voltages and "
            f"{len(rho)} of rho. Give each a row for every condition."
        )
    arrays = {"controls": controls, "voltages": voltages}
    if not np.isnan(rho).all():  # training does not need it, so it may be unknown throughout
        arrays["rho"] = rho[:, None]
    for name, array in arrays.items():
        # A sum needs no mask of the array's size.
        with np.errstate(all="ignore"):
            rows = np.flatnonzero(~np.isfinite(array.sum(axis=1)))
        if len(rows):
            which = "row" if len(rows) == 1 else "rows"
            raise InputError(
                f"The dataset has NaN or infinite {name} in {which} {listing(rows)}, counting from "
                "0. Leave out the conditions that were not solved."
            )


def select_rows(dataset: Dataset, rows: slice | np.ndarray) -> Dataset:
    return replace(
        dataset,
        controls=dataset.controls[rows],
        voltages=dataset.voltages[rows],
        rho=dataset.rho[rows],
    )


def _as_array(values: Any, name: str, columns: Sequence[str] | None) -> np.ndarray:
    """Convert to floats with a row for each condition, or to a vector if `columns` is None."""
    if columns is not None and set(columns) <= set(getattr(values, "columns", ())):
        values = values[list(columns)]
    try:
        array = np.asarray(values).astype(np.float64, casting="same_kind", copy=False)
    except (TypeError, ValueError):
        raise InputError(
            f"The dataset's {name} must be real numbers, in rows of equal length."
        ) from None
    if array.ndim != (1 if columns is None else 2):
        entry = "a number" if columns is None else "a row"
        raise InputError(
            f"The dataset's {name} must have {entry} for each condition, but the shape is "
            f"{array.shape}."
        )
    if columns is not None and array.shape[1] != len(columns):
        raise InputError(
            f"The dataset's {name} have {array.shape[1]} columns, but its case has {len(columns)}: "
            f"{listing(columns, 3)}."
        )
    return array


def load_dataset(path: PathLike) -> Dataset:
    """Open a dataset that this or an earlier release saved.

    Args:
        path: A file from `Dataset.save` or `rpf-opt generate`, of up to 8 GB.

    Returns:
        The `Dataset`, with its case.

    Examples:
        >>> rpf.generate_dataset(rpf.load_case("case9"), 50, sampler="paper").save("data.npz")
        >>> len(rpf.load_dataset("data.npz"))
        50
    """
    header, arrays = read_archive(path, "dataset")
    try:
        version = int(arrays["format_version"])
        if 1 <= version <= FORMAT_VERSION:
            return _unpack(header, arrays)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"{path}: damaged dataset ({error})") from None
    raise InputError(
        f"{path}: has format version {version}, but this release reads up to {FORMAT_VERSION}; "
        "upgrade rpf-opt"
    )


def _unpack(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Dataset:
    own = {name.removeprefix("case_"): array for name, array in arrays.items()}
    case = unpack_case(header["case"], own)
    controls = as_rows(arrays["controls"], case.control_names, "controls")
    voltages = as_rows(arrays["voltages"], case.voltage_names, "voltages")
    seed = int(header["seed"])
    failed = int(header["failed"])
    return Dataset(case, controls, voltages, arrays["rho"], seed, failed, dict(header["recipe"]))
