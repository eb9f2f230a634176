// Weighted sums of outer products of rows, not scaled. Only the head's lower triangle is complete.
//
// Term n is row samples[n] times factor * inverse[n], or row n if there are no samples. `classes`
// lists pairs of classes, one for each matrix; it is null for the single matrix weighted by h.

#define TERMS const int* samples, const double* inverse, Index count, double factor, const int* classes, int pairs

__device__ inline double term_weight(STATE, TERMS, Index n, int pair) {
    const Index i = samples ? samples[n] : n;
    factor *= at(inverse, n, 1.0);
    if (!classes) return factor * h[i];
    const int c = classes[2 * pair], k = classes[2 * pair + 1];
    const double m_c = u[i * K + c] + (y[i] == c), m_k = u[i * K + k] + (y[i] == k);
    return factor * at(weight, i, 1.0) * m_c * ((c == k) - m_k);
}
#define TERM_WEIGHT(n, pair) term_weight(y, weight, u, h, K, samples, inverse, count, factor, classes, pairs, n, pair)

#if SPARSE

// A warp takes a row. Columns in [low, high) are the tail, of which a row has at most one.
KERNEL gram(MATRIX, STATE, TERMS, const double* shift, int low, int high, double* head, double* cross,
            double* tail) {
    const Index size = (Index)width + 1 - (high - low);
    double* sums = open_sums(head, pairs * size * size);
    for (Index job = warp_number(); job < count * pairs; job += warp_count()) {
        const Index n = job / pairs;
        const int pair = (int)(job % pairs);
        const double w = TERM_WEIGHT(n, pair);
        if (w == 0) continue;
        const Row row = ROW(samples ? samples[n] : n);
        for (int a = 0; a <= row.length; a++) {  // the intercept follows the stored entries
            const Index j = a < row.length ? row.column(a) : width;
            const double left = w * (a < row.length ? row.value(a) - shift[j] : 1.0);
            const bool lone = low <= j && j < high;
            double* line = lone ? cross + (j - low) * size : sums + (pair * size + (j < low ? j : j - (high - low))) * size;
            for (int b = lane(); b <= (lone ? row.length : a); b += WARP) {
                const Index l = b < row.length ? row.column(b) : width;
                const double product = left * (b < row.length ? row.value(b) - shift[l] : 1.0);
                if (l < low || l >= high) atomicAdd(&line[l < low ? l : l - (high - low)], product);
                else if (lone) atomicAdd(&tail[j - low], product);
            }
        }
    }
    close_sums(sums, head, pairs * size * size);
}

#else

__device__ inline double shifted(const Row& row, const double* shift, Index j) {
    return j < row.width ? row.value((int)j) - shift[j] : j == row.width;
}

// A block takes one tile of one matrix, over one of `slices` parts of the terms. It stages TILE
// terms at a time in shared memory, so that each value loaded serves TILE products.
KERNEL gram(MATRIX, STATE, TERMS, const double* shift, int slices, double* head) {
    __shared__ double left[TILE][TILE];
    __shared__ double right[TILE][TILE];
    const Index size = (Index)width + 1, tiles = (size + TILE - 1) / TILE;
    const int warp = threadIdx.x / WARP, lines = TILE / WARPS;
    for (Index job = blockIdx.x; job < tiles * tiles * pairs * slices; job += gridDim.x) {
        const Index top = job / tiles % tiles * TILE, side = job % tiles * TILE, rest = job / (tiles * tiles);
        if (side > top) continue;
        const int pair = (int)(rest % pairs);
        double sums[TILE / WARPS] = {};
        for (Index base = rest / pairs * TILE; base < count; base += (Index)slices * TILE) {
            const int staged = count - base < TILE ? (int)(count - base) : TILE;
            for (int r = warp; r < staged; r += WARPS) {
                const Index n = base + r;
                const Row row = ROW(samples ? samples[n] : n);
                left[r][lane()] = TERM_WEIGHT(n, pair) * shifted(row, shift, top + lane());
                right[r][lane()] = shifted(row, shift, side + lane());
            }
            __syncthreads();  // the terms are staged
            for (int r = 0; r < staged; r++)
                for (int a = 0; a < lines; a++) sums[a] += left[r][warp * lines + a] * right[r][lane()];
            __syncthreads();  // and used, before the next replace them
        }
        for (int a = 0; a < lines; a++) {
            const Index j = top + warp * lines + a, l = side + lane();
            if (j < size && l <= j) atomicAdd(&head[(pair * size + j) * size + l], sums[a]);
        }
    }
}

#endif
