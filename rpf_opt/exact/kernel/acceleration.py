"""Improve Gauss-Newton's steps from the last few of them.

Gauss-Newton leaves out the second-order term that comes with a non-zero residual. On a grid with
very weak branches its full steps then oscillate ever more widely, in a few directions that span the
whole grid.
"""

import numpy as np

from rpf_opt.exact.kernel.simd import LANES, compiled

# Anderson's method uses both past steps only if the squared sine of the angle between their changes
# is above this. Below it, rounding would decide their weights.
_LEAST_INDEPENDENCE = 1e-10
# Aitken's step length is at least this share of the full step, so that the iteration never stalls.
_SHORTEST_STEP = 0.01


@compiled
def extrapolate(step: np.ndarray, history: np.ndarray, iteration: int) -> None:
    """Replace the step by that of Anderson acceleration, with a memory of two steps.

    `history` holds the last plain step, the change that led to it, and the last two moves that were
    made. The weights of those moves minimise the plain step that is predicted to remain.
    """
    last, change, moved, earlier = history[0], history[1], history[2], history[3]
    if iteration == 0:
        history.fill(0.0)
    first, second = np.zeros(LANES), np.zeros(LANES)  # the weights of the last two moves
    if iteration >= 2:
        sums = np.zeros((8, LANES))
        for k in range(len(last)):
            for lane in range(LANES):
                now = step[k, lane]
                new, old = now - last[k, lane], change[k, lane]
                sums[0, lane] += new * new
                sums[1, lane] += new * old
                sums[2, lane] += old * old
                sums[3, lane] += new * now
                sums[4, lane] += old * now
                sums[5, lane] += now * now
                sums[6, lane] += moved[k, lane] * now
                sums[7, lane] += earlier[k, lane] * now
        for lane in range(LANES):
            # These are dot products of the step r and its last two changes a and b. The last two
            # are those of r with the two moves.
            aa, ab, bb, ra, rb, rr, ma, mb = sums[:, lane]
            determinant = aa * bb - ab * ab
            if iteration >= 3 and determinant > _LEAST_INDEPENDENCE * aa * bb:
                x, y = (ra * bb - rb * ab) / determinant, (rb * aa - ra * ab) / determinant
            else:
                x, y = ra / aa, 0.0
            # A step against the plain one would lead to a saddle point of rho.
            if rr - x * (ra + ma) - y * (rb + mb) > 0:
                first[lane], second[lane] = x, y
    for k in range(len(last)):
        for lane in range(LANES):
            now = step[k, lane]
            new = now - last[k, lane]
            step[k, lane] -= first[lane] * (new + moved[k, lane])
            step[k, lane] -= second[lane] * (change[k, lane] + earlier[k, lane])
            last[k, lane], change[k, lane] = now, new


@compiled
def remember(move: np.ndarray, history: np.ndarray) -> None:
    """Add the move that was made to the history of `extrapolate`."""
    for k in range(history.shape[1]):
        for lane in range(LANES):
            history[3, k, lane], history[2, k, lane] = history[2, k, lane], move[k, lane]


@compiled
def relax(step: np.ndarray, previous: np.ndarray, length: np.ndarray, adapt: bool) -> None:
    """Set the step length by Aitken's method, which is slower than Anderson's but more robust."""
    along, norm = np.zeros(LANES), np.zeros(LANES)
    for k in range(len(previous)):
        now, before = step[k], previous[k]
        for lane in range(LANES):
            change = before[lane] - now[lane]
            along[lane] += before[lane] * change
            norm[lane] += change * change
            before[lane] = now[lane]
    for lane in range(LANES):
        estimate = length[lane] * along[lane] / norm[lane]
        length[lane] = min(1.0, max(abs(estimate), _SHORTEST_STEP)) if adapt else 1.0
