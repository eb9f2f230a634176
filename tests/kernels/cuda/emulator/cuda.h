// CUDA's words, for g++. Sanitizers instrument this and the kernels, but not the scheduler.
#include <math.h>
#include <string.h>

#include <utility>

#include "scheduler.h"

#define __global__
#define __device__
#define __launch_bounds__(...)
#define __forceinline__ inline
#define __noinline__
#define __align__(bytes) alignas(bytes)

// The line tells the scheduler which call a lane has reached, so that it can catch divergence.
#define __syncthreads() sync_block(__LINE__)
#define __syncwarp() sync_warp(__LINE__)
#define __shfl_sync(mask, value, lane) shuffle_any(__LINE__, mask, value, lane)
#define __shfl_xor_sync(mask, value, bits) shuffle_any(__LINE__, mask, value, (threadIdx.x % 32) ^ (bits))
#define __shfl_up_sync(mask, value, by) shuffle_any(__LINE__, mask, value, lane_or_own(-(int)(by)))
#define __shfl_down_sync(mask, value, by) shuffle_any(__LINE__, mask, value, lane_or_own(by))

inline unsigned lane_or_own(int further) {
    const unsigned own = threadIdx.x % 32;
    return own + further < 32 ? own + further : own;
}

template <class T>
T shuffle_any(int line, unsigned mask, T x, unsigned from) {
    double bits = 0;
    memcpy(&bits, &x, sizeof x);
    bits = shuffle(line, mask, bits, from);
    memcpy(&x, &bits, sizeof x);
    return x;
}

struct alignas(16) int4 { int x, y, z, w; };
struct alignas(16) float4 { float x, y, z, w; };
struct alignas(16) double2 { double x, y; };

inline float __int_as_float(int x) { return __builtin_bit_cast(float, x); }
inline int __float_as_int(float x) { return __builtin_bit_cast(int, x); }
inline double __hiloint2double(int high, int low) {
    return __builtin_bit_cast(double, (unsigned long long)(unsigned)high << 32 | (unsigned)low);
}
inline long long __double_as_longlong(double x) { return __builtin_bit_cast(long long, x); }
inline double __longlong_as_double(long long x) { return __builtin_bit_cast(double, x); }

// Fibres never interrupt each other, so only the race detector needs real atomics.
template <class T, class Change>
T update(T* place, Change change) {
    T old, fresh;
    __atomic_load(place, &old, __ATOMIC_RELAXED);
    fresh = change(old);
    __atomic_store(place, &fresh, __ATOMIC_RELAXED);
    return old;
}

typedef unsigned long long Word;
inline double atomicAdd(double* place, double x) { return update(place, [=](double old) { return old + x; }); }
inline float atomicAdd(float* place, float x) { return update(place, [=](float old) { return old + x; }); }
inline int atomicAdd(int* place, int x) { return update(place, [=](int old) { return old + x; }); }
inline Word atomicAdd(Word* place, Word x) { return update(place, [=](Word old) { return old + x; }); }
inline int atomicMax(int* place, int x) { return update(place, [=](int old) { return old > x ? old : x; }); }
inline Word atomicExch(Word* place, Word x) { return update(place, [=](Word) { return x; }); }

inline Word atomicCAS(Word* place, Word expected, Word x) {
    pause_thread();  // so that another warp can get in first, and the loop around this has to retry
    return update(place, [=](Word old) { return old == expected ? x : old; });
}

template <class... Parameters, size_t... N>
void call(void (*kernel)(Parameters...), Word* words, std::index_sequence<N...>) {
    auto read = [](auto parameter, Word* word) {
        memcpy(&parameter, word, sizeof parameter);
        return parameter;
    };
    kernel(read(Parameters(), words + N)...);
}

template <auto kernel, class... Parameters>
Kernel describe(const char* name, void (*)(Parameters...)) {
    static const char sizes[] = {(char)('0' + sizeof(Parameters))..., 0};
    return {name, sizes, [](Word* words) { call(kernel, words, std::index_sequence_for<Parameters...>()); }};
}
