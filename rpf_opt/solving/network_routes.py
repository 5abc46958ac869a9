"""Which way a surrogate reached the solver, for the result's message."""

from rpf_opt.blocks.layout import is_learned
from rpf_opt.nlp.embedding import embedding_of
from rpf_opt.nlp.problem import memory_of
from rpf_opt.solving.engine.workspace import Workspace

_AS_MATRICES = "the network was evaluated as matrices"
_THROUGH_OMLT = "the solver got the network as OMLT's constraints"
_SWITCHED = "IPOPT zigzagged on the ReLUs as matrices, so it went on with OMLT's constraints"
_UNUSED = "the solver did not use the network"


class NetworkRoutes:
    """Make it before the first round, since a schedule leaves its network in a later one."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace, self._of_blocks, self._has_run = workspace, list[str](), False
        self._of_schedules = []
        for schedule, grid in workspace.periods.items():
            if is_learned(schedule) and not grid.is_on_network:
                self._of_schedules.append(_UNUSED)
            elif is_learned(schedule):
                route = _AS_MATRICES if workspace.settings.takes_arrays else _THROUGH_OMLT
                self._of_schedules.append(f"in the first rounds {route}")

    def note_run(self, has_switched: bool) -> None:
        """`has_switched` says that OMLT's constraints took the place of the matrices."""
        is_in_process = self._workspace.settings.is_bundled_ipopt
        takes_matrices = is_in_process and memory_of(self._workspace.model).as_matrices
        self._of_blocks, self._has_run = [], True
        for block in filter(is_learned, self._workspace.blocks):
            network = block.learned.network
            if not network.active or (embedding := embedding_of(network)) is None:
                self._of_blocks.append(_UNUSED)
            elif has_switched:
                self._of_blocks.append(_SWITCHED)
            elif takes_matrices and embedding.is_untouched(network):
                self._of_blocks.append(_AS_MATRICES)
            else:
                self._of_blocks.append(_THROUGH_OMLT)

    def remarks(self) -> list[str]:
        return list(dict.fromkeys(self._of_blocks + self._of_schedules)) if self._has_run else []
