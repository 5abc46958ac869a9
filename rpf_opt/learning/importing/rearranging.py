"""ONNX's operators that move entries about, or are linear in some other way.

We do not write these again. ONNX's reference implementation runs them on the entries' positions,
or on unit vectors, and so tells us what they do to an affine tensor.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from rpf_opt.learning.importing.affine import (
    Affine,
    CannotFollow,
    as_affine,
    joined,
    require_small,
    select,
)
from rpf_opt.learning.importing.operators import Call

Run = Callable[[list[Any]], list[Any]]  # the node itself, on constant inputs

# For each operator, the positions of the inputs whose entries it moves. None is all of them.
MOVES: dict[str, tuple[int, ...] | None] = {
    **dict.fromkeys(("Reshape", "Flatten", "Squeeze", "Unsqueeze", "Transpose"), (0,)),
    **dict.fromkeys(("Expand", "Tile", "Slice", "Split", "Trilu", "Compress"), (0,)),
    **dict.fromkeys(("Gather", "GatherElements", "GatherND"), (0,)),
    **dict.fromkeys(("SplitToSequence", "ConcatFromSequence"), (0,)),
    "Concat": None,
    "Pad": (0, 2),
}
LINEAR = ("Conv", "ConvTranspose", "AveragePool", "GlobalAveragePool", "CumSum", "Resize")
SCATTERS = ("ScatterElements", "ScatterND")


def move(operator: str, call: Call, run: Run) -> list[Any]:
    if operator == "Pad" and call.get("value", 0.0) != 0:
        raise CannotFollow("it has its padding as an attribute; export it with opset 11 or later")
    moved, sources = MOVES[operator] or range(len(call.inputs)), [as_affine(0.0)]

    def as_positions(value: Any) -> Any:
        """Position 0 is the zero that an operator may fill in."""
        if value is None or isinstance(value, list):
            return value and [as_positions(each) for each in value]
        first = sum(source.size for source in sources)
        sources.append(as_affine(value))
        return np.asarray(first + sources[-1].positions, dtype=float)

    inputs = [
        as_positions(value) if position in moved else call.constant(position)
        for position, value in enumerate(call.inputs)
    ]
    entries = joined(sources)

    def taken(positions: Any) -> Any:
        if isinstance(positions, list):
            return [taken(each) for each in positions]
        return entries.take(np.asarray(positions).astype(np.int64))

    return [taken(each) for each in run(inputs)]


def apply_linear(call: Call, run: Run) -> Affine:
    """The matrix has a column for each entry that varies, which is the answer to a unit vector."""
    x, others = call.x, [call.constant(position) for position in range(1, len(call.inputs))]
    offset = np.asarray(run([x.offset, *others])[0], dtype=float)
    at_zero, varying = run([np.zeros(x.shape), *others])[0], x.positions[x.varies]
    require_small(len(varying) * offset.size)
    columns = [
        sparse.csc_array((run([1.0 * (x.positions == k), *others])[0] - at_zero).reshape(-1, 1))
        for k in varying
    ]
    linear_part = Affine(x.weights[varying], np.zeros(len(varying)))
    matrix = sparse.hstack(columns, format="csr")
    return call.units.transform(matrix, linear_part, offset.shape) + offset


def scatter(operator: str, call: Call) -> Affine:
    """This is how message passing gathers each bus's messages."""
    data, indices, updates = call.x, call.constant(1), as_affine(call.inputs[2])
    if operator == "ScatterND":
        targets = data.positions[tuple(np.moveaxis(indices, -1, 0))]
    else:
        coordinates = list(np.indices(indices.shape))
        coordinates[call.get("axis", 0)] = indices
        targets = data.positions[tuple(coordinates)]
        updates = updates.take(updates.positions[tuple(map(slice, indices.shape))])
    reduction = call.get("reduction", "none")
    if reduction == "add":
        return data + updates.added_into(targets, data.shape)
    combine: Callable[[Affine, Affine], Affine] = {
        "none": lambda old, new: new,
        "mul": call.units.multiply,
        "max": call.units.maximum,
        "min": call.units.minimum,
    }[reduction]
    # In each pass, every target takes the first of the updates that it has left.
    targets, left = targets.ravel(), np.arange(targets.size)
    while len(left):
        hit, firsts = np.unique(targets[left], return_index=True)
        combined = combine(data.take(hit), updates.take(left[firsts]))
        is_hit = np.isin(data.positions, hit)
        data = select(is_hit, combined.added_into(hit, data.shape), data)
        left = np.delete(left, firsts)
    return data
