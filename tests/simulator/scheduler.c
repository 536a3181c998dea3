/* Runs a kernel's blocks in turn, in a shuffled order, and the threads of each forwards or
   backwards. Threads that cooperate are fibers, which yield at barriers. It follows races.c. */
#include <setjmp.h>
#include <string.h>

#define STACK 32768
#define MULTIPROCESSORS 4

Thread *thread;
u32 ctaid[3], ntid[3], nctaid[3];
char shared_memory[SHARED_MEMORY] __attribute__((aligned(128)));
char failure[256];
u64 bytes_read; /* From global memory, in the latest launch. */
unsigned short seed[4]; /* The state of nrand48, with room for a u64. */

static int reverse;
static Thread resident_threads[MULTIPROCESSORS][MAX_THREADS], *threads;
static char resident_shared[MULTIPROCESSORS][SHARED_MEMORY];
static char stacks[MULTIPROCESSORS][MAX_THREADS][STACK] __attribute__((aligned(16)));
static void *scheduler_stack;
static void (*kernel)(char **);
static char **parameters;
static u64 shared_size;
static const struct Range { u64 start, end; } *ranges; /* The device's allocations, in order. */
static u64 range_count;
static jmp_buf on_failure;

void fail(const char *reason) {
    snprintf(failure, sizeof failure, "%s (block %u, thread %u)", reason, ctaid[0], thread->index);
    _longjmp(on_failure, 1);
}

u64 shared_address(u64 offset, int size, int count, int access) {
    offset = (u32)offset;
    if (offset & (size * count - 1)) fail("misaligned address");
    if (offset + size * count > shared_size) fail("shared memory access out of bounds");
    for (int i = 0; i < count; i++) watch(offset + i * size, access, 1);
    return (u64)shared_memory + offset;
}

static int is_allocated(u64 address, int size) {
    if (!range_count) return 0;
    const struct Range *range = ranges; /* By bisection, the last that starts by `address`. */
    for (u64 n = range_count; n > 1; n -= n / 2)
        range += range[n / 2].start <= address ? n / 2 : 0;
    return address >= range->start && address < range->end && size <= range->end - address;
}

u64 global_address(u64 address, int size, int count, int access) {
    if (address & (size * count - 1)) fail("misaligned address");
    if (!is_allocated(address, size * count))
        fail("global memory access out of bounds, or on another device");
    for (int i = 0; i < count; i++) watch(address + i * size, access, 0);
    if (access & READ) bytes_read += size * count;
    return address;
}

/* It may also point into shared memory or the stack. */
u64 generic_address(u64 address, int size, int count, int access) {
    if (address - (u64)__builtin_frame_address(0) < STACK) return address;
    u64 offset = address - (u64)shared_memory;
    return offset < shared_size ? shared_address(offset, size, count, access)
                                : global_address(address, size, count, access);
}

void switch_stack(void **save, void *resume);
__asm__(".text\n.globl switch_stack\n.hidden switch_stack\nswitch_stack:\n"
        "push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15\n"
        "mov %rsp, (%rdi); mov %rsi, %rsp\n"
        "pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp; ret");

static void yield(u32 state) {
    thread->state = state;
    switch_stack(&thread->stack, scheduler_stack);
}

void barrier(void) { yield(AT_BARRIER); }
void grid_barrier(void) { yield(AT_GRID_BARRIER); }

u64 shuffle(u64 value, int source_lane, u32 mask) {
    if (!(mask >> (thread->index & 31) & 1)) fail("lane not in its own warp mask");
    thread->offered = value;
    thread->source_lane = source_lane;
    thread->mask = mask;
    yield(AT_WARP_OP);
    return thread->received;
}

void warp_barrier(u32 mask) { shuffle(0, NO_LANE, mask); }

static void fiber(void) {
    kernel(parameters);
    yield(DONE);
}

/* Complete the shuffle that thread i waits in, if all its lanes have arrived. */
static int complete_shuffle(u32 i, u32 count) {
    Thread *warp = threads + (i & ~31u);
    u32 mask = threads[i].mask, arrived = 0;
    for (u32 lane = 0; lane < 32 && (i & ~31u) + lane < count; lane++) {
        if (!(mask >> lane & 1) || warp[lane].state == DONE) continue;
        if (warp[lane].state != AT_WARP_OP || warp[lane].mask != mask) return 0;
        arrived |= 1u << lane;
    }
    if (threads[i].source_lane == NO_LANE) pass_warp_barrier(i & ~31u, arrived);
    for (u32 lane = 0; lane < 32; lane++) {
        if (!(arrived >> lane & 1)) continue;
        int source = warp[lane].source_lane & 31;
        warp[lane].received = arrived >> source & 1 ? warp[source].offered : ~0u;
        warp[lane].state = RUNNING;
    }
    return 1;
}

