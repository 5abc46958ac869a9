"""The flags that make equipment a control: `--tap`, `--shift-deg`, `--shunt-mvar`, `--dc-lines`."""

import warnings
from argparse import Namespace

import numpy as np

from rpf_opt.errors import InputError
from rpf_opt.formats.loading import DC_LINES_LEFT_OUT, load_case
from rpf_opt.grid.case import Case


def equipped_case(args: Namespace) -> Case:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        case = load_case(args.case)
    for each in caught:
        name, _, said = str(each.message).partition(": ")
        if args.dc_lines:
            said = said.replace(DC_LINES_LEFT_OUT, "").replace("; ; ", "; ").strip("; ")
        if said:
            warnings.warn(f"{name}: {said}", each.category, stacklevel=2)
    return with_equipment(args, case)


def with_equipment(args: Namespace, case: Case) -> Case:
    for name, edit, unit in (
        ("tap", Case.with_tap, 1.0),
        ("shift_deg", Case.with_phase_shifter, 180 / np.pi),
        ("shunt_mvar", Case.with_shunt, case.base_mva),
    ):
        for text in getattr(args, name) or ():
            flag = f"--{name.replace('_', '-')} {text}"
            number, values = _parsed(flag, text)
            try:
                case = edit(case, number, *(value / unit for value in values))
            except InputError as error:
                raise InputError(f"{flag}: {error}") from None
    return case.with_dc_lines() if args.dc_lines else case


def _parsed(flag: str, text: str) -> tuple[int, list[float]]:
    number, _, limits = text.partition("=")
    try:
        if limits.count(":") in (1, 2):
            return int(number), [float(each) for each in limits.split(":")]
    except ValueError:
        pass
    raise InputError(f"{flag}: expected NUMBER=LOW:HIGH or NUMBER=LOW:HIGH:STEP")
