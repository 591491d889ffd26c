"""Which of jaxlib's GPU solvers loop over a batch, by the rules in its `solver_kernels_ffi.cc`."""

import math
from collections.abc import Sequence

_ROWS_EACH = 128  # for each matrix in the batch, up to which a factorisation is batched
_JACOBI = 32  # the largest side that is batched in an eigenproblem or an SVD


def serial_calls(target: str, shape: Sequence[int]) -> int:
    """Return how many calls, one after another, a custom call makes on an operand of this shape.

    A solver that is not known to be batched is taken to loop.
    """
    if "solver_" not in target:
        return 1
    routine, (*leading, rows, columns) = target.split("_")[1], shape
    batch, side = math.prod(leading), max(rows, columns)
    batched = {
        "potrf": True,
        "geqrf": side // batch <= _ROWS_EACH,
        "getrf": side // batch <= _ROWS_EACH and rows == columns,
        "syevd": side <= _JACOBI,
        "gesvdj": side <= _JACOBI,
    }
    return 1 if batched.get(routine) else batch
