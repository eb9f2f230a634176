// An SVRG or SAGA epoch on the loss's quadratic model, in synchronous mini-batches.
//
// The symbols are those of cpu/model_epoch.py. For each batch in turn:
//
//     z_i = sum_j t_ij S_j(p_j + alpha_j drift_j / 2; alpha_j / 2)          its rows, all at once
//     c_i = step H_i (1 + step H_i |t_i|^2 / 2)^-1 z_i
//     g_j = sum_i c_i t_ij                                                  its columns, all at once
//     p_j <- S_j(p_j + beta_j v_j + alpha_j (drift_j - g_j); alpha_j) shrink_j,  and v_j is that move
//     total_j += recency p_j
//     drift_j -= g_j / visits_j                                             SAGA only
//
// A column's visits are the batches that have it. One that few rows of a batch share has alpha = 1 and
// beta = 0, which is the CPU's step. A common one is a heavy ball: lanes.py chooses its mass.
//
// Batch b has the positions from b x count on, and `order` gives the row at each, or -1 for none.
// `ahead` holds unit_j S_j(...) by the data's columns. All else is by the shard's own.

#define BATCH const int* order, int first, int count
#define SHIFTED const Value* shift, const float* units
#define SORTED const int* entry_columns, const int* entry_positions, const float* entry_values, int start, int stop
#define SNAPSHOT const double* y, const double* weight, const double* u, const double* h, double step

struct __align__(16) Line {
    float p, v, drift, total;
    float recency, shrink, zero, threshold;
    float alpha, beta, unit, memory;
};

template <class T>
struct __align__(16) Run {
    T at[RUN];
};

template <class T>
__device__ inline T summed(T x, int low, int high) {
    for (int bit = low; bit < high; bit *= 2) x += __shfl_xor_sync(ALL_LANES, x, bit);
    return x;
}

template <class T>
__device__ inline T raised(T t, int power) { return power == 0 ? 1 : power == 1 ? fabs(t) : t * t; }

__device__ inline float shifted(const Row& row, int p, const Value* shift) {
    return shift ? row.values[p] - shift[row.column(p)] : row.values[p];
}

// t_ij. The entry after a row's last is the intercept's.
__device__ inline float scaled(const Row& row, int p, const Value* shift, const float* units) {
    if (p == row.length) return units[row.width];
    const float unit = units[row.column(p)];
    return unit ? unit * shifted(row, p, shift) : 0;
}

// The column of a line of the table, which no GPU could hold 2^32 of. Dividing in 64 bits is slow.
__device__ inline Index column_of(Index m, int K) { return K == 1 ? m : (unsigned)m / K; }

// c_i / z_i for one output. It is below 2 / |t_i|^2 however great the curvature.
__device__ inline float gain(double rate, float size) { return 1 / (1 / (float)fmin(rate, 1e30) + size / 2); }

// What L1 takes from v: clip(v - zero, part low, part high).
__device__ inline float absorbed(const Line& line, float v, float part) {
    const float threshold = part * line.threshold, centre = threshold * ((line.zero > 0) - (line.zero < 0));
    return fminf(fmaxf(v - line.zero, centre - threshold), centre + threshold);
}

__device__ inline float looking_ahead(const Line& line) {
    const float v = line.p + line.alpha * line.drift / 2;
    return line.unit * (v - absorbed(line, v, 0.5f));
}

// Set-up

// |t_i|^2, and 2 / |t_i|^2 times the sum of |t_ij|. A team of lanes takes each row.
KERNEL measure_rows(MATRIX, BATCH, SHIFTED, int team, float* sizes, double* bounds) {
    for (Index item = warp_number() * WARP; item < (Index)count * team; item += thread_count()) {
        const int n = (item + lane()) / team, i = n < count ? order[n] : -1, own = lane() % team;
        float size = 0, load = 0;
        if (i >= 0) {
            const Row row = ROW(i);
            for (int p = own; p <= row.length; p += team) {
                const float t = scaled(row, p, shift, units);
                size += t * t, load += fabsf(t);
            }
        }
        size = summed(size, 1, team), load = summed(load, 1, team);
        if (n < count && own == 0) sizes[n] = size, bounds[n] = size ? 2 * load / size : 0;
    }
}

