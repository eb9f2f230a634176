// The solver's arithmetic on vectors of the model's size. cpu/vectors.py defines each function.
//
// A vector is float or double, and its flag says which: memory sets the speed, and all threads branch alike.
// A kernel that sums leaves a term in `sums` for each block. No atomics, so a sum repeats bit for bit.

typedef long long Index;

#define KERNEL extern "C" __global__ void
#define VECTOR(name) void* name, int name##_is_float
#define AT(name, j) (name##_is_float ? (double)((const float*)name)[j] : ((const double*)name)[j])
#define SET(name, j, value) store(name, name##_is_float, j, value)
#define EACH(j) \
    for (Index j = (Index)blockIdx.x * blockDim.x + threadIdx.x; j < size; j += (Index)gridDim.x * blockDim.x)

__device__ inline void store(void* vector, int is_float, Index j, double value) {
    if (is_float) ((float*)vector)[j] = (float)value;
    else ((double*)vector)[j] = value;
}

// Every thread gets the block's total.
__device__ inline double block_sum(double own) {
    __shared__ double warps[32];
    for (int bits = 16; bits > 0; bits /= 2) own += __shfl_xor_sync(0xffffffffu, own, bits);
    if (blockDim.x == 32) return own;
    __syncthreads();  // the last total has been read
    if (threadIdx.x % 32 == 0) warps[threadIdx.x / 32] = own;
    __syncthreads();
    double total = 0;
    for (unsigned warp = 0; warp < blockDim.x / 32; warp++) total += warps[warp];
    return total;
}

__device__ inline void leave(double* sums, double own) {
    double total = block_sum(own);
    if (threadIdx.x == 0) sums[blockIdx.x] = total;
}

KERNEL dot(Index size, double* sums, VECTOR(x), VECTOR(y)) {
    double own = 0;
    EACH(j) own += AT(x, j) * AT(y, j);
    leave(sums, own);
}

KERNEL weighted_size(Index size, double* sums, VECTOR(weights), VECTOR(x)) {
    double own = 0;
    EACH(j) own += AT(weights, j) * fabs(AT(x, j));
    leave(sums, own);
}

KERNEL weighted_square(Index size, double* sums, VECTOR(weights), VECTOR(x)) {
    double own = 0;
    EACH(j) own += AT(weights, j) * AT(x, j) * AT(x, j);
    leave(sums, own);
}

KERNEL excess_square(Index size, double* sums, VECTOR(weights), double factor, VECTOR(x), VECTOR(threshold)) {
    double own = 0;
    EACH(j) {
        double excess = fabs(factor * AT(x, j)) - AT(threshold, j);
        own += excess < 0 ? 0 : AT(weights, j) * excess * excess;
    }
    leave(sums, own);
}

KERNEL first_order(Index size, double* sums, VECTOR(gradient), VECTOR(l2), VECTOR(x), VECTOR(z)) {
    double own = 0;
    EACH(j) own += (AT(gradient, j) + AT(l2, j) * AT(x, j)) * (AT(z, j) - AT(x, j));
    leave(sums, own);
}

KERNEL moved(Index size, VECTOR(x), double factor, VECTOR(step), VECTOR(out)) {
    EACH(j) SET(out, j, AT(x, j) + factor * AT(step, j));
}

KERNEL scaled_slope(Index size, VECTOR(gradient), VECTOR(l2), VECTOR(x), double factor, VECTOR(out)) {
    EACH(j) SET(out, j, factor * (AT(gradient, j) + AT(l2, j) * AT(x, j)));
}

KERNEL scaled_pair(Index size, VECTOR(old), VECTOR(fresh), VECTOR(l2), double factor, VECTOR(step), VECTOR(out)) {
    EACH(j) SET(out, j, factor * (AT(fresh, j) - AT(old, j)) + AT(l2, j) * AT(step, j));
}

// The entries `chosen` of a pair, and their product.
KERNEL restrict_pair(Index size, double* sums, const Index* chosen, VECTOR(move), VECTOR(change),
                     VECTOR(own_move), VECTOR(own_change)) {
    double own = 0;
    EACH(j) {
        double first = AT(move, chosen[j]), second = AT(change, chosen[j]);
        SET(own_move, j, first);
        SET(own_change, j, second);
        own += first * second;
    }
    leave(sums, own);
}

// A step of either loop of L-BFGS: v += (plus - minus) / product * along, and then next . v for the step after.
// `plus` and `minus` are what earlier launches left in `sums`, so the host never waits. `plus` and `next` may be null.
KERNEL secant_step(Index size, double* sums, const double* plus, const double* minus, double product,
                   VECTOR(along), VECTOR(next), VECTOR(v)) {
    double own = 0;
    for (unsigned n = threadIdx.x; n < gridDim.x; n += blockDim.x) own += (plus ? plus[n] : 0) - minus[n];
    double factor = block_sum(own) / product;
    own = 0;
    EACH(j) {
        SET(v, j, AT(v, j) + factor * AT(along, j));
        if (next) own += AT(next, j) * AT(v, j);
    }
    if (next) leave(sums, own);
}

// Cyclic coordinate descent on a lasso with a dense matrix, as in solvers/newton/lasso.py. It takes one block.
// Every thread works out each coordinate's change, and they share the slopes' update.
KERNEL sweep(Index size, int sweeps, const double* matrix, const double* l1, double* z, double* slope) {
    for (int n = 0; n < sweeps; n++) {
        for (Index j = 0; j < size; j++) {
            const double* row = matrix + j * size;
            double target = z[j] - slope[j] / row[j], threshold = l1[j] / row[j];
            double fresh = target - fmin(fmax(target, -threshold), threshold), change = fresh - z[j];
            if (change == 0) continue;
            __syncthreads();  // all have read this coordinate
            if (threadIdx.x == 0) z[j] = fresh;
            for (Index k = threadIdx.x; k < size; k += blockDim.x) slope[k] += change * row[k];
            __syncthreads();  // before any reads the next
        }
    }
}
