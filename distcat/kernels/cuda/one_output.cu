// The loss and gradient of dense rows with one output, reading each entry once.
//
// A block loads a tile of rows into its registers. Each thread has SPAN packs of columns, the same in every row,
// so it also keeps those columns of the gradient there. Only the parts of each row's
// prediction meet in shared memory, and then one thread takes each row's loss.

#define DEPTH (HELD / SPAN)  // rows of which a thread has a part
#define MOST_ROWS (SPAN == 1 ? WIDE : DEPTH)  // of a tile; a row with more than one pack a thread fills the block

// Totals: the loss and the curvature.
KERNEL_OF(WIDE, 2) evaluate_one(MATRIX, STATE, LOSS, Index rows, const double* model, int keep, double* gradient,
                                double* totals) {
    __shared__ double parts[DEPTH * WIDE + WIDE];
    __shared__ double z[WIDE];
    __shared__ double w[SPAN][PACK][WIDE];  // each thread's own coefficients
    __shared__ double found[3][MOST_ROWS];  // and its sums of the loss, the curvature and the derivative
    Slots slots((width + PACK * SPAN - 1) / (PACK * SPAN), MOST_ROWS / DEPTH);
    const int tile = slots.count * DEPTH, pitch = slots.across | 1;  // odd, so that rows begin in different banks
    int team = 1;  // threads that add a row's parts
    while (team < WARP && 2 * team * tile <= WIDE) team *= 2;
    const auto column = [&](int s) { return (s * slots.across + slots.place) * PACK; };

    double g[SPAN][PACK] = {};
    UNROLLED(n, 3) if (threadIdx.x < MOST_ROWS) found[n][threadIdx.x] = 0;
    UNROLLED(s, SPAN) UNROLLED(e, PACK) w[s][e][threadIdx.x] = column(s) + e < width ? model[column(s) + e] : 0;

    for (Index first = (Index)blockIdx.x * tile; first < rows; first += (Index)gridDim.x * tile) {
        slots.own = afresh(slots.own), slots.place = afresh(slots.place);
        const int filled = rows - first < tile ? (int)(rows - first) : tile;
        const Index i = first + threadIdx.x;
        const double weighs = threadIdx.x < filled ? at(weight, i, 1.0) : 0, target = threadIdx.x < filled ? y[i] : 0;
        const double added = threadIdx.x < filled ? at(offset, i, 0.0) : 0;

        Pack<Value> x[SPAN][DEPTH];
        if (slots.is_used()) {
            const Value* own[DEPTH];  // past the end, the first row again, with no weight
            UNROLLED(r, DEPTH) {
                const int n = r * slots.count + slots.own;
                own[r] = values + first * width + (n < filled ? n * width : 0);
            }
            UNROLLED(s, SPAN) load_packs<DEPTH>(x[s], own, column(s), width);
            double part[DEPTH] = {};
            UNROLLED(s, SPAN) UNROLLED(e, PACK) {
                const double coefficient = w[s][e][threadIdx.x];
                UNROLLED(r, DEPTH) part[r] += widen(x[s][r].at[e]) * coefficient;
            }
            UNROLLED(r, DEPTH) parts[(r * slots.count + slots.own) * pitch + slots.place] = part[r];
        }
        __syncthreads();  // all parts are in

        const int n = threadIdx.x / team;
        double sum = 0;
#pragma unroll 1
        for (int p = threadIdx.x % team; p < slots.across && n < tile; p += team) sum += parts[n * pitch + p];
        sum = combine(sum, 1, team);
        if (threadIdx.x % team == 0) z[n] = sum;
        __syncthreads();  // the predictions are in

        double share = 0;
        if (!is_zero(weighs)) {
            double derivative = z[threadIdx.x] + model[width] + added;
            const Measure measure = differentiate_one(loss, parameter, target, derivative);
            share = weighs * derivative;
            found[0][threadIdx.x] += weighs * measure.value;
            found[1][threadIdx.x] += weighs * measure.curvature;
            found[2][threadIdx.x] += share;
            if (keep) u[i] = derivative, h[i] = weighs * measure.curvature;
        }
        z[threadIdx.x] = share;
        __syncthreads();  // and have become weighted derivatives

        if (slots.is_used()) UNROLLED(r, DEPTH) {
            const double factor = z[r * slots.count + slots.own];
            UNROLLED(s, SPAN) UNROLLED(e, PACK) g[s][e] += factor * widen(afresh(x[s][r].at[e]));
        }
    }

    UNROLLED(s, SPAN) UNROLLED(e, PACK) {
        const double total = slots.sum(g[s][e]);
        if (slots.own == 0 && column(s) + e < width) atomicAdd(&gradient[column(s) + e], total);
    }
    const auto own = [&](int n) { return threadIdx.x < MOST_ROWS ? found[n][threadIdx.x] : 0; };
    add_total(totals, 2, 0, combine(own(0), 1, WARP));
    add_total(totals, 2, 1, combine(own(1), 1, WARP));
    add_once(&gradient[width], own(2));
}
