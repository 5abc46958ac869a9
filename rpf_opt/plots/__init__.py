"""Pictures of a result. Each takes the axes to draw on, or makes them, and returns them."""

from rpf_opt.plots.charts import dispatch, errors, voltages
from rpf_opt.plots.diagram import network
from rpf_opt.plots.periods import schedule

__all__ = ["dispatch", "errors", "network", "schedule", "voltages"]
