"""Read a command's case, with the equipment that its flags turn into controls."""

import warnings
from argparse import Namespace

import numpy as np

from rpf_opt.cli import flags, status
from rpf_opt.errors import InputError
from rpf_opt.formats.loading import DC_LINES_LEFT_OUT, load_case
from rpf_opt.grid.case import Case


def read_case(args: Namespace) -> Case:
    with status.doing("reading the case"):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            case = load_case(args.case)
        for warning in caught:
            name, _, text = str(warning.message).partition(": ")
            if args.dc_lines:  # they are about to be brought in, so that part would be untrue
                text = text.replace(DC_LINES_LEFT_OUT, "").replace("; ; ", "; ").strip("; ")
            if text:
                warnings.warn(f"{name}: {text}", warning.category, stacklevel=2)
        return with_equipment(args, case)


def with_equipment(args: Namespace, case: Case) -> Case:
    """Apply --switch, --tap, --shift-deg, --shunt-mvar, --impedance and --dc-lines."""
    if args.switch is not None:
        case = case.with_switch(flags.element_numbers("--switch", args.switch))
    # The last entry is 1 p.u., or 1 radian, in the flag's unit.
    for option, add_control, base in (
        ("tap", Case.with_tap, 1.0),
        ("shift_deg", Case.with_phase_shifter, 180 / np.pi),
        ("shunt_mvar", Case.with_shunt, case.base_mva),
        ("impedance", _with_impedance, 1.0),
    ):
        for text in getattr(args, option) or ():
            as_typed = f"{flags.flag_name(option)} {text}"
            number, values = _parse_range(as_typed, text)
            try:
                case = add_control(case, number, *(value / base for value in values))
            except InputError as error:
                raise InputError(f"{as_typed}: {error}") from None
    return case.with_dc_lines() if args.dc_lines else case


def _with_impedance(case: Case, branch: int, *limits: float) -> Case:
    if len(limits) != 2:
        raise InputError("an impedance has no step, so give NUMBER=LOW:HIGH")
    return case.with_impedance(branch, *limits)


def _parse_range(as_typed: str, text: str) -> tuple[int, list[float]]:
    number, _, limits = text.partition("=")
    try:
        if limits.count(":") in (1, 2):
            return int(number), [float(each) for each in limits.split(":")]
    except ValueError:
        pass
    raise InputError(f"{as_typed}: expected NUMBER=LOW:HIGH or NUMBER=LOW:HIGH:STEP")
