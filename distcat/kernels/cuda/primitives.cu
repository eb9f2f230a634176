// What every kernel is written in: a warp's share of one row, one row's loss, and sums over a block.
//
// program.py puts before this the type `Value`, the flag SPARSE, the sizes WARP, BLOCK and TILE, and
// `formula`. Models are flat, with column j's K coefficients side by side and the intercepts last.
// K > 1 means the multinomial loss. Absent weights and offsets are null pointers.

typedef long long Index;
typedef unsigned long long Bits;

#define KERNEL extern "C" __global__ void __launch_bounds__(BLOCK)
#define KERNEL_OF(threads, resident) extern "C" __global__ void __launch_bounds__(threads, resident)
#define MATRIX const Value* values, const int* indices, const Index* indptr, const double* offset, int width
#define STATE const double* y, const double* weight, double* u, double* h, int K
#define LOSS int loss, double parameter
#define ROW(i) row_of(values, indices, indptr, offset, width, i)

#define ALL_LANES 0xffffffffu
#define WARPS (BLOCK / WARP)
#define LOCAL_SUMS 2048  // 16 KB, which leaves room for several blocks on a multiprocessor

__device__ inline int lane() { return threadIdx.x % WARP; }
__device__ inline Index thread_number() { return (Index)blockIdx.x * blockDim.x + threadIdx.x; }
__device__ inline Index thread_count() { return (Index)gridDim.x * blockDim.x; }
__device__ inline Index warp_number() { return thread_number() / WARP; }
__device__ inline Index warp_count() { return thread_count() / WARP; }

__device__ inline double at(const double* vector, Index i, double absent) { return vector ? vector[i] : absent; }

// Reads what other warps may be changing, past the multiprocessor's own cache.
template <class T>
__device__ inline T current(const T* place) { return *(const volatile T*)place; }

// Writes `wanted` if `place` still holds `expected`. Returns what it held.
__device__ inline double swap_if(double* place, double expected, double wanted) {
    Bits held = atomicCAS((Bits*)place, (Bits)__double_as_longlong(expected), (Bits)__double_as_longlong(wanted));
    return __longlong_as_double((Index)held);
}

struct Row {
    const Value* values;
    const int* indices;
    int length, width;
    double offset;

    __device__ Index column(int p) const { return SPARSE ? indices[p] : p; }
    __device__ double value(int p) const { return values[p]; }
};

__device__ inline Row row_of(MATRIX, Index i) {
    Index first = SPARSE ? indptr[i] : i * width;
    int length = SPARSE ? (int)(indptr[i + 1] - first) : width;
    return Row{values + first, SPARSE ? indices + first : indices, length, width, at(offset, i, 0.0)};
}

// Combines the lanes whose numbers differ only in the bits from `low` up to, but not including, `high`.
__device__ inline double combine(double x, int low, int high, bool largest = false) {
    for (int bit = low; bit < high; bit *= 2) {
        double other = __shfl_xor_sync(ALL_LANES, x, bit);
        x = largest ? fmax(x, other) : x + other;
    }
    return x;
}

// A warp laid over a row: `across` lanes take neighbouring classes, and `along` such groups take
// neighbouring entries. So loads of the row and of the model both coalesce, whatever K is.
// Class k always belongs to lane k % WARP.
struct Team {
    int K, across, along, k, p;

    __device__ explicit Team(int classes) : K(classes), across(1) {
        while (across < K && across < WARP) across *= 2;
        along = WARP / across;
        k = lane() % across;
        p = lane() / across;
    }
    __device__ double over_entries(double x) const { return combine(x, across, WARP); }
    __device__ double over_classes(double x, bool largest = false) const { return combine(x, 1, across, largest); }
};

// This warp's K numbers: in shared memory if they fit, or else in `scratch`.
__device__ inline double* class_buffer(double* scratch, int K) {
    __shared__ double few[WARPS][WARP];
    return K <= WARP ? few[threadIdx.x / WARP] : scratch + warp_number() * K;
}

// Each class's lane writes its prediction to z.
__device__ inline void predict(const Team& team, const Row& row, const double* model, double* z) {
    const int K = team.K;
    for (int base = 0; base < K; base += team.across) {
        const int k = base + team.k;
        double total = 0;
        if (k < K)
            for (int p = team.p; p < row.length; p += team.along) total += row.value(p) * model[row.column(p) * K + k];
        total = team.over_entries(total);
        if (k < K && team.p == 0) z[k] = total + model[(Index)row.width * K + k] + row.offset;
    }
}

struct Measure {
    double value, curvature;
};

