"""Plots of a result. Each function draws on the given axes, or on new ones, and returns them.

Examples:
    >>> result = rpf.solve(rpf.OptimalPowerFlow(rpf.load_case("case9")))
    >>> rpf.plots.network(result, show="loading").get_title()
    'Branch loading of case9'
    >>> rpf.plots.voltages(result).figure.savefig("voltages.png")
"""

from rpf_opt.plots.charts import dispatch, errors, voltages
from rpf_opt.plots.diagram import network
from rpf_opt.plots.periods import schedule

__all__ = ["dispatch", "errors", "network", "schedule", "voltages"]