// Over an epoch, each column takes `step` times the shard's share of the slope, the ridge and the prox.
// `facts` has five numbers for each column: its unit, its stride, 1 / visits, alpha and beta.
KERNEL fill_table(const int* numbers, Index lines, int K, const double* facts, const double* share, const double* x,
            const float* slope, const double* l1, const double* l2, double step, double kappa, double size,
            double length, int remember, float* table, float* ahead) {
    for (Index m = thread_number(); m < lines; m += thread_count()) {
        const Index n = column_of(m, K);
        const double unit = facts[5 * n], stride = facts[5 * n + 1], per_visit = facts[5 * n + 2];
        const double alpha = facts[5 * n + 3], rate = step * share[n] * per_visit * stride;
        Line line = {};
        double downhill = -(double)slope[m];
        if (l1) {  // the two slopes meet here, where their difference keeps its digits
            line.zero = stride ? -x[m] / (stride * size) : 0;
            downhill += ((line.zero > 0) - (line.zero < 0)) * l1[m] / size;
            line.threshold = alpha * rate * length * l1[m] / size;
        }
        line.drift = rate * length * downhill, line.shrink = 1 / (1 + alpha * rate * (l2[m] + kappa) * stride);
        line.alpha = alpha, line.beta = facts[5 * n + 4], line.unit = unit, line.memory = remember ? per_visit : 0;
        ((Line*)table)[m] = line;
        ahead[numbers ? m + (numbers[n] - n) * K : m] = looking_ahead(line);
    }
}

// A batch's rows

// Of a row's team, `across` lanes take neighbouring classes, and the others further entries.
template <bool ONE>
__device__ inline void predict_rows(MATRIX, BATCH, const Value* shift, const float* ahead, int classes, int lanes,
                                    int team, const float* sizes, const double* h, double step, float* c) {
    const int K = ONE ? 1 : classes, across = ONE ? 1 : lanes, along = team / across;
    const int own = lane() % team, rows = WARP / team, nth = lane() / team;
    for (Index base = warp_number() * rows; base < count; base += warp_count() * rows) {
        const int n = base + nth, i = n < count ? order[first + n] : -1;
        const Row row = ROW(i < 0 ? 0 : i);
        for (int low = 0; low < K; low += across) {
            const int k = low + own % across;
            float z = 0;
            if (i >= 0 && k < K) {
#pragma unroll 4
                for (int p = own / across; p < row.length; p += along)
                    z += shifted(row, p, shift) * ahead[row.column(p) * K + k];
            }
            z = summed(z, across, team);
            if (n >= count || k >= K || own >= across) continue;
            z += ahead[(Index)width * K + k];
            c[(Index)n * K + k] = i < 0 ? 0 : ONE ? z * gain(step * at(h, i, 1.0), sizes[first + n]) : z;
        }
    }
}

KERNEL change_one(MATRIX, BATCH, const Value* shift, const float* ahead, int team, const float* sizes,
                  const double* h, double step, float* c) {
    predict_rows<true>(values, indices, indptr, nullptr, width, order, first, count, shift, ahead, 1, 1, team, sizes, h, step, c);
}

// Replaces z by c, for step H = rate (diag(m) - m m'), by Sherman and Morrison's formula.
KERNEL change_softmax(BATCH, SNAPSHOT, int K, int across, const float* sizes, float* c) {
    const int own = lane() % across, rows = WARP / across;
    for (Index base = warp_number() * rows; base < count; base += warp_count() * rows) {
        const int n = base + lane() / across, i = n < count ? order[first + n] : -1;
        const int label = i < 0 ? 0 : (int)y[i], classes = i < 0 ? 0 : K;
        const float rate = i < 0 ? 0 : fmin(step * at(weight, i, 1.0), 1e30), half = i < 0 ? 0 : sizes[first + n] / 2;
        float mean = 0, norm = 0;
        for (int k = own; k < classes; k += across) {
            const float m = u[(Index)i * K + k] + (k == label), damped = m / (1 + rate * m * half);
            mean += damped * c[(Index)n * K + k], norm += damped;
        }
        mean = summed(mean, 1, across), norm = summed(norm, 1, across);
        for (int k = own; k < classes; k += across) {
            const float m = u[(Index)i * K + k] + (k == label);
            c[(Index)n * K + k] = rate * m / (1 + rate * m * half) * (c[(Index)n * K + k] - mean / norm);
        }
    }
}

