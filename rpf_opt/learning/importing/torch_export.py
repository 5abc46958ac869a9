"""Export a copy of a user's torch module to ONNX, and run that copy for comparison."""

import copy
import io
import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from importlib.util import find_spec
from typing import Any
from unittest import mock

import numpy as np
import onnx
import torch

from rpf_opt.errors import InputError
from rpf_opt.learning.importing.onnx_model import FREE_BATCH, inlined
from rpf_opt.learning.importing.operators import SOFTPLUS_THRESHOLD, softplus_jump
from rpf_opt.learning.importing.torch_rewrites import DENSE_PRODUCTS, SCATTER_SUMS, Rewriting

_OPSET = 20  # the first that has GELU as one node


class NotExported(InputError):
    """One of torch's exporters does not take the module."""


class TorchModule:
    """A copy in evaluation mode, so that the user's module stays as it is.

    The copy is in float64, unless the module converts to its own type on the way.
    """

    def __init__(self, module: Any, rows: np.ndarray) -> None:
        if not isinstance(module, torch.nn.Module):
            raise InputError(f"from_torch takes a torch.nn.Module, not {type(module).__name__}")
        if isinstance(module, torch.jit.ScriptModule):
            raise InputError("from_torch takes the module itself, not its TorchScript")
        module = getattr(module, "_orig_mod", module)  # of torch.compile
        self.name = f"the {type(module).__name__}"
        for name, layer in module.named_modules():
            # The older exporter leaves the threshold out without a word.
            if isinstance(layer, torch.nn.Softplus) and layer.threshold < SOFTPLUS_THRESHOLD:
                cause = softplus_jump(layer.threshold)
                raise InputError(f"{self.name}: layer {name} cannot be imported: {cause}")
        self._example = np.resize(rows, (FREE_BATCH, rows.shape[1]))
        try:
            self._use_copy(module, torch.float64)
        except InputError:
            self._use_copy(module, torch.float32)

    def _use_copy(self, module: torch.nn.Module, dtype: torch.dtype) -> None:
        try:
            self._module, self._dtype = _copy_of(module, dtype), dtype
        except Exception as error:
            raise InputError(f"{self.name} cannot be copied: {error}") from error
        self.run(self._example)

    def run(self, rows: np.ndarray) -> np.ndarray:
        try:
            with self._running(), Rewriting(DENSE_PRODUCTS):
                output = self._module(torch.tensor(rows, dtype=self._dtype))
        except Exception as error:
            raise InputError(
                f"{self.name} does not take rows of {rows.shape[1]} controls: {error}"
            ) from error
        if not isinstance(output, torch.Tensor):
            raise InputError(f"{self.name} must return one tensor: vm, then phi")
        return output.detach().double().numpy()

    def exporters(self) -> list[Callable[[], onnx.ModelProto]]:
        """To be tried in turn.

        The TorchScript exporter takes a hundredth of the time, but it loses some writes in place.
        The comparison with the module notices that, and the newer exporter then has its turn.
        """
        exporters = [self._by_torchscript]
        if find_spec("onnxscript") is not None:
            exporters.append(self._by_dynamo)
        return exporters

    def _by_torchscript(self) -> onnx.ModelProto:
        stream = io.BytesIO()
        older = {"dynamo": False} if torch.__version__ >= "2.5" else {}  # 2.4 has no other
        with Rewriting(DENSE_PRODUCTS | SCATTER_SUMS):
            self._export(stream, do_constant_folding=False, **older)
        return inlined(self.name, onnx.load_model_from_string(stream.getvalue()))

    def _by_dynamo(self) -> onnx.ModelProto:
        return inlined(self.name, self._export(None, dynamo=True, optimize=False).model_proto)

    def _export(self, target: Any, **options: Any) -> Any:
        example = (torch.tensor(self._example, dtype=self._dtype),)
        try:
            with self._running(), _quiet():
                return torch.onnx.export(
                    self._module, example, target, opset_version=_OPSET, verbose=False, **options
                )
        except Exception as error:
            cause = str(error.__cause__ or error).strip().partition("\n")[0]
            if find_spec("onnxscript") is None:
                cause += " (torch's newer exporter takes more: pip install onnxscript)"
            raise NotExported(f"{self.name} cannot be exported to ONNX: {cause}") from error

    @contextmanager
    def _running(self) -> Iterator[None]:
        """A tensor that `forward` makes, as by `torch.zeros`, gets the copy's type too."""
        before = torch.get_default_dtype()
        torch.set_default_dtype(self._dtype)
        try:
            with torch.no_grad():
                yield
        finally:
            torch.set_default_dtype(before)


def _copy_of(module: torch.nn.Module, dtype: torch.dtype) -> torch.nn.Module:
    """Tensors that are plain attributes are converted too.

    Pruning and weight normalisation keep a computed tensor there, which torch refuses to copy.
    """
    converted = {
        id(value): value.detach().to("cpu", dtype if value.is_floating_point() else None, copy=True)
        for layer in module.modules()
        for value in vars(layer).values()
        if isinstance(value, torch.Tensor)
    }
    twin = copy.deepcopy(module, converted).to("cpu", dtype).eval()
    for layer in twin.modules():
        for name, value in [*layer.named_buffers(recurse=False), *vars(layer).items()]:
            if isinstance(value, torch.Tensor) and value.layout != torch.strided:
                setattr(layer, name, value.to_dense())
    return twin


@contextmanager
def _quiet() -> Iterator[None]:
    """The exporters warn of much that the comparison with the module settles."""
    disabled = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            mock.patch.object(torch._C, "_jit_onnx_log", create=True),  # prints a failed graph
            redirect_stdout(io.StringIO()),
            redirect_stderr(io.StringIO()),
        ):
            yield
    finally:
        logging.disable(disabled)
