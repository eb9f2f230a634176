// Asynchronous proximal SVRG and SAGA (after Pedregosa, Leblond and Lacoste-Julien 2017). Each warp
// takes a row, reads the iterate as it finds it, and adds its step atomically.
//
// A step costs its row's stored entries. A column takes its share of the full gradient and of the
// prox when a row has it, weighted by how seldom that is. A column that all drawn rows have is
// centred in place. The other columns' centres are dense, so their part of every step gathers in
// one number `gamma` for each class: the iterate is x_j = t_j + gamma * a_j, with a = centre * scale.
//
// `carry` holds gamma, then a . t, then the change in the intercept's gradient, K of each, then |a|^2.

#define COLUMNS const double* centre, const double* scale, const Bits* visits, Index steps
#define PROX const double* l1, const double* l2, const double* anchor, double kappa, double eta

struct Column {
    double visits, shift, scale, a;

    __device__ double phi(double x) const { return (x - shift) * scale; }
};

__device__ inline Column column_of(COLUMNS, Index j) {
    const Index seen = SPARSE ? (Index)visits[j] : steps;
    const bool full = seen == steps;
    return Column{(double)seen, full ? centre[j] : 0, scale[j], full ? 0 : centre[j] * scale[j]};
}
#define COLUMN(j) column_of(centre, scale, visits, steps, j)

__device__ inline double soft(double v, double threshold) { return v - fmin(fmax(v, -threshold), threshold); }

// Replaces x = *t + drift by soft(x + move, threshold) * shrink, and returns the change in *t.
// `crowd` is how many warps may be doing so at once, and `zero` says whether x became 0.
//
// Away from zero the map is nearly a translation, so adding is right whatever others do meanwhile.
// But a crowd that all added the same pull towards zero would overshoot it for ever. There, and
// where the shrinkage is strong, the map is applied to the very value that it replaces.
__device__ inline double prox_step(double* t, double drift, double move, double threshold, double shrink,
                                   double crowd, bool& zero) {
    double held = current(t);
    const bool near_zero = threshold > 0 && fabs(held + drift) <= 2 * crowd * (fabs(move) + threshold);
    const bool exactly = near_zero || crowd * (1 - shrink) > 0.5;
    while (true) {
        const double x = soft(held + drift + move, threshold) * shrink, wanted = x - drift;
        zero = x == 0;
        if (wanted == held) return 0;
        if (!exactly) {
            atomicAdd(t, wanted - held);
            return wanted - held;
        }
        const double found = swap_if(t, held, wanted);
        if (__double_as_longlong(found) == __double_as_longlong(held)) return wanted - held;  // NaN too
        held = found;
    }
}

KERNEL count_visits(MATRIX, const int* samples, Index steps, Bits* visits) {
    for (Index n = warp_number(); n < steps; n += warp_count()) {
        const Row row = ROW(samples[n]);
        for (int p = lane(); p < row.length; p += WARP) atomicAdd(&visits[row.column(p)], 1ull);
    }
}

// One step of the power method on the drawn rows' Hessian, whose top eigenvalue limits the width.
KERNEL hessian_times(MATRIX, const double* h, const int* samples, const double* inverse, Index count,
                     const double* model, double* product) {
    const Team team(1);
    double *z = class_buffer(nullptr, 1), *sums = open_sums(product, (Index)width + 1);
    for (Index n = warp_number(); n < count; n += warp_count()) {
        Row row = ROW(samples[n]);
        row.offset = 0;
        predict(team, row, model, z);
        add_row(team, row, h[samples[n]] * at(inverse, n, 1.0), z, sums);
    }
    close_sums(sums, product, (Index)width + 1);
}

KERNEL begin_steps(COLUMNS, int width, int K, const double* t, int* zeroed, double* carry) {
    double* sums = open_sums(carry, 3 * K + 1);
    for (Index m = thread_number(); m < (Index)width * K; m += thread_count()) {
        const double a = COLUMN(m / K).a;
        zeroed[m] = t[m] == 0;
        if (a != 0 && t[m] != 0) atomicAdd(&sums[K + m % K], a * t[m]);
        if (a != 0 && m % K == 0) atomicAdd(&sums[3 * K], a * a);
    }
    close_sums(sums, carry, 3 * K + 1);
}

