"""Better steps for Gauss-Newton, from the last few.

It leaves out the curvature that comes with a non-zero residual. On a grid with very weak branches
its full steps then swing ever wider, in a few directions that span the whole grid.
"""

import numpy as np

from rpf_opt.exact.kernel.simd import LANES, compiled


@compiled
def extrapolate(step: np.ndarray, history: np.ndarray, iteration: int) -> None:
    """Anderson's method with a memory of two: replace the step by one that would leave the least.

    `history` has the last plain step, the change of it before, and the two moves that were made.
    """
    last, change, moved, earlier = history[0], history[1], history[2], history[3]
    if iteration == 0:
        history.fill(0.0)
    sums = np.zeros((8, LANES))
    for k in range(len(last) if iteration >= 2 else 0):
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
    first, second = np.zeros(LANES), np.zeros(LANES)
    for lane in range(LANES if iteration >= 2 else 0):
        aa, ab, bb, ra, rb, rr, ma, mb = sums[:, lane]
        x, y, determinant = ra / aa, 0.0, aa * bb - ab * ab
        if iteration >= 3 and determinant > 1e-10 * aa * bb:
            x, y = (ra * bb - rb * ab) / determinant, (rb * aa - ra * ab) / determinant
        # A step against the plain one would lead to a saddle of rho.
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
    for k in range(history.shape[1]):
        for lane in range(LANES):
            history[3, k, lane], history[2, k, lane] = history[2, k, lane], move[k, lane]


@compiled
def relax(step: np.ndarray, previous: np.ndarray, length: np.ndarray, adapt: bool) -> None:
    """Aitken's step length, from the last two steps. It is slower, and surer."""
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
        length[lane] = min(1.0, max(abs(estimate), 0.01)) if adapt else 1.0
