"""Leave out of the full space the voltage set points that nothing limits or reads.

Such a `gen_vref` can always be chosen to give any reactive power. So the solver may decide `gen_q`
itself, and is spared a variable and a row for each such generator in each period.
"""

import numpy as np

from rpf_opt.solving.engine.iterate import Iterate


class FreeSetPoints:
    """Of some periods, which are all in the full space and have no outages.

    Attributes:
        template: One in which those generators' currents are written in their `gen_q`.
        columns: The set points' columns, which are the same in the periods' own template.
        laws: The rows that tie each of them to its `gen_q`.
    """

    def __init__(self, iterate: Iterate) -> None:
        self._iterate, own = iterate, iterate.template
        vref, laws = own.columns["gen_vref"], own.rows["reactive_law"]
        is_unbounded = np.isinf(iterate.lower[:, vref]) & np.isinf(iterate.upper[:, vref])
        is_free = np.all(is_unbounded & ~iterate.is_read[:, vref] & iterate.on[:, laws], axis=0)
        self._generators = np.flatnonzero(is_free)
        self.template = own.with_no_q(own.without_q | is_free)
        self.columns, self.laws = vref.start + self._generators, laws.start + self._generators

    def complete(self) -> None:
        """Fill in the set points and the duals of their laws, from the rest of a solution."""
        values, duals, own = self._iterate.values, self._iterate.duals, self._iterate.template
        generators = own.case.generators
        bus, k_v = generators.bus[self._generators], generators.k_v[self._generators]
        vm, q = values[:, bus], values[:, own.columns["gen_q"].start + self._generators]
        values[:, self.columns] = vm + q / (k_v * vm)
        # The current -Q/V has left Kirchhoff's law, so its price moves to the law that gives Q.
        droops = ~own.without_q[self._generators]
        duals[:, self.laws] = droops * -duals[:, own.rows["kcl_imag"].start + bus] / vm
