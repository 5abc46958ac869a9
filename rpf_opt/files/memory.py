"""Refuse work that needs more memory than this process may still take."""

import os
import sys
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path

from rpf_opt.errors import InputError

_PROC = Path("/proc")
_CGROUPS = Path("/sys/fs/cgroup")
_KIB = 1024  # bytes in the "kB" of the files in /proc

# The bytes that are left under one limit, and that limit's name in a message.
Allowance = tuple[int, str]


def require_memory(needed: int, work: str, advice: str) -> None:
    """Refuse `work` if it needs more bytes than are available. `advice` says what to do instead."""
    allowances = [*_process_limits(), *_cgroup_limits(), *_physical_memory()]
    if not allowances:  # This system does not tell us, so the work is tried.
        return
    available, limit = min(allowances)
    if needed > available:
        raise InputError(
            f"{work} needs about {_as_size(needed)} of memory, but only "
            f"{_as_size(max(available, 0))} is available {limit}; {advice}"
        )


def _process_limits() -> Iterator[Allowance]:
    """What `ulimit -v` and `ulimit -d` leave, after what the process has already mapped."""
    if sys.platform == "win32":
        return
    import resource

    status = _read_table(_PROC / "self" / "status")
    for kind, in_use, name in (
        (resource.RLIMIT_AS, "VmSize", "address space (ulimit -v)"),
        (resource.RLIMIT_DATA, "VmData", "data (ulimit -d)"),
    ):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            yield limit - _KIB * status.get(in_use, 0), f"under this process's limit on {name}"


def _cgroup_limits() -> Iterator[Allowance]:
    """What the Linux control groups leave, by which containers and batch systems cap memory."""
    for line in _read(_PROC / "self" / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers:  # cgroup v2
            root = _CGROUPS
            limit_file, usage_file, prefix = "memory.max", "memory.current", ""
        elif "memory" in controllers.split(","):  # cgroup v1
            root = _CGROUPS / "memory"
            limit_file, usage_file = "memory.limit_in_bytes", "memory.usage_in_bytes"
            prefix = "total_"
        else:
            continue
        # The limits of a group's ancestors hold too, and a container may see only the root.
        group = Path(path.lstrip("/"))
        for folder in (root / each for each in (group, *group.parents)):
            limit = _read_number(folder / limit_file)
            if limit is None:
                continue
            # The usage includes cached files, which the kernel gives up on demand.
            counts = _read_table(folder / "memory.stat")
            cache = sum(counts.get(prefix + name, 0) for name in ("active_file", "inactive_file"))
            in_use = max((_read_number(folder / usage_file) or 0) - cache, 0)
            yield limit - in_use, "under the limit of this container or job (its cgroup)"


def _physical_memory() -> Iterator[Allowance]:
    """The free memory and swap on Linux. Other Unix systems tell only the installed memory."""
    counts = _read_table(_PROC / "meminfo")
    if "MemAvailable" in counts:
        yield _KIB * (counts["MemAvailable"] + counts.get("SwapFree", 0)), "on this machine"
    elif "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        pages = os.sysconf("SC_PHYS_PAGES")
        if pages > 0:
            yield pages * os.sysconf("SC_PAGE_SIZE"), "on this machine"


def _read(path: Path) -> str:
    """The file's text, which is empty if this system has no such file."""
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _read_number(path: Path) -> int | None:
    """The one number in a file, or None if it is missing or says "max"."""
    text = _read(path).strip()
    return int(text) if text.isdecimal() else None


def _read_table(path: Path) -> dict[str, int]:
    """The numbers in a file with lines such as `MemAvailable: 123 kB` or `active_file 123`."""
    lines = (line.split() for line in _read(path).splitlines())
    return {
        words[0].removesuffix(":"): int(words[1])
        for words in lines
        if len(words) > 1 and words[1].isdecimal()
    }


def _as_size(size: int) -> str:
    if size < 10**9:
        return f"{size / 10**6:.0f} MB"
    if size < 10**15:
        return f"{size / 10**9:,.2f} GB"
    return f"{Decimal(size) / 10**9:.1e} GB"  # A mistyped count may be too large for a float.