// Each class's lane replaces its prediction by the loss's derivative. Only lane 0's result counts.
__device__ inline Measure differentiate(const Team& team, LOSS, double y, double* z) {
    const int K = team.K, label = K == 1 ? 0 : (int)y;
    Measure measure = {0, 0};
    if (K == 1) {
        if (lane() == 0) formula(loss, z[0], y, parameter, measure.value, z[0], measure.curvature);
        measure.curvature = fmax(measure.curvature, 0.0);
        return measure;
    }
    if (loss >= 0) {  // each class against the rest
        for (int k = lane(); k < K; k += WARP) {
            Measure own = {0, 0};
            formula(loss, z[k], k == label ? 1.0 : -1.0, parameter, own.value, z[k], own.curvature);
            measure.value += own.value;
            measure.curvature += fmax(own.curvature, 0.0);
        }
        return Measure{team.over_classes(measure.value), team.over_classes(measure.curvature)};
    }
    double peak = -1.7e308, margin = 0, others = 0;
    for (int k = lane(); k < K; k += WARP) peak = fmax(peak, z[k]);
    peak = team.over_classes(peak, true);
    for (int k = lane(); k < K; k += WARP) {
        if (k == label) margin = peak - z[k];
        z[k] = exp(z[k] - peak);
        if (k != label) others += z[k];
    }
    margin = team.over_classes(margin);
    others = team.over_classes(others);
    const double total = others + exp(-margin);
    for (int k = lane(); k < K; k += WARP) {
        const double m = z[k] / total;
        measure.curvature += m * (1 - m);
        z[k] = k == label ? -others / total : m;  // m - 1 would cancel for a confident row
    }
    measure.curvature = team.over_classes(measure.curvature);
    measure.value = margin == 0 ? log1p(others) : log(total) + margin;
    return measure;
}

// sums += factor * outer((row, 1), z).
__device__ inline void add_row(const Team& team, const Row& row, double factor, const double* z, double* sums) {
    const int K = team.K;
    __syncwarp();  // each z[k] was written by one lane
    for (int k = team.k; k < K; k += team.across) {
        const double share = factor * z[k];
        if (share == 0) continue;
        for (int p = team.p; p < row.length; p += team.along) atomicAdd(&sums[row.column(p) * K + k], share * row.value(p));
        if (team.p == 0) atomicAdd(&sums[(Index)row.width * K + k], share);
    }
    __syncwarp();  // the next row overwrites z
}

// Where a block adds to `out`. A short vector is summed in shared memory first, or else every warp
// on the device would queue for the same few addresses. All threads call this, and `close_sums`.
__device__ inline double* open_sums(double* out, Index size) {
    __shared__ double local[LOCAL_SUMS];
    if (size > LOCAL_SUMS) return out;
    for (int m = threadIdx.x; m < size; m += blockDim.x) local[m] = 0;
    __syncthreads();  // cleared before any warp adds
    return local;
}

__device__ inline void close_sums(const double* sums, double* out, Index size) {
    if (sums == out) return;
    __syncthreads();  // every warp has added its rows
    for (int m = threadIdx.x; m < size; m += blockDim.x)
        if (sums[m] != 0) atomicAdd(&out[m], sums[m]);
}

// Folds x from each warp's lane 0 into this block's own entry of `totals`, which has a line of
// `count` for each block. No atomics, so an objective has the same bits each time it is evaluated.
__device__ inline void add_total(double* totals, int count, int entry, double x, bool largest = false) {
    __shared__ double parts[WARPS];
    if (lane() == 0) parts[threadIdx.x / WARP] = x;
    __syncthreads();  // all parts are in
    if (threadIdx.x == 0) {
        double& total = totals[(Index)blockIdx.x * count + entry];
        for (int w = 0; w < WARPS; w++) total = largest ? fmax(total, parts[w]) : total + parts[w];
    }
    __syncthreads();  // the next total reuses the parts
}

// The output function of SplitMix64 (Steele, Lea and Flood 2014).
__device__ inline Bits scramble(Bits seed, Bits n) {
    Bits x = seed + (n + 1) * 0x9E3779B97F4A7C15ull;
    x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9ull;
    x = (x ^ (x >> 27)) * 0x94D049BB133111EBull;
    return x ^ (x >> 31);
}

// A random permutation of [0, count) that needs no memory: a Feistel network, applied until in range.
__device__ inline Bits shuffled(Bits n, Bits count, Bits seed) {
    int half = 1;
    while ((1ull << 2 * half) < count) half++;
    const Bits mask = (1ull << half) - 1;
    do {
        for (int turn = 0; turn < 4; turn++)
            n = (n & mask) << half | ((n >> half) ^ (scramble(seed + turn, n & mask) & mask));
    } while (n >= count);
    return n;
}
