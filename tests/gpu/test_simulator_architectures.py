"""Every kernel compiles for real GPUs: the written ones here, and generated ones as they arise."""

import pkgutil
from importlib import import_module

import pytest

from accelplug.backends import cupy as package
from accelplug.backends.cupy.kernel import Kernel, compile_kernel, render_source


def require_compiles(*args):
    """The simulator's modules need CuPy, which collecting this file must not."""
    import_module("tests.simulator.architectures").require_compiles(*args)


def written_kernels():
    """Each `Kernel` at the top level of a module of the CuPy backend."""
    found = pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
    modules = [package, *(import_module(module.name) for module in found)]
    return sorted({v for module in modules for v in vars(module).values() if isinstance(v, Kernel)})


def test_every_written_kernel_compiles():
    kernels = written_kernels()
    assert {"inners", "csr_product"} <= {kernel.name for kernel in kernels}
    for kernel in kernels:
        renamed = kernel._replace(name=f"written_{kernel.name}")  # CUDA may have the bare name.
        for dtype in ("float32", "float64"):
            require_compiles(render_source(renamed, dtype))


def test_a_generated_kernel_must_compile_for_the_newer_gpu_too():
    body = "#if __CUDA_ARCH__ == 900\n#error planted\n#endif"
    with pytest.raises(AssertionError, match=r"sm_90: .*planted"):
        compile_kernel(Kernel("older", "", body), "float64")