// The step loop. Row i's weight over its probability is s_i * factor * inverse[n]. `pull` is the full
// gradient. For SAGA, `memory` is 1 over the shard's weight and u and `pull` move; for SVRG it is 0.
KERNEL run_steps(MATRIX, STATE, LOSS, COLUMNS, PROX, double intercept, const int* samples, const double* inverse,
                 double factor, double memory, double* scratch, int* zeroed, double* carry, double* pull,
                 double* t) {
    const Team team(K);
    double *z = class_buffer(scratch, K), *gamma = carry, *along = carry + K, *moved = carry + 2 * K;
    const double a_squared = carry[3 * K], rivals = (double)(warp_count() - 1);
    const Index last = (Index)width * K;
    const bool drifts = SPARSE && a_squared > 0;

    for (Index n = warp_number(); n < steps; n += warp_count()) {
        const Index i = samples[n];
        const Row row = ROW(i);
        const double s = at(weight, i, 1.0);

        for (int base = 0; base < K; base += team.across) {
            const int k = base + team.k;
            double total = 0;
            if (k < K) {
                const double g = drifts ? current(&gamma[k]) : 0;
                for (int p = team.p; p < row.length; p += team.along) {
                    const Index j = row.column(p);
                    const Column column = COLUMN(j);
                    total += column.phi(row.value(p)) * (current(&t[j * K + k]) + g * column.a);
                }
                if (team.p == 0) total += current(&t[last + k]) - (drifts ? current(&along[k]) + g * a_squared : 0);
            }
            total = team.over_entries(total);
            if (k < K && team.p == 0) z[k] = total + row.offset;
        }
        differentiate(team, loss, parameter, y[i], z);

        for (int base = 0; base < K; base += team.across) {
            const int k = base + team.k;
            const double rate = eta * s * factor * at(inverse, n, 1.0);
            double change = 0, g = 0, shift = 0;
            bool zero;
            if (k < K && team.p == 0) {
                // An exchange keeps the table and its mean in step, even if two warps drew this row.
                Bits* entry = (Bits*)&u[i * K + k];
                const Bits fresh = (Bits)__double_as_longlong(z[k]);
                change = z[k] - (memory ? __longlong_as_double((Index)atomicExch(entry, fresh)) : u[i * K + k]);
                const double learnt = memory ? atomicAdd(&moved[k], memory * s * change) : 0;
                const double push = rate * change + eta * learnt;
                if (drifts) g = atomicAdd(&gamma[k], push) + push;
                const Index m = last + k;
                if (intercept)
                    prox_step(&t[m], 0, eta * (kappa * anchor[m] - pull[m]) - push, 0, 1 / (1 + eta * (l2[m] + kappa)),
                              1 + rivals, zero);
            }
            change = __shfl_sync(ALL_LANES, change, team.k);
            if (drifts) g = __shfl_sync(ALL_LANES, g, team.k);
            if (k < K)
                for (int p = team.p; p < row.length; p += team.along) {
                    const Index j = row.column(p), m = j * K + k;
                    const Column column = COLUMN(j);
                    const double phi = column.phi(row.value(p)), often = column.visits / steps, lump = eta / often;
                    const double move = lump * (kappa * anchor[m] - current(&pull[m])) - rate * change * phi;
                    shift += column.a * prox_step(&t[m], g * column.a, move, lump * l1[m],
                                                  1 / (1 + lump * (l2[m] + kappa)), 1 + rivals * often, zero);
                    if (column.a != 0 && l1[m] > 0) *(volatile int*)&zeroed[m] = zero;
                    if (memory) atomicAdd(&pull[m], memory * s * change * phi);
                }
            if (drifts) {
                shift = team.over_entries(shift);
                if (k < K && team.p == 0) atomicAdd(&along[k], shift);
            }
        }
        __syncwarp();  // a warp's next step sees all of this one
    }
}

KERNEL end_steps(COLUMNS, PROX, int width, int K, const int* zeroed, const double* carry, double* pull, double* t) {
    for (Index m = thread_number(); m < ((Index)width + 1) * K; m += thread_count()) {
        const double gamma = carry[m % K], moved = carry[2 * K + m % K];
        if (m / K == width) {
            pull[m] += moved;
            continue;
        }
        const Column column = COLUMN(m / K);
        pull[m] -= moved * column.a;
        // A coefficient that its last prox set to zero stays there, whatever gamma did since.
        if (column.a != 0) t[m] = zeroed[m] && l1[m] > 0 ? 0 : t[m] + gamma * column.a;
        if (column.visits == 0) {  // it takes the whole run in one step
            const double lump = eta * steps;
            t[m] = soft(t[m] + lump * (kappa * anchor[m] - pull[m]), lump * l1[m]) / (1 + lump * (l2[m] + kappa));
        }
    }
}
