// Kernels that sweep rows, a warp to a row, on the whole device. Each adds to, or fills, its last arguments.

// Totals: the loss and the curvature.
KERNEL evaluate(MATRIX, STATE, LOSS, Index rows, const double* model, int keep, double* scratch,
                double* gradient, double* totals) {
    const Team team(K);
    const Index size = ((Index)width + 1) * K;
    double *z = class_buffer(scratch, K), *sums = open_sums(gradient, size), value = 0, curvature = 0;
    for (Index i = warp_number(); i < rows; i += warp_count()) {
        const double s = at(weight, i, 1.0);
        if (s == 0) continue;
        const Row row = ROW(i);
        predict(team, row, model, z);
        const Measure measure = differentiate(team, loss, parameter, y[i], z);
        value += s * measure.value;
        curvature += s * measure.curvature;
        if (keep) {
            for (int k = lane(); k < K; k += WARP) u[i * K + k] = z[k];
            if (lane() == 0) h[i] = s * measure.curvature;
        }
        add_row(team, row, s, z, sums);
    }
    close_sums(sums, gradient, size);
    add_total(totals, 2, 0, value);
    add_total(totals, 2, 1, curvature);
}

KERNEL scores(MATRIX, Index rows, int K, const double* model, double* z) {
    const Team team(K);
    for (Index i = warp_number(); i < rows; i += warp_count()) predict(team, ROW(i), model, z + i * K);
}

// If `gathered`, the matrix holds just the batch's rows, in its order.
KERNEL difference(MATRIX, STATE, LOSS, const int* batch, Index count, int gathered, const double* model,
                  int remember, double* scratch, double* gradient) {
    const Team team(K);
    const Index size = ((Index)width + 1) * K;
    double *z = class_buffer(scratch, K), *sums = open_sums(gradient, size);
    for (Index n = warp_number(); n < count; n += warp_count()) {
        const Index i = batch[n];
        const double s = at(weight, i, 1.0);
        if (s == 0) continue;
        const Row row = ROW(gathered ? n : i);
        predict(team, row, model, z);
        differentiate(team, loss, parameter, y[i], z);
        for (int k = lane(); k < K; k += WARP) {
            const double fresh = z[k];
            z[k] -= u[i * K + k];
            if (remember) u[i * K + k] = fresh;
        }
        add_row(team, row, s, z, sums);
    }
    close_sums(sums, gradient, size);
}

// Total: the entropy.
KERNEL mixed_dual(MATRIX, STATE, Index rows, double keep, const double* added, double* scratch,
                  double* gradient, double* totals) {
    const Team team(K);
    const Index size = ((Index)width + 1) * K;
    double *z = class_buffer(scratch, K), *sums = open_sums(gradient, size), entropy = 0;
    for (Index i = warp_number(); i < rows; i += warp_count()) {
        const double s = at(weight, i, 1.0);
        if (s == 0) continue;
        for (int k = lane(); k < K; k += WARP) {
            const double m = keep * (u[i * K + k] + (k == y[i])) + added[k];
            if (m > 0) entropy -= s * m * log(m);
            z[k] = m - (k == y[i]);
        }
        add_row(team, ROW(i), s, z, sums);
    }
    close_sums(sums, gradient, size);
    add_total(totals, 1, 0, combine(entropy, 1, WARP));
}

// Over each column's non-zeros, the sums of 1, s, s t and s t^2, for t = x - anchor. The first
// non-zero to arrive becomes the anchor, so that a large mean cannot swamp the spread.
// Totals: the weight, and the rows that have some.
KERNEL moments(MATRIX, const double* weight, Index rows, double* anchor, int* previous, double* powers,
               double* totals) {
    const Index d = width;
    double *sums = open_sums(powers, 4 * d), mass = 0, seen = 0;
    for (Index i = warp_number(); i < rows; i += warp_count()) {
        const Row row = ROW(i);
        const double s = at(weight, i, 1.0);
        mass += s;
        seen += s != 0;
        for (int p = lane(); p < row.length; p += WARP) {
            const Index j = row.column(p);
            const int before = p ? (int)row.column(p - 1) : -1;
            if (before > current(&previous[j])) atomicMax(&previous[j], before);
            const double x = row.value(p);
            if (s == 0 || x == 0) continue;
            double about = current(&anchor[j]);
            if (about == 0) about = swap_if(&anchor[j], 0.0, x);
            const double t = about == 0 ? 0 : x - about;
            atomicAdd(&sums[j], 1.0);
            atomicAdd(&sums[d + j], s);
            atomicAdd(&sums[2 * d + j], s * t);
            atomicAdd(&sums[3 * d + j], s * t * t);
        }
    }
    close_sums(sums, powers, 4 * d);
    add_total(totals, 2, 0, mass);
    add_total(totals, 2, 1, seen);
}

// |phi_i|^2. `empty` is what the columns add to a sparse row that has none of them.
KERNEL row_norms(MATRIX, Index rows, const double* centre, const double* scale, const double* empty,
                 double intercept, double* norm) {
    for (Index i = warp_number(); i < rows; i += warp_count()) {
        const Row row = ROW(i);
        double total = 0;
        for (int p = lane(); p < row.length; p += WARP) {
            const Index j = row.column(p);
            const double phi = (row.value(p) - centre[j]) * scale[j], absent = SPARSE ? centre[j] * scale[j] : 0;
            total += phi * phi - absent * absent;
        }
        total = combine(total, 1, WARP);
        if (lane() == 0) norm[i] = fmax(total + at(empty, 0, 0.0), 0.0) + intercept;
    }
}

KERNEL diagonal(MATRIX, STATE, Index rows, const double* shift, double* powers) {
    const Index d = width;
    double* sums = open_sums(powers, 2 * d);
    for (Index i = warp_number(); i < rows; i += warp_count()) {
        if (h[i] == 0) continue;
        const Row row = ROW(i);
        for (int p = lane(); p < row.length; p += WARP) {
            const Index j = row.column(p);
            const double t = row.value(p) - shift[j];
            atomicAdd(&sums[j], h[i] * t);
            atomicAdd(&sums[d + j], h[i] * t * t);
        }
    }
    close_sums(sums, powers, 2 * d);
}

// `chosen` numbers the rows of a block, of which this matrix holds `rows`, from `first` on. Others are skipped.
KERNEL row_lengths(const Index* indptr, Index first, Index rows, const Index* chosen, Index count, Index* lengths) {
    for (Index n = thread_number(); n < count; n += thread_count()) {
        const Index i = chosen[n] - first;
        if (0 <= i && i < rows) lengths[n] = indptr[i + 1] - indptr[i];
    }
}

// Copies those rows to another matrix, whose row n ends at entry ends[n].
KERNEL take_rows(MATRIX, Index first, Index rows, const Index* chosen, Index count, const Index* ends,
                 int* new_indices, Value* new_values) {
    for (Index n = warp_number(); n < count; n += warp_count()) {
        const Index i = chosen[n] - first;
        if (i < 0 || i >= rows) continue;
        const Row row = ROW(i);
        const Index start = SPARSE ? ends[n] - row.length : n * width;
        for (int p = lane(); p < row.length; p += WARP) {
            new_values[start + p] = row.values[p];
            if (SPARSE) new_indices[start + p] = row.indices[p];
        }
    }
}
