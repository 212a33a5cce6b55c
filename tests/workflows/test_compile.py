import json
import re
import subprocess
import sys
from pathlib import Path

import ctdenoise.kernels

# In a process of its own, where no other test has loaded a kernel.
UNUSED = """
import importlib, json, sys
from ctdenoise.workflows.compile import _use_kernels
for share in range(3):
    _use_kernels(share, 3)
for module, name in json.loads(sys.argv[1]):
    if not getattr(importlib.import_module(f"ctdenoise.kernels.{module}"), name).signatures:
        print(module, name)
"""


def test_compiling_leaves_no_kernel_out():
    sources = Path(ctdenoise.kernels.__file__).parent.glob("*.py")
    kernels = [
        (path.stem, name) for path in sources for name in re.findall(r"@kernel\ndef (\w+)", path.read_text("utf-8"))
    ]
    assert ("tensor", "_tensor_tile") in kernels
    done = subprocess.run([sys.executable, "-c", UNUSED, json.dumps(kernels)], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, ""), done.stderr