// A batch's columns. `add_changes` sums c_i t_ij, and `add_powers` factors_i |t_ij|^power over a whole chunk.

#if SPARSE
KERNEL predict_many(MATRIX, BATCH, const Value* shift, const float* ahead, int K, int across, int team, float* c) {
    predict_rows<false>(values, indices, indptr, nullptr, width, order, first, count, shift, ahead, K, across, team, nullptr, nullptr, 0, c);
}

// The entries of `count` positions, each row's ending with the intercept's, with the batch counted into the
// column, so that they sort by both.
KERNEL list_entries(MATRIX, BATCH, SHIFTED, const int* ranks, int columns, int batch_rows, const Index* starts,
                    int team, int* entry_columns, int* entry_positions, float* entry_values) {
    for (Index item = thread_number(); item < (Index)count * team; item += thread_count()) {
        const int n = item / team, i = order[first + n];
        if (i < 0) continue;
        const Row row = ROW(i);
        for (int p = item % team; p <= row.length; p += team) {
            const Index j = p < row.length ? row.column(p) : width, e = starts[first + n] - starts[first] + p;
            entry_columns[e] = n / batch_rows * columns + ranks[j], entry_positions[e] = first + n;
            entry_values[e] = scaled(row, p, shift, units);
        }
    }
}

// A thread sums a run of entries for one class. Lanes that end in one column then join their sums, so with one
// output a common column takes an atomic for every 256 entries. A negative `power` leaves t as it is.
template <class Sum>
__device__ inline void add_sorted(SORTED, const Sum* c, int first, int K, int power, Sum* sums) {
    const Index items = (Index)((stop + RUN - 1) / RUN - start / RUN) * K;
    for (Index base = warp_number() * WARP; base < items; base += thread_count()) {
        const Index item = base + lane();
        const int run = start / RUN + item / K, k = item % K;
        int column = -1;
        Sum total = 0;
        if (item < items) {
            const Run<int> columns = ((const Run<int>*)entry_columns)[run], positions = ((const Run<int>*)entry_positions)[run];
            const Run<float> t = ((const Run<float>*)entry_values)[run];
            Sum terms[RUN];
#pragma unroll
            for (int e = 0; e < RUN; e++) {
                const bool is_ours = start <= run * RUN + e && run * RUN + e < stop;
                terms[e] = is_ours ? c[(Index)(positions.at[e] - first) * K + k] : 0;
            }
#pragma unroll
            for (int e = 0; e < RUN; e++) {
                if (columns.at[e] != column) {
                    if (total != 0) atomicAdd(&sums[(Index)column * K + k], total);
                    column = columns.at[e], total = 0;
                }
                total += terms[e] * (power < 0 ? (Sum)t.at[e] : raised((Sum)t.at[e], power));
            }
        }
        if (K < WARP) {
            const int before = __shfl_up_sync(ALL_LANES, column, K), after = __shfl_down_sync(ALL_LANES, column, K);
            int goes_on = lane() + K < WARP && after == column;
            for (int by = K; by < WARP; by *= 2) {
                const Sum more = __shfl_down_sync(ALL_LANES, total, by);
                const int further = __shfl_down_sync(ALL_LANES, goes_on, by);
                if (goes_on) total += more, goes_on = further;
            }
            if (lane() >= K && before == column) total = 0;
        }
        if (total != 0) atomicAdd(&sums[(Index)column * K + k], total);
    }
}

KERNEL add_changes(SORTED, const float* c, int first, float* sums) {
    add_sorted(entry_columns, entry_positions, entry_values, start, stop, c, first, 1, -1, sums);
}

