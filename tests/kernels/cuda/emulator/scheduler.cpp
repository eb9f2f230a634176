// Runs a grid's threads as fibres, in turn, each until it next waits.
#include "scheduler.h"

#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <ucontext.h>

// Present only under ThreadSanitizer. It then sees each fibre as a thread, ordered by barriers alone.
extern "C" {
__attribute__((weak)) void* __tsan_get_current_fiber();
__attribute__((weak)) void* __tsan_create_fiber(unsigned);
__attribute__((weak)) void __tsan_switch_to_fiber(void*, unsigned);
__attribute__((weak)) void __tsan_acquire(void*);
__attribute__((weak)) void __tsan_release(void*);

// The kernels mark their deliberate races as volatile.
void __tsan_volatile_read4(void*) {}
void __tsan_volatile_read8(void*) {}
void __tsan_volatile_write4(void*) {}
void __tsan_volatile_write8(void*) {}
}

Dimension threadIdx, blockIdx, blockDim, gridDim;

namespace {

const unsigned WARP = 32, RESIDENT = 4096, DECLARATIONS = 16, STACK = 64 << 10;

struct Barrier {
    unsigned arrived, generation;
    int line;
    long clocks[2];  // addresses for ThreadSanitizer; two, as a fast thread may be a barrier ahead
};

struct Warp {
    Barrier barrier;
    double offered[2][WARP];
};

struct Block {
    Barrier barrier;
    void* shared[DECLARATIONS];
};

struct Fibre {
    void* place[5];
    void* detector;
    Block* block;
    Warp* warp;
    const Barrier* waiting;
    unsigned generation, thread, block_index;
    bool running;
};

Fibre scheduler, fibres[RESIDENT], *now;
Warp warps[RESIDENT / WARP];
Block blocks[RESIDENT / WARP];
unsigned created;
const Kernel* kernel;
unsigned long long* arguments;
const char* failure;
long started, finished;

void acquire(void* clock) { if (__tsan_acquire) __tsan_acquire(clock); }
void release(void* clock) { if (__tsan_release) __tsan_release(clock); }

__attribute__((noinline)) void jump(Fibre* to) { __builtin_longjmp(to->place, 1); }

// Far quicker than swapcontext, which makes a system call.
__attribute__((noinline)) void change(Fibre* from, Fibre* to) {
    if (__tsan_switch_to_fiber) __tsan_switch_to_fiber(to->detector, 1);
    if (!__builtin_setjmp(from->place)) jump(to);
}

void live() {
    if (!__builtin_setjmp(now->place)) jump(&scheduler);
    for (;;) {
        acquire(&started);
        kernel->run(arguments);
        release(&finished);
        now->running = false;
        change(now, &scheduler);
    }
}

__attribute__((noinline)) void create(unsigned number) {
    static char* stacks = (char*)mmap(0, (size_t)RESIDENT * STACK, PROT_READ | PROT_WRITE,
                                      MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    static ucontext_t context;
    getcontext(&context);
    // Staggered, or the tops of all stacks would compete for the same lines of the cache.
    context.uc_stack = {stacks + (size_t)number * STACK, 0, STACK - number % 61 * 448};
    makecontext(&context, live, 0);
    now = &fibres[number];
    if (__tsan_create_fiber) now->detector = __tsan_create_fiber(0);
    if (!__builtin_setjmp(scheduler.place)) setcontext(&context);
}

void wait(Barrier& barrier, unsigned threads, int line, bool orders_memory) {
    long* clock = &barrier.clocks[barrier.generation % 2];
    if (barrier.arrived && barrier.line != line) failure = "threads wait at different barriers or shuffles";
    barrier.line = line;
    if (orders_memory) release(clock);
    now->waiting = &barrier;
    now->generation = barrier.generation;
    if (++barrier.arrived == threads) barrier.arrived = 0, barrier.generation++;
    change(now, &scheduler);
    if (orders_memory) acquire(clock);
}

void run_blocks(unsigned first, unsigned count) {
    const unsigned threads = count * blockDim.x;
    while (created < threads) create(created++);
    for (unsigned b = 0; b < count; b++) {
        blocks[b].barrier.arrived = 0;
        for (int n = 0; shared_sizes[n]; n++)  // all ones is a NaN, which shows a read before a write
            blocks[b].shared[n] = memset(malloc(shared_sizes[n]), 0xff, shared_sizes[n]);
    }
    for (unsigned n = 0; n < threads; n++) {
        Fibre& fibre = fibres[n];
        fibre.block = &blocks[n / blockDim.x], fibre.warp = &warps[n / WARP], fibre.waiting = nullptr;
        fibre.thread = n % blockDim.x, fibre.block_index = first + n / blockDim.x, fibre.running = true;
        fibre.warp->barrier.arrived = 0;
    }
    release(&started);
    for (unsigned left = threads; left && !failure;) {
        bool moved = false;
        for (now = fibres; now < fibres + threads; now++) {
            if (!now->running || (now->waiting && now->waiting->generation == now->generation)) continue;
            now->waiting = nullptr, threadIdx.x = now->thread, blockIdx.x = now->block_index;
            change(&scheduler, now);
            moved = true, left -= !now->running;
        }
        if (!moved) failure = "threads wait for others that never arrive";
    }
    acquire(&finished);
    if (failure) created = 0;  // the fibres are stuck in the kernel
    for (unsigned b = 0; b < count; b++)
        for (int n = 0; shared_sizes[n]; n++) free(blocks[b].shared[n]);
}

}  // namespace

void* shared_memory(int declaration) { return now->block->shared[declaration]; }
void pause_thread() { change(now, &scheduler); }
void sync_block(int line) { wait(now->block->barrier, blockDim.x, line, true); }
void sync_warp(int line) { wait(now->warp->barrier, WARP, line, true); }

// As on a GPU, a shuffle does not order memory.
double shuffle(int line, unsigned mask, double x, unsigned from) {
    if (mask != 0xffffffff || from >= WARP) failure = "a shuffle must name the whole warp, and a lane of it";
    double* offered = now->warp->offered[now->warp->barrier.generation % 2];
    offered[now->thread % WARP] = x;
    wait(now->warp->barrier, WARP, line, false);
    return offered[from % WARP];
}

const char* launch(const char* name, const char* sizes, unsigned grid, unsigned block, unsigned long long* words) {
    for (kernel = kernels; kernel->name && strcmp(kernel->name, name);) kernel++;
    if (!kernel->name) return "no such kernel";
    if (strcmp(kernel->sizes, sizes)) return "the arguments' sizes are not the parameters'";
    if (!grid || !block || block % WARP || block > 1024) return "no such grid";
    if (__tsan_get_current_fiber) scheduler.detector = __tsan_get_current_fiber();
    gridDim.x = grid, blockDim.x = block, arguments = words, failure = nullptr;
    for (unsigned first = 0, wave = RESIDENT / block; first < grid && !failure; first += wave)
        run_blocks(first, grid - first < wave ? grid - first : wave);
    return failure;
}
