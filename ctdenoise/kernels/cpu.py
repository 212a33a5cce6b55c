"""The CPU that kernels are compiled for. It is found without Numba, which is slow to import."""

import os
from contextlib import suppress

from llvmlite import binding


def target_cpu() -> str:
    """Its name and features. A virtual machine may hide some features of a CPU of the same name."""
    name = os.environ.get("NUMBA_CPU_NAME") or binding.get_host_cpu_name()
    features = os.environ.get("NUMBA_CPU_FEATURES")
    if features is None and name.lower() != "generic":
        with suppress(RuntimeError):  # where LLVM cannot tell
            features = binding.get_host_cpu_features().flatten()
    target = f"{name} {features or ''}"
    return target.replace("+avx", "-avx") if os.environ.get("NUMBA_ENABLE_AVX") == "0" else target


HAS_AVX512 = "+avx512f" in target_cpu()
