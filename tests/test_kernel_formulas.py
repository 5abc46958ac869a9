"""The vector machine gives what NumPy gives, on random laws such as a user's injector may have."""

import operator

import numpy as np
import pytest

from rpf_opt import math
from rpf_opt.exact.kernel.bytecode import compile_outputs
from rpf_opt.exact.kernel.iterations import evaluate_rows, new_memory
from rpf_opt.grid.formula import record
from rpf_opt.grid.terms import Term

INPUTS, PARAMETERS, OUTPUTS, ELEMENTS = 3, 2, 4, 5
OPERATIONS = (
    *(operator.add, operator.sub, operator.mul),
    lambda a, b: -a,
    lambda a, b: a * b + a,
    lambda a, b: math.sin(a) - 0.3 * b,
    lambda a, b: 1.5 * a + math.cos(b) * a,
    lambda a, b: a / (2 + b * b),
)


def random_law(rng):
    """Each step reads any earlier values, so some values have one reader and some have several."""
    steps = [
        (rng.choice(OPERATIONS), *rng.integers(INPUTS + PARAMETERS + k, size=2)) for k in range(14)
    ]
    outputs = rng.integers(INPUTS + PARAMETERS + len(steps), size=OUTPUTS)

    def law(*arguments):
        values = list(arguments)
        for operation, a, b in steps:
            values.append(operation(values[a], values[b]))
        return [values[k] for k in outputs]

    return law


@pytest.mark.parametrize("seed", range(4))
def test_the_sums_of_a_random_law_are_those_of_numpy(seed):
    rng = np.random.default_rng(seed)
    for _ in range(50):
        law, values = random_law(rng), rng.uniform(-1, 1, (3, 6))
        inputs = rng.integers(6, size=(ELEMENTS, INPUTS))
        parameters = rng.uniform(-1, 1, (ELEMENTS, PARAMETERS))
        rows = rng.integers(8, size=(ELEMENTS, OUTPUTS))
        expected = np.zeros((len(values), 8))
        for element in range(ELEMENTS):
            results = law(*values[:, inputs[element]].T, *parameters[element])
            for row, result in zip(rows[element], results, strict=True):
                expected[:, row] += result

        term = Term("injector", law, inputs, parameters, rows)
        formula = record(law, INPUTS + PARAMETERS)
        routine, constants, slots = compile_outputs([(formula, term, 6 + rows)], registers=14)
        found = np.empty_like(expected)
        evaluate_rows(routine, constants, new_memory(slots), values, 6, found)
        np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-12)
