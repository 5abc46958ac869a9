"""Pairs of controls and their RPF voltages, and the `.npz` file that holds them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rpf_opt.errors import InputError
from rpf_opt.files.access import PathLike
from rpf_opt.files.archives import read_archive, write_archive
from rpf_opt.grid.case import Case
from rpf_opt.grid.packing import case_version, pack_case, unpack_case
from rpf_opt.grid.vectors import as_rows

FORMAT_VERSION = 5  # the newest; docs/formats.md says what each adds


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """Solved conditions to train on, a row for each. Make one with `generate_dataset`.

    Attributes:
        case: The grid.
        controls: In p.u., in the order of `case.control_names`.
        voltages: In p.u. and radians, in the order of `case.voltage_names`.
        rho: Half the squared residual, in p.u.
        seed: That which drew them.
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

    def __len__(self) -> int:
        return len(self.controls)

    def __repr__(self) -> str:
        return f"<Dataset of {self.case.name}: {len(self)} conditions, {self.failed} failed>"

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


def load_dataset(path: PathLike) -> Dataset:
    """Open a dataset of any release.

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
    if not controls.shape[:-1] == voltages.shape[:-1] == (len(arrays["rho"]),):
        raise ValueError("its arrays differ in length")
    counts = int(header["seed"]), int(header["failed"])
    return Dataset(case, controls, voltages, arrays["rho"], *counts, dict(header["recipe"]))
