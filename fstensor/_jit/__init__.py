"""The one way in which functions are compiled and cached."""

from collections.abc import Callable
from typing import Any, TypeVar, cast, overload

import numpy as np
from numpy.typing import NDArray

from fstensor._jit.kernels import Kernel, Options, compiled

__all__ = ["ZERO", "Array", "compiled", "kernel", "kernel_like", "leaf", "numpy_fallback", "reduction"]

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])

# Numba compiles a callee a second time for a literal 0, but not for this.
ZERO = cast(int, np.int64(0))


@overload
def kernel(function: Function, /) -> Function: ...
@overload
def kernel(*, allocates: bool) -> Callable[[Function], Function]: ...
def kernel(function: Any = None, /, *, allocates: bool = True) -> Any:
    """Compile with Numba on first use: free of the GIL, cached on disk, NaN kept.

    Args:
        function: A function in the part of Python and NumPy that Numba compiles.
        allocates: A function that makes no arrays can say False, and so skip the reference counting
            that dominates small calls.

    Example:
        >>> import fstensor as fs
        >>> @fs.kernel
        ... def harmonic(n):
        ...     total = 0.0
        ...     for i in range(n):
        ...         total += 1 / (i + 1)
        ...     return total
        >>> harmonic(2)
        1.5
    """
    options = Options(allocates=allocates)
    return (lambda function: Kernel(function, options)) if function is None else Kernel(function, options)


def leaf(function: Function) -> Function:
    """A kernel that makes no arrays and is meant for other kernels to call, which is quicker to compile."""
    return cast(Function, Kernel(function, Options(allocates=False, from_python=False)))


def reduction(function: Function) -> Function:
    """A leaf whose sums may be reordered, so that they vectorise."""
    return cast(Function, Kernel(function, Options(allocates=False, from_python=False, reorders=True)))


def kernel_like(callee: Callable[..., Any], closure: Function) -> Function:
    """A `closure` over a model's functions, as a kernel if `callee` is one, and else as plain Python.

    It counts as part of the callee's module, so that another package's kernels are never interpreted.
    """
    if not hasattr(callee, "py_func"):
        return closure
    closure.__module__ = callee.__module__
    # A call copies the model's whole state, which can cost as much as a small step does.
    for cell in closure.__closure__ or ():
        if isinstance(cell.cell_contents, Kernel):
            cell.cell_contents = cell.cell_contents.inlined()
    return kernel(allocates=False)(closure)


def numpy_fallback(of: Callable[..., Any]) -> Callable[[Function], Function]:
    """Give a kernel a body in whole-array NumPy, which runs in its place when work is interpreted.

    It must give the same results, or return NotImplemented to leave a call to the kernel's own code. It calls
    no kernel. Only loops that dominate a small run need one.
    """

    def register(function: Function) -> Function:
        cast(Kernel, of).numpy_fallback = function
        return function

    return register
