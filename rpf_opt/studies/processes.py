"""Make a `ProcessPoolExecutor` safe against the death of a worker or of its parent.

All workers of a pool send their results through one pipe. If a worker is killed halfway through a
large result, the pool waits for the rest of it for ever. So a result goes into a file, and only the
file's name goes through the pipe, which takes so short a message in one piece.
"""

import multiprocessing
import os
import pickle
import shutil
import threading
from multiprocessing.process import BaseProcess
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import Any


def leave_result(result: Any, folder: str) -> str:
    """In a worker, write a result into a folder that only this user can open. Return its file."""
    with NamedTemporaryFile(dir=folder, delete=False) as stream:
        pickle.dump(result, stream, pickle.HIGHEST_PROTOCOL)
    return stream.name


def take_result(file: str) -> Any:
    """In the parent, read and remove a file of `leave_result`."""
    path = Path(file)
    with path.open("rb") as stream:
        result = pickle.load(stream)
    path.unlink()
    return result


class _ParentWatcher(threading.Thread):
    def __init__(self, parent: BaseProcess) -> None:
        super().__init__(daemon=True)
        self.parent = parent
        self.result_folder: str | None = None

    def run(self) -> None:
        self.parent.join()
        if self.result_folder is not None:
            shutil.rmtree(self.result_folder, ignore_errors=True)
        os._exit(1)  # sys.exit would end only this thread


def exit_with_parent(result_folder: str | None = None) -> None:
    """Make this worker remove `result_folder` and exit once its parent has ended, even by SIGKILL.

    The workers of a killed parent would otherwise wait for work for ever.
    """
    parent = multiprocessing.parent_process()
    if parent is None:
        return
    watcher = next((t for t in threading.enumerate() if isinstance(t, _ParentWatcher)), None)
    if watcher is None:
        watcher = _ParentWatcher(parent)
        watcher.start()
    watcher.result_folder = result_folder
