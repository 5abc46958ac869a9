"""Islands, a spanning forest and the cycle basis."""

from collections import deque
from collections.abc import Container
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rpf_opt.errors import InputError, listing
from rpf_opt.grid import columns as c
from rpf_opt.grid.elements import Branches, Buses, Generators, group_buses

# Below this share of a cycle's summed |z|, its reactance counts as zero. A smaller share would
# follow the paper's weight further, and let a KVL row all but vanish from the residual.
_VANISHING_REACTANCE = 0.01

Step = tuple[int, int, int]  # the next bus, the branch to it, and +1 if along its direction


@dataclass(frozen=True, eq=False)
class Islands:
    of_bus: np.ndarray
    reference_bus: np.ndarray
    slack_generator: np.ndarray  # the one that MATPOWER would use

    def __len__(self) -> int:
        return len(self.reference_bus)


@dataclass(frozen=True, eq=False)
class Forest:
    """Breadth-first trees from the reference buses."""

    depth: list[int]
    steps: list[tuple[int, int, int, int]]  # parent, then a Step, in the order of discovery


def find_islands(buses: Buses, branches: Branches, generators: Generators) -> Islands:
    """Group the buses. The reference is the first REF bus with a generator, else a PV bus."""
    count, of_bus = group_buses(len(buses), branches.from_bus, branches.to_bus)
    rank = np.select([buses.kind == c.REF, buses.kind == c.PV], [0, 1], 2)[generators.bus]
    preferred = np.lexsort((generators.bus, rank))
    supplied, first = np.unique(of_bus[generators.bus[preferred]], return_index=True)
    if len(supplied) < count:
        members = buses.number[of_bus == np.setdiff1d(np.arange(count), supplied)[0]]
        raise unsupplied(members)
    return Islands(of_bus.astype(np.int64), generators.bus[preferred[first]], preferred[first])


def unsupplied(members: np.ndarray) -> InputError:
    """Return the error for an island, of these bus numbers, that has no generator."""
    return InputError(
        f"the island of bus {listing(members)} has no generator in service; "
        "connect it, or give its buses type 4"
    )


def grow_forest(branches: Branches, islands: Islands, opened: Container[int] = ()) -> Forest:
    """The trees avoid the branches at the positions `opened`."""
    neighbours: list[list[Step]] = [[] for _ in islands.of_bus]
    ends = zip(branches.from_bus.tolist(), branches.to_bus.tolist(), strict=True)
    for branch, (start, end) in enumerate(ends):
        if branch not in opened:
            _link(neighbours, start, end, branch)
    depth = [-1] * len(neighbours)
    queue = deque(islands.reference_bus.tolist())
    for root in queue:
        depth[root] = 0
    steps = []
    while queue:
        bus = queue.popleft()
        for other, branch, sign in neighbours[bus]:
            if depth[other] < 0:
                depth[other] = depth[bus] + 1
                steps.append((bus, other, branch, sign))
                queue.append(other)
    return Forest(depth, steps)


def find_cycles(branches: Branches, forest: Forest) -> sparse.csr_array:
    """Find a basis of short cycles, as a matrix of +1 and -1 over the branches.

    Each branch outside the forest closes a cycle with the shortest path through the branches taken
    so far. No earlier cycle holds that branch, which makes the cycles independent. The same case
    always gives the same basis.
    """
    starts, ends = branches.from_bus.tolist(), branches.to_bus.tolist()
    neighbours: list[list[Step]] = [[] for _ in forest.depth]
    tree = [step[2] for step in forest.steps]
    for branch in tree:
        _link(neighbours, starts[branch], ends[branch], branch)
    chords = sorted(
        set(range(len(branches))).difference(tree),
        key=lambda k: (forest.depth[starts[k]] + forest.depth[ends[k]], k),
    )
    entries = []
    for cycle, chord in enumerate(chords):
        path = [(chord, 1), *_shortest_path(neighbours, ends[chord], starts[chord])]
        entries += [(cycle, branch, sign) for branch, sign in path]
        _link(neighbours, starts[chord], ends[chord], chord)
    return cycle_matrix(np.array(entries), len(branches))


def cycle_matrix(entries: np.ndarray, branch_count: int) -> sparse.csr_array:
    """Build the matrix from rows of (cycle, branch position, sign), as saved files keep it."""
    cycle, branch, sign = entries.reshape(-1, 3).astype(np.int64).T
    shape = (int(cycle.max(initial=-1)) + 1, branch_count)
    return sparse.csr_array((sign.astype(float), (cycle, branch)), shape=shape)


def cycle_entries(cycles: sparse.csr_array) -> np.ndarray:
    entries = cycles.tocoo()
    return np.column_stack([entries.row, entries.col, entries.data]).astype(np.int64)


def cycle_admittance(cycles: sparse.csr_array, branches: Branches) -> np.ndarray:
    """Return the weight of each cycle's KVL equation.

    It is the paper's y_l = Im(1 / sum z), or -1 / sum |z| where that would vanish or blow up.
    """
    total = abs(cycles) @ branches.impedance
    length = abs(cycles) @ np.abs(branches.impedance)
    usable = np.abs(total.imag) >= _VANISHING_REACTANCE * length
    return (1 / np.where(usable, total, 1j * length)).imag


def _link(neighbours: list[list[Step]], start: int, end: int, branch: int) -> None:
    neighbours[start].append((end, branch, 1))
    neighbours[end].append((start, branch, -1))


def _shortest_path(neighbours: list[list[Step]], source: int, goal: int) -> list[tuple[int, int]]:
    """Search breadth first, and return the path's branches with their directions."""
    came_by: dict[int, Step] = {source: (source, -1, 0)}
    queue = deque([source])
    while goal not in came_by:
        bus = queue.popleft()
        for other, branch, sign in neighbours[bus]:
            if other not in came_by:
                came_by[other] = (bus, branch, sign)
                queue.append(other)
    path = []
    while goal != source:
        goal, branch, sign = came_by[goal]
        path.append((branch, sign))
    return path
