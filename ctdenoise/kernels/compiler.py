"""Numba's compiler, less the work that our kernels do not need.

Should Numba rename a pass that is left out here, it runs again, which only costs time.
"""

import gc
from typing import Any

from numba.core.compiler import Compiler

# For `with`, closures, array expressions and literal loops.
_UNUSED_PASSES = {
    "with_lifting",
    "inline_closure_likes",
    "make_function_op_code_to_jit_function",
    "inline_inlinables",
    "find_literally",
    "literal_unroll",
    "LiteralPropagation",
    "nopython_rewrites",
}


class KernelCompiler(Compiler):
    def define_pipelines(self) -> Any:
        pipelines = super().define_pipelines()
        for pipeline in pipelines:
            pipeline.passes = [each for each in pipeline.passes if each[0].name() not in _UNUSED_PASSES]
            pipeline.finalize()
        return pipelines

    def compile_extra(self, function: Any) -> Any:
        # Compiling makes millions of objects that stay, which the collector would go through again and again.
        was_on = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if was_on:
                gc.enable()
