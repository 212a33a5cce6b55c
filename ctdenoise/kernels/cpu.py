"""The CPU that kernels are compiled for."""

import numba
from llvmlite import binding
from numba.core import codegen


def target_cpu() -> str:
    """Its name and features. A virtual machine may hide some features of a CPU of the same name."""
    features = numba.config.CPU_FEATURES
    if features is None:
        features = codegen.get_host_cpu_features()
    return f"{numba.config.CPU_NAME or binding.get_host_cpu_name()} {features}"


HAS_AVX512 = "+avx512f" in target_cpu()
