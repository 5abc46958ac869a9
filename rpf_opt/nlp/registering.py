"""Offer the bundled IPOPT under the names that other tools ask Pyomo for."""

from typing import Any

import pyomo.environ as pyo

from rpf_opt.nlp.plugin import InProcessIpopt

# parmest asks for the first. IDAES asks for the second, and Pyomo's own tools for either.
_NAMES = ("ipopt", "ipopt_v2")
# HSL's linear solvers come with IDAES's executable, and not with the bundled library.
_HSL_SOLVERS = ("ma27", "ma57", "ma77", "ma86", "ma97")


def register_as_ipopt() -> None:
    """Make `SolverFactory("ipopt")` and `SolverFactory("ipopt_v2")` give the bundled IPOPT.

    Tools that fix the solver's name, such as parmest and IDAES's initialisers, then need no
    executable. It holds for the rest of this process.

    Examples:
        >>> rpf.register_as_ipopt()
        >>> pyo.SolverFactory("ipopt").name
        'rpf_ipopt'
    """
    for name in _NAMES:
        pyo.SolverFactory.unregister(name)
        pyo.SolverFactory.register(name, doc="IPOPT in process, from rpf-opt")(_bundled_ipopt)


def _bundled_ipopt(**keywords: Any) -> InProcessIpopt:
    """IDAES names an HSL solver in its default options. MUMPS then takes its place."""
    options = dict(keywords.get("options") or {})
    if options.get("linear_solver") in _HSL_SOLVERS and "hsllib" not in options:
        del options["linear_solver"]
    return InProcessIpopt(options=options)
