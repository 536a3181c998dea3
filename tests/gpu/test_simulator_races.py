"""The simulated device finds planted races in any order of blocks, and passes their repairs."""

import numpy as np
import pytest

from accelplug.backends.cupy.kernel import SCRATCH, Kernel, Launch, prepare_launch, render_source

BLOCKS, THREADS = 4, 64
ORDERS = 50  # Enough to see most of the 24 orders of four blocks.
PARAMETERS = "double* x, double* out, unsigned* tickets"
NAMES = """
    __shared__ double s[64];
    __shared__ bool last;
    volatile double *vs = s, *vx = x;
    const int t = threadIdx.x, b = blockIdx.x, i = 64 * b + t;
"""
X = np.arange(1.0, BLOCKS * THREADS + 1)
TICKET = "if (t == 0) last = atomicInc(tickets, 3) == 3; __syncthreads();"
LAST = "const bool is_last = arrive_and_test_last(tickets);"
FINISHES_LAST = """
__device__ bool finishes_last(unsigned* ticket, unsigned blocks) {
    __shared__ bool is_last;
    __threadfence();
    __syncthreads();
    if (threadIdx.x == 0) is_last = atomicInc(ticket, blocks - 1) == blocks - 1;
    __syncthreads();
    if (is_last) __threadfence();
    return is_last;
}"""
TOTAL = "*out = x[0] + x[64] + x[128] + x[192];"

# A body with a gap, what leaves a race there, what repairs it, the report, and then out[0].
PLANTED = {
    "no barrier before a read": (
        "s[t] = x[i]; GAP out[i] = s[63 - t];",
        ("", "__syncthreads();"),
        ("shared memory.*this block", 64),
    ),
    "no barrier before memory is used again": (
        "vs[t] = x[i]; __syncthreads(); out[i] = vs[0]; GAP if (t == 0) vs[0] = 0;",
        ("", "__syncthreads();"),
        ("shared memory.*this block", 1),
    ),
    "a warp taken to run in step": (
        "vs[t] = x[i]; GAP out[i] = vs[t ^ 1];",
        ("", "__syncwarp();"),
        ("shared memory.*this block", 2),
    ),
    "a warp's barrier between warps": (
        "vs[t] = x[i]; GAP out[i] = vs[t ^ 32];",
        ("__syncwarp();", "__syncthreads();"),
        ("shared memory.*this block", 33),
    ),
    "a warp's barrier that leaves out a lane": (
        "vs[t] = x[i]; __syncwarp(GAP); out[i] = vs[t ^ 16];",
        ("t & 16 ? 0xffff0000 : 0xffff", "0xffffffff"),
        ("shared memory.*this block", 17),
    ),
    "a pointer to either kind of memory": (
        "double* p = *tickets ? x : s; p[t] = t; GAP out[i] = p[63 - t];",
        ("", "__syncthreads();"),
        ("shared memory.*this block", 63),
    ),
    "no barrier for global memory": (
        "x[i] *= 2; GAP out[i] = x[i ^ 1];",
        ("__threadfence();", "__syncthreads();"),
        ("global memory.*this block", 4),
    ),
    "two blocks write one word": (
        "if (t == 0) out[GAP] = b + 5;",
        ("b / 2", "b"),
        ("changes what thread 0 of another block wrote", 5),
    ),
    "two threads write one byte": (
        "((char*)x)[GAP] = t; if (i == 0) *out = 1;",
        ("i / 2", "i"),
        ("this block wrote", 1),
    ),
    "a read of another block's write": (
        "x[i] *= 2; __threadfence(); __syncthreads(); out[i] = x[i ^ GAP];",
        ("64", "1"),
        ("another block", 4),
    ),
    "half of a pair is another block's": (
        "if (t) return; x[2 * b + 1] = 7; double2 p = ((double2*)x)[GAP]; out[b] = p.x + p.y;",
        ("b ^ 1", "b"),
        ("another block", 8),
    ),
    "a counter that is not atomic": (
        "if (t == 0) GAP;",
        ("*out += 1", "atomicAdd(out, 1.0)"),
        ("another block wrote", 4),
    ),
    "a counter cleared by one of its users": (
        "if (i == 0) out[GAP] = 0; if (t == 0) atomicAdd(out, x[i]);",
        ("0", "1"),
        ("another block", 388),
    ),
    "no fence before the ticket": (
        f"if (t == 0) x[i] *= 2; GAP {TICKET} __threadfence(); if (last && t == 0) {TOTAL}",
        ("", "__threadfence();"),
        ("reads what thread 0 of another block wrote", 776),
    ),
    "a fence for the block alone": (
        f"if (t == 0) x[i] *= 2; GAP {TICKET} __threadfence(); if (last && t == 0) {TOTAL}",
        ("__threadfence_block();", "if (t == 0) __threadfence();"),
        ("another block wrote", 776),
    ),
    "no fence after the ticket": (
        f"if (t == 0) x[i] *= 2; __threadfence(); {TICKET} if (last && t == 0) {{ GAP }}",
        (TOTAL, TOTAL.replace("x[", "vx[")),
        ("another block wrote", 776),
    ),
    "a ticket taken before the writer is done": (
        f"if (t == 1) x[i - 1] *= 2; GAP {TICKET} __threadfence(); if (last && t == 0) {TOTAL}",
        ("__threadfence();", "__syncthreads(); if (t == 0) __threadfence();"),
        ("thread 1 of another block wrote", 776),
    ),
    "a write after the ticket": (
        f"GAP if (is_last && t == 0) {TOTAL}",
        (LAST + "x[i] *= 2;", "x[i] *= 2;" + LAST),
        ("another block wrote", 776),
    ),
    "the ticket of another tile": (
        "x[i] *= 2; if (finishes_last(tickets + GAP, 2) && t == 0)"
        "    atomicAdd(out, x[b / 2 * 128] + x[b / 2 * 128 + 64]);",
        ("b % 2", "b / 2"),
        ("another block", 776),
    ),
    "a scalar replaced while others read it": (
        "out[i] = *x + 1; if (GAP && t == 0) *x = 9;",
        ("(__syncthreads(), b == 3)", "finishes_last(tickets, 4)"),
        ("another block", 2),
    ),
    "a chain of tickets with a link missing": (
        "x[i] *= 2; if (GAP && finishes_last(tickets + 2, 2) && t == 0)" + TOTAL,
        ("b % 2", "finishes_last(tickets + b / 2, 2)"),
        ("another block", 776),
    ),
}


