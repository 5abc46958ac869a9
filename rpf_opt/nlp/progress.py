"""One line that shows how a long solve is going, and bars for other long work."""

import sys
import time
from contextvars import ContextVar
from typing import Any

import casadi
import numpy as np
from tqdm import tqdm

from rpf_opt.nlp.problem import Data
from rpf_opt.nlp.scaling import Scaling

QUIET_SECONDS = 2.0  # A solve that is shorter than this shows nothing.
_REFRESH_SECONDS = 0.2  # The line is rewritten at most this often.
_INNERMOST: "ContextVar[Progress | None]" = ContextVar("progress", default=None)


class Progress:
    """Writes to stderr on a terminal or in a notebook, and wipes its line at the end.

    Attributes:
        stage: If it is set, the runs within this one name it, and count the time from its start.
    """

    def __init__(self, wanted: bool) -> None:
        self._stream = sys.stderr
        self.is_shown = wanted and _is_watched(self._stream)
        self.stage, self._outer_stage = "", ""
        self._began = time.monotonic()
        if (outer := _INNERMOST.get()) is not None and outer.stage:
            self._began, self._outer_stage = outer._began, f"{outer.stage}, "
        self._due = self._began + QUIET_SECONDS
        self._width = 0

    def __enter__(self) -> "Progress":
        self._token = _INNERMOST.set(self)
        return self

    def __exit__(self, *exception: object) -> None:
        _INNERMOST.reset(self._token)
        if self._width:
            self._write(" " * self._width + "\r")

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def show(self, solver: str, state: str) -> None:
        now = time.monotonic()
        line = f"{self._outer_stage}{solver}: {now - self._began:.0f} s, {state}"
        self._due = now + _REFRESH_SECONDS
        self._width = max(self._width, len(line))
        self._write(line.ljust(self._width))

    def _write(self, text: str) -> None:
        print("\r" + text, end="", file=self._stream, flush=True)


class Watcher(casadi.Callback):
    """What casadi calls after each of IPOPT's iterations. It must live as long as its solver."""

    def __init__(self, functions: dict[str, Any]) -> None:
        super().__init__()
        self._rows = functions["nlp_g"].numel_out(0)
        self.construct("watcher", {})

    def follow(self, progress: Progress, data: Data, scaling: Scaling) -> None:
        """Report on a new run, since a solver is kept for several."""
        self._progress = progress
        self._data = data
        self._of_g = scaling.of_g
        self._iteration = 0

    def get_n_in(self) -> int:
        return casadi.nlpsol_n_out()

    def get_sparsity_in(self, index: int) -> Any:
        wanted = casadi.nlpsol_out(index) == "g"
        return casadi.Sparsity.dense(self._rows) if wanted else casadi.Sparsity(0, 0)

    def eval(self, iterate: list[Any]) -> list[int]:
        if self._progress.is_due():
            g = iterate[casadi.nlpsol_out().index("g")].full().ravel() / self._of_g
            excess = np.abs(g - np.clip(g, self._data.row_lower, self._data.row_upper))
            state = f"iteration {self._iteration}, violation {excess.max(initial=0.0):.1e}"
            self._progress.show("IPOPT", state)
        self._iteration += 1
        return [0]  # IPOPT is to go on.


def progress_bar(wanted: bool, **options: Any) -> tqdm:
    """Only a terminal or a notebook shows it, so that logs stay clean."""
    return tqdm(disable=not (wanted and _is_watched(sys.stderr)), **options)


def _is_watched(stream: Any) -> bool:
    try:
        return type(stream).__module__.startswith("ipykernel") or bool(stream.isatty())
    except (AttributeError, ValueError):  # There is no stream, or it is closed.
        return False