KERNEL add_many_changes(SORTED, const float* c, int first, int K, float* sums) {
    add_sorted(entry_columns, entry_positions, entry_values, start, stop, c, first, K, -1, sums);
}

KERNEL add_powers(SORTED, const double* factors, int power, double* totals) {
    add_sorted(entry_columns, entry_positions, entry_values, start, stop, factors, 0, 1, power, totals);
}
#else
// A thread sums one column over `strip` rows, and its neighbours the next columns.
template <class Sum>
__device__ inline void add_strips(const Value* values, int width, BATCH, SHIFTED, int strip, const Sum* c, int power, Sum* sums) {
    const Index items = (Index)((count + strip - 1) / strip) * (width + 1);
    for (Index item = thread_number(); item < items; item += thread_count()) {
        const int j = item % (width + 1), low = item / (width + 1) * strip, high = count - low < strip ? count : low + strip;
        const float unit = units[j];
        if (!unit) continue;
        const Value centre = shift && j < width ? shift[j] : 0;
        Sum total = 0;
#pragma unroll 8
        for (int n = low; n < high; n++) {
            const int i = order[first + n];
            const Sum t = i < 0 ? 0 : j < width ? unit * (float)(values[(Index)i * width + j] - centre) : unit;
            total += c[n] * (power < 0 ? t : raised(t, power));
        }
        atomicAdd(&sums[j], total);
    }
}

KERNEL add_changes(const Value* values, int width, BATCH, SHIFTED, int strip, const float* c, float* sums) {
    add_strips(values, width, order, first, count, shift, units, strip, c, -1, sums);
}

KERNEL add_powers(const Value* values, int width, BATCH, SHIFTED, int strip, const double* factors, int power, double* totals) {
    add_strips(values, width, order, first, count, shift, units, strip, factors, power, totals);
}

// The batch's t_ij, for cuBLAS.
KERNEL gather_batch(MATRIX, BATCH, SHIFTED, int team, float* T) {
    for (Index item = thread_number(); item < (Index)count * team; item += thread_count()) {
        const int n = item / team, i = order[first + n];
        const Row row = ROW(i < 0 ? 0 : i);
#pragma unroll 4
        for (int j = item % team; j <= width; j += team)
            T[(Index)n * (width + 1) + j] = i < 0 ? 0 : scaled(row, j, shift, units);
    }
}
#endif

// Steps the columns `present[low:high]`, or all if that is null, and clears their sums.
KERNEL step_columns(const int* present, int low, int high, const int* numbers, int K, float recency, float* sums, float* table,
              float* ahead) {
    for (Index item = thread_number(); item < (Index)(high - low) * K; item += thread_count()) {
        const int nth = column_of(item, K), place = low + nth, k = item - (Index)nth * K;
        const Index n = present ? present[place] : place, m = n * K + k;
        Line line = ((const Line*)table)[m];
        const float change = sums[m], free = line.p + line.beta * line.v + line.alpha * (line.drift - change);
        const float taken = absorbed(line, free, 1);
        const float p = line.threshold > 0 && taken == free - line.zero ? line.zero : (free - taken) * line.shrink;
        line.v = p - line.p, line.p = p, line.drift -= change * line.memory;
        line.total += recency * p, line.recency += recency;
        ((Line*)table)[m] = line, sums[m] = 0;
        ahead[numbers ? (Index)numbers[n] * K + k : m] = looking_ahead(line);
    }
}

// The shard's share of the mean step, cut to `longest`. A coefficient that ended at 0 stays there.
KERNEL collect_step(Index lines, int K, const double* facts, const double* share, const float* table, float longest, float* out) {
    for (Index m = thread_number(); m < lines; m += thread_count()) {
        const Line line = ((const Line*)table)[m];
        const float mean = line.recency ? line.total / line.recency : 0;
        const float cut = mean > longest ? longest : mean < -longest ? -longest : mean;  // a NaN must show
        const Index n = column_of(m, K);
        out[m] = share[n] * facts[5 * n + 1] * (line.threshold > 0 && line.p == line.zero ? line.p : cut);
    }
}