@pytest.fixture(scope="module")
def kernels():
    """One module for them all, which compiles much sooner than one for each."""
    import cupy

    text = render_source(Kernel("unused", "", "", FINISHES_LAST), "float64")
    for number, (body, fillings, _) in enumerate(PLANTED.values()):
        for kind, filling in zip(("racy", "repaired"), fillings, strict=True):
            text += f'extern "C" __global__ void {kind}{number}({PARAMETERS})'
            text += f"{{ {NAMES} {body.replace('GAP', filling)} }}\n"
    module = cupy.RawModule(code=text)

    def run(kind, name):
        out = cupy.zeros(X.size)
        kernel = module.get_function(f"{kind}{list(PLANTED).index(name)}")
        kernel((BLOCKS,), (THREADS,), (cupy.asarray(X), out, cupy.zeros(3, "uint32")))
        return out[0].item()

    return run


@pytest.mark.parametrize("name", PLANTED)
def test_a_race_is_found_and_its_repair_passes(device, kernels, name):
    report, expected = PLANTED[name][2]
    for _ in range(ORDERS):
        assert kernels("repaired", name) == expected
        with pytest.raises(RuntimeError, match=f"race in .*{report}"):
            kernels("racy", name)
    assert len(device.races) == ORDERS
    device.races.clear()


@pytest.mark.parametrize(
    ("barrier", "cooperative", "report"),
    [
        ("__syncthreads();", True, "race in global memory"),
        ("synchronize_grid(counters);", False, "without a cooperative launch"),
        ("if (blockIdx.x) synchronize_grid(counters); else return;", True, "deadlock"),
        ("synchronize_grid(counters);", True, None),
    ],
)
def test_a_grid_barrier_orders_blocks(cupy, device, barrier, cooperative, report):
    body = f"""const int i = 64 * blockIdx.x + threadIdx.x;
        shared[threadIdx.x] = x[i] *= 2; {barrier} out[i] = x[i ^ 64] + shared[threadIdx.x];"""
    kernel = Kernel("exchange", f"T* x, T* out, {SCRATCH}", body)
    run, _, allocate = prepare_launch(
        Launch(kernel, BLOCKS, THREADS, (), 1, cooperative), "float64"
    )
    arguments = (cupy.asarray(X), out := cupy.empty(X.size), *allocate())
    if report:
        with pytest.raises(RuntimeError, match=report):
            run(arguments)
        device.races.clear()
    else:
        run(arguments)
        np.testing.assert_array_equal(out.get(), 2 * X + 2 * X[np.arange(X.size) ^ 64])


def test_the_order_is_shuffled_and_repeats_with_its_seed(cupy, device):
    text = """extern "C" __global__ void queue(int* turns) {
        turns[1 + atomicAdd(turns, 1)] = 2 * blockIdx.x + threadIdx.x;
    }"""

    def order():
        turns = cupy.zeros(41, "int32")
        cupy.RawKernel(text, "queue")((20,), (2,), (turns,))
        return turns.get()[1:]

    device.seed("one")
    first, second = order(), order()
    assert sorted(first) == sorted(second) == list(range(40))
    assert (first // 2 != second // 2).any()
    assert set(first[::2] % 2) == {0, 1}
    device.seed("one")
    assert (order() == first).all()
    device.seed("another")
    assert (order() != first).any()


def test_the_kernels_of_cupy_pass(cupy):
    host = np.random.default_rng(0).integers(0, 9, (70, 90))
    for compute in (
        lambda xp, a: a.sum(axis=0),
        lambda xp, a: a.argmax(axis=1),
        lambda xp, a: xp.cumsum(a),
        lambda xp, a: xp.cumsum(a, axis=1),
        lambda xp, a: a[a > 4],
        lambda xp, a: xp.bincount(a.ravel()),
    ):
        np.testing.assert_array_equal(compute(cupy, cupy.asarray(host)).get(), compute(np, host))
