"""Recognise that memory has run out, in whichever way a library reports it."""

import errno

# Compiled libraries raise a RuntimeError, ValueError or ImportError with one of these phrases.
_PHRASES = (
    "bad_alloc",  # casadi and other C++ code
    "bad allocation",  # the same on Windows
    "can't allocate memory",  # torch
    "not enough memory",  # torch on Windows, and SuperLU
    "out of memory",
    "cannot allocate memory",
    "failed to allocate memory",  # ONNX Runtime
    "malloc fails",  # SuperLU
    "array is too big",  # numpy and numba
    "failed to map segment",  # a shared library that is loaded under a cap on memory
)


def is_out_of_memory(error: BaseException | None) -> bool:
    """Whether this error, or one that it was raised in answer to, is a failed allocation."""
    while error is not None:
        if isinstance(error, MemoryError):
            return True
        if isinstance(error, OSError) and error.errno == errno.ENOMEM:
            return True
        # Our own messages quote users' files, which may contain any phrase.
        is_ours = type(error).__module__.startswith("rpf_opt")
        if not is_ours and any(phrase in str(error).lower() for phrase in _PHRASES):
            return True
        error = error.__context__
    return False


def out_of_memory_message(error: BaseException) -> str:
    lines = str(error).strip().splitlines()
    detail = f" ({lines[-1]})" if lines else ""
    return (
        f"the command ran out of memory{detail}; give it more, or ask for less at once, such as "
        "fewer periods, samples or --jobs, or a schedule in windows with --window and --step"
    )
