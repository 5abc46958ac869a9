"""Find IPOPT's executable. The one from IDAES is started in the environment that IDAES gives it."""

import os
import shutil
import subprocess
from pathlib import Path
from typing import Any

from pyomo.solvers.plugins.solvers.IPOPT import IPOPT

_FIRST_WITH_WALL_TIME = (3, 14)  # An older IPOPT ends on `max_wall_time` with "Unknown keyword".


class Executable(IPOPT):
    """Pyomo's own interface. If an `optional` one cannot run, the solve goes on in process."""

    def __init__(self, path: Path, optional: bool = False) -> None:
        super().__init__(executable=str(path))
        self.path = path
        self.optional = optional
        self.is_broken = False

    def create_command_line(self, executable: str, problem_files: Any) -> Any:
        command = super().create_command_line(executable, problem_files)
        if self.path.parent == _idaes_folder():
            command.env.update(_idaes_paths(command.env))
        return command


def idaes_executable() -> Path | None:
    found = shutil.which("ipopt", path=_idaes_folder())
    return Path(found) if found else None


def path_executable() -> Path | None:
    found = shutil.which("ipopt")
    return Path(found) if found else None


def is_ipopt(solver: Any) -> bool:
    """Whether it is IPOPT by any interface: `ipopt`, `ipopt_v2`, `appsi_ipopt` or `asl:ipopt`."""
    if isinstance(solver, str):
        return "ipopt" in solver.lower()
    names = [getattr(solver, "name", ""), *(kind.__name__ for kind in type(solver).__mro__)]
    if callable(getattr(solver, "executable", None)):
        names.append(Path(solver.executable() or "").name)
    return any("ipopt" in str(name).lower() for name in names)


def takes_wall_time(solver: Any) -> bool:
    """Whether this IPOPT is known to have the option `max_wall_time`."""
    try:
        version = solver.version()
    except (AttributeError, OSError, ValueError, subprocess.SubprocessError):
        return False
    return version is not None and tuple(version) >= _FIRST_WITH_WALL_TIME


def _idaes_folder() -> Path:
    """Where `idaes get-extensions` puts IPOPT. Importing idaes to ask would take seconds."""
    folder = os.environ.get("IDAES_DATA")
    if not folder:
        windows = os.name == "nt"
        folder = os.path.expandvars(r"%LOCALAPPDATA%\idaes") if windows else "~/.idaes"
    return Path(os.path.expanduser(folder)) / "bin"


def _idaes_paths(environment: dict[str, str]) -> dict[str, str]:
    """What `import idaes` sets, so that its executables find the libraries beside them."""
    folder = str(_idaes_folder().absolute())
    paths = {"PATH": [folder, environment.get("PATH")]}
    if os.name != "nt":
        for name in ("LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH"):
            paths[name] = [environment.get(name), folder]
    return {name: os.pathsep.join(filter(None, parts)) for name, parts in paths.items()}