/* Returns whether the block waits at a grid barrier. */
static int run_fibers(u32 count) {
    for (;;) {
        for (u32 j = 0; j < count; j++) {
            thread = threads + (reverse ? count - 1 - j : j);
            if (thread->state == RUNNING) switch_stack(&scheduler_stack, thread->stack);
        }
        int shuffled = 0, alive = 0, waiting = 0, polling = 0;
        for (u32 i = 0; i < count; i++) {
            alive += threads[i].state != DONE;
            waiting += threads[i].state == AT_BARRIER;
            polling += threads[i].state == AT_GRID_BARRIER;
            if (threads[i].state == AT_WARP_OP) shuffled |= complete_shuffle(i, count);
        }
        if (shuffled) continue;
        if (waiting + polling != alive) fail("deadlock: divergent barrier or warp operation");
        if (polling || !alive) return polling > 0;
        pass_barrier();
        for (u32 i = 0; i < count; i++)
            if (threads[i].state == AT_BARRIER) threads[i].state = RUNNING;
    }
}

static u64 *shuffled_blocks(u64 count) {
    static u64 *order;
    order = realloc(order, count * sizeof *order);
    for (u64 i = 0; i < count; i++) {
        u64 j = nrand48(seed) % (i + 1);
        order[i] = order[j];
        order[j] = i;
    }
    return order;
}

static void enter_block(u64 block, u64 slot) {
    threads = resident_threads[slot];
    reverse = jrand48(seed) < 0;
    begin_block();
    ctaid[0] = block % nctaid[0];
    ctaid[1] = block / nctaid[0] % nctaid[1];
    ctaid[2] = block / nctaid[0] / nctaid[1];
}

/* Returns whether the block waits at a grid barrier. */
static int start_block(u64 block, u64 slot, u32 count, u64 has_barriers) {
    enter_block(block, slot);
    memset(shared_memory, 255, shared_size);
    for (u32 j = 0; j < count; j++) {
        u32 i = reverse ? count - 1 - j : j;
        thread = threads + i;
        *thread = (Thread){{i % ntid[0], i / ntid[0] % ntid[1], i / ntid[0] / ntid[1]}, i};
        if (has_barriers) { /* A return address, below it six registers for switch_stack. */
            void **top = (void **)(stacks[slot][i] + STACK) - 2;
            *top = fiber;
            thread->stack = top - 6;
        } else {
            kernel(parameters);
        }
    }
    return has_barriers && run_fibers(count);
}

static int resume_block(u64 block, u32 count) {
    enter_block(block, block);
    memcpy(shared_memory, resident_shared[block], shared_size);
    for (u32 i = 0; i < count; i++)
        if (threads[i].state == AT_GRID_BARRIER) threads[i].state = RUNNING;
    return run_fibers(count);
}

/* `sizes` holds the grid's three dimensions, then the block's. Returns 1 on failure.

   In a cooperative launch, each round runs every block up to the next grid barrier. To the
   detector of races, a round is a launch. */
int launch(void (*entry)(char **), char **arguments, u32 *sizes, const struct Range *allocated,
           u64 allocated_count, u64 shared, u64 has_barriers, u64 is_cooperative) {
    ranges = allocated;
    range_count = allocated_count;
    kernel = entry;
    parameters = arguments;
    shared_size = shared;
    bytes_read = 0;
    memcpy(nctaid, sizes, sizeof nctaid);
    memcpy(ntid, sizes + 3, sizeof ntid);
    if (_setjmp(on_failure)) return 1;
    u32 count = ntid[0] * ntid[1] * ntid[2];
    u64 blocks = (u64)nctaid[0] * nctaid[1] * nctaid[2];
    for (u64 round = 0;; round++) {
        u64 *order = shuffled_blocks(blocks), waiting = 0;
        begin_launch();
        for (u64 turn = 0; turn < blocks; turn++) {
            u64 block = order[turn], slot = is_cooperative ? block : 0;
            if (!(round ? resume_block(block, count) : start_block(block, slot, count, has_barriers)))
                continue;
            if (!is_cooperative) fail("a grid barrier without a cooperative launch");
            memcpy(resident_shared[block], shared_memory, shared);
            waiting++;
        }
        if (!waiting) return 0;
        if (waiting < blocks) fail("deadlock: a block has not reached a grid barrier");
    }
}
