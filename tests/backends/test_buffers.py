"""A pooled buffer has one user at a time, and the pool lasts for one session in one thread."""

import weakref
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context

import numpy as np

from accelplug.backends.numpy import buffers
from tests.support import python


def allocate():
    return buffers.empty((20_000,), np.dtype(float))


def allocate_in_a_session():
    with buffers.recycling(True):
        return allocate()


def test_a_thread_that_inherits_the_context_does_not_share_the_pool():
    with buffers.recycling(True), ThreadPoolExecutor(1) as executor:
        address = allocate().ctypes.data
        nested_address = allocate_in_a_session().ctypes.data
        assert nested_address == address
        for task in (allocate, allocate_in_a_session):
            other_address = executor.submit(copy_context().run, task).result().ctypes.data
            assert other_address != address


def test_an_inherited_context_does_not_keep_the_buffers():
    with buffers.recycling(True):
        reference, context = weakref.ref(allocate()), copy_context()
    assert (reference(), len(context) > 0) == (None, True)


def test_a_weakly_referenced_buffer_is_not_reused():
    with buffers.recycling(True):
        reference = weakref.ref(allocate())
        assert allocate() is not reference()


def test_workers_do_not_inherit_the_context_of_a_solve():
    code = """
        from contextvars import ContextVar
        from accelplug.backends.numpy.threads import run_all
        variable, seen = ContextVar("variable", default="unset"), set()
        variable.set("set")
        run_all(lambda: seen.add(variable.get()), [(), ()])
        print(*sorted(seen))
    """
    assert python(code, PYTHON_THREAD_INHERIT_CONTEXT=1) == "set unset"
