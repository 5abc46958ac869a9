"""Run a user's torch module, and hand its activations to `chain`."""

import copy
from typing import Any

import numpy as np
import torch
from torch.overrides import TorchFunctionMode

from rpf_opt.errors import InputError
from rpf_opt.learning.importing.chain import Activate, Observe, refusal

_KINDS = {"tanh": "tanh", "sigmoid": "sigmoid", "special_expit": "sigmoid", "softplus": "softplus"}
_SOFTPLUS_THRESHOLD = 20.0  # torch's own: above it the curve is within 2e-9 of a line


class TorchFunction:
    """On a float64 copy in evaluation mode, so the user's module stays as it is."""

    def __init__(self, module: Any) -> None:
        if not isinstance(module, torch.nn.Module):
            raise InputError(f"from_torch takes a torch.nn.Module, not {type(module).__name__}")
        if isinstance(module, torch.jit.ScriptModule):
            raise InputError("from_torch takes the module itself, not its TorchScript")
        module = getattr(module, "_orig_mod", module)  # of torch.compile
        self.name, self._inside = f"the {type(module).__name__}", [""]
        self._module = copy.deepcopy(module).cpu().double().eval()
        for name, layer in self._module.named_modules():
            label = f"layer {name} ({type(layer).__name__})" if name else ""
            is_torchs = type(layer).__module__.startswith("torch.") and not list(layer.children())
            where = label if is_torchs else f"a call in {label or 'forward'} ({{}})"
            layer.register_forward_pre_hook(lambda *_, where=where: self._inside.append(where))
            layer.register_forward_hook(lambda *_: self._inside.__delitem__(-1))

    def __call__(self, rows: np.ndarray, activate: Activate, observe: Observe) -> np.ndarray:
        given = _traced(torch.tensor(rows))
        try:
            with torch.no_grad(), _Watching(self, activate, observe):
                output = self._module(given)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"{self.name} does not take rows of {rows.shape[1]} controls: {error}"
            ) from error
        if not isinstance(output, torch.Tensor):
            raise InputError(f"{self.name} must return one tensor: vm, then phi")
        return output.numpy()

    def layer(self, call: str) -> str:
        return self._inside[-1].replace("{}", call) or f"the module ({call})"


class _Watching(TorchFunctionMode):
    def __init__(self, function: TorchFunction, activate: Activate, observe: Observe) -> None:
        super().__init__()
        self._function, self._activate, self._observe = function, activate, observe

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        call, kwargs = getattr(func, "__name__", "?"), kwargs or {}
        # All stays in float64, whatever the module converts to or keeps outside its buffers.
        args = [each.double() if _is_real(each) else each for each in args]
        if call in ("float", "half", "bfloat16", "to") and _is_real(args[0]):
            return args[0]
        layer = self._function.layer(call)
        if (kind := _KINDS.get(call.removesuffix("_"))) and _is_traced([*args, *kwargs.values()]):
            output = self._activated(kind, layer, *args, **kwargs)
            return args[0].copy_(output) if call.endswith("_") else output
        output = func(*args, **kwargs)
        if _is_traced([*args, *kwargs.values()]):
            for each in filter(_is_real, output if isinstance(output, tuple) else [output]):
                self._observe(layer, _traced(each).detach().numpy())
        return output

    def _activated(
        self, kind: str, layer: str, input: Any, beta: float = 1.0, threshold: float = 20.0
    ) -> torch.Tensor:
        if threshold < _SOFTPLUS_THRESHOLD:
            raise refusal(
                self._function.name, f"{layer}, which turns linear early (threshold {threshold:g}),"
            )
        output = self._activate(kind, layer, beta * input.detach().numpy())
        return _traced(torch.tensor(output / beta))


def _is_real(value: Any) -> bool:
    return isinstance(value, torch.Tensor) and value.is_floating_point()


def _traced(tensor: Any) -> Any:
    tensor._rpf_traced = True
    return tensor


def _is_traced(value: Any) -> bool:
    """Whether it depends on the controls, unlike a weight."""
    if isinstance(value, list | tuple):
        return any(map(_is_traced, value))
    return getattr(value, "_rpf_traced", False)
