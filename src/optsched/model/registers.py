"""Small matrices that a kernel keeps in registers, which numba's own arrays never are.

Kernels compile these in. After a change here, delete the `__pycache__` beside this file.
"""

from typing import Any

import numba
from numba.core import cgutils
from numba.extending import intrinsic

from optsched.schedules.schedule import Floats

_SIDE = 4

# A function that is pasted into the kernel that calls it, where its constant arguments fold away.
inlined = numba.njit(inline="always")


@intrinsic
def _on_the_stack(_: Any) -> Any:
    def build(context: Any, builder: Any, *_: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_data_type(numba.float64), size=_SIDE**2)

    return numba.types.CPointer(numba.float64)(), build


@inlined
def small_matrix() -> Floats:
    """Room for a 4 × 4 matrix, which lasts until the kernel returns."""
    return numba.carray(_on_the_stack(), (_SIDE, _SIDE))
