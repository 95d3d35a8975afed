"""The width of this processor's SIMD registers, for loops that must not run out of them."""

import llvmlite.binding


def _width() -> int:
    try:
        return 8 if llvmlite.binding.get_host_cpu_features().get("avx512f") else 4
    except RuntimeError:  # LLVM cannot tell on every platform
        return 4


#: The `lanes` of one register. Numba's cache is kept apart for each kind of processor.
REGISTER = (0,) * _width()
#: The `lanes` of as many sums as it takes for none to wait on its own last step.
EIGHT_REGISTERS = REGISTER * 8
