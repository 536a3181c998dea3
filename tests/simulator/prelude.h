/* What translated kernels and the scheduler share. Every PTX register is a u64. */
typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned u32;
typedef unsigned long u64;
typedef signed char s8;
typedef short s16;
typedef int s32;
typedef long s64;
typedef float f32;
typedef double f64;

#define INLINE static inline __attribute__((always_inline))
INLINE f32 from_bits32(u64 x) { union { u32 u; f32 f; } v = {x}; return v.f; }
INLINE f64 from_bits64(u64 x) { union { u64 u; f64 f; } v = {x}; return v.f; }
INLINE u64 to_bits32(f32 x) { union { f32 f; u32 u; } v = {x}; return v.u; }
INLINE u64 to_bits64(f64 x) { union { f64 f; u64 u; } v = {x}; return v.u; }
INLINE u64 flush_subnormal(u64 x) { return x & 0x7f800000 ? x : x & 0x80000000; }
INLINE u64 reverse_bits(u64 x) {
    u64 reversed = 0;
    for (int i = 0; i < 64; i++) reversed = reversed << 1 | x >> i & 1;
    return reversed;
}
static u8 carry; /* No thread yields within a chain of additions with carry. */

/* The linker's bounds on a module, which holds its own tables, such as those of sin and cos. */
extern char __ehdr_start[] __attribute__((visibility("hidden")));
extern char _end[] __attribute__((visibility("hidden")));
INLINE int in_module(u64 address) { return address >= (u64)__ehdr_start && address < (u64)_end; }

enum { MAX_THREADS = 1024, SHARED_MEMORY = 1 << 16, NO_LANE = -1 };
enum { RUNNING, AT_BARRIER, AT_GRID_BARRIER, AT_WARP_OP, DONE };
typedef struct {
    u32 tid[3], index, state, mask;
    u64 offered, received; /* The two sides of a shuffle. */
    int source_lane;       /* None, at a warp's barrier. */
    void *stack;
} Thread;

extern Thread *thread;
extern u32 ctaid[3], ntid[3], nctaid[3];
extern char shared_memory[];

/* These check an access to `count` values of `size` bytes, and return its address. */
enum { READ = 1, WRITE = 2, ATOMIC = 4, VOLATILE = 8 };
u64 global_address(u64 address, int size, int count, int access);
u64 shared_address(u64 offset, int size, int count, int access);
u64 generic_address(u64 address, int size, int count, int access);
void fence(void);
void barrier(void);
void grid_barrier(void);
void warp_barrier(u32 mask);
u64 shuffle(u64 value, int source_lane, u32 mask);
void fail(const char *reason);
int fesetround(int mode);
