// Kernels that read a matrix once: along its rows, to fill z or `norm`, or down its columns, to add to `out`.
// Each fills, or adds to, its last argument.

// For each row, `finish(n, row, the sum of term(j, x))`. `lanes` share a row, and each has AHEAD loads in flight.
template <class Term, class Finish>
__device__ inline void sum_rows(MATRIX, BATCH, int lanes, Term term, Finish finish) {
    const Share share(lanes);
    for (Index n = share.first; share.warp_has(n, count); n += share.stride) {
        const Row row = ROW(chosen(batch, n < count ? n : 0));
        double total = 0;
#if SPARSE
        for (int first = share.own; first < row.length && n < count; first += AHEAD * lanes) {
            int j[AHEAD];
            Value x[AHEAD];
            UNROLLED(a, AHEAD) {
                const int p = first + a * lanes < row.length ? first + a * lanes : first;
                j[a] = row.indices[p], x[a] = row.values[p];
            }
            double terms[AHEAD];
            UNROLLED(a, AHEAD) terms[a] = term(j[a], widen(x[a]));
            UNROLLED(a, AHEAD) if (first + a * lanes < row.length) total += terms[a];
        }
#else
        for (int first = share.own * PACK; first < width && n < count; first += AHEAD * lanes * PACK) {
            Pack<Value> x[AHEAD];
            UNROLLED(a, AHEAD) load_packs<1>(&x[a], &row.values, first + a * lanes * PACK, width);
            UNROLLED(a, AHEAD) UNROLLED(e, PACK) {
                const int j = first + a * lanes * PACK + e;
                if (j < width) total += term(j, widen(x[a].at[e]));
            }
        }
#endif
        total = share.sum(total);
        if (share.own == 0 && n < count) finish(n, row, total);
    }
}
#define SUM_ROWS(batch, count, ...) sum_rows(values, indices, indptr, offset, width, batch, count, lanes, __VA_ARGS__)

KERNEL scores_one(MATRIX, BATCH, int lanes, const double* __restrict__ model, double* z) {
    SUM_ROWS(batch, count, [=](int j, double x) { return x * model[j]; },
             [=](Index n, const Row& row, double total) { z[n] = total + model[width] + row.offset; });
}

// |phi_i|^2. `empty` is what the columns add to a sparse row that has none of them.
KERNEL row_norms(MATRIX, Index rows, int lanes, const double* centre, const double* scale, const double* empty,
                 double intercept, double* norm) {
    const auto square = [=](int j, double x) {
        const double phi = (x - centre[j]) * scale[j], absent = centre[j] * scale[j];
        return SPARSE ? phi * phi - absent * absent : phi * phi;
    };
    SUM_ROWS(nullptr, rows, square,
             [=](Index n, const Row&, double total) { norm[n] = fmax(total + at(empty, 0, 0.0), 0.0) + intercept; });
}

// Moments are taken about one of the column's non-zeros, so that a large mean cannot swamp the spread.
// Any will do, so threads may overwrite each other's. `previous` is as in `Moments`, and only for sparse rows.
KERNEL find_anchors(MATRIX, const double* weight, Index rows, int lanes, int* previous, double* anchor) {
    const Share share(lanes);
    for (Index i = share.first; i < rows; i += share.stride) {
        const Row row = ROW(i);
        const bool counts = !is_zero(at(weight, i, 1.0));
        for (int p = share.own; p < row.length; p += lanes) {
            const Index j = row.column(p);
            if (SPARSE && p && row.indices[p - 1] > lately(&previous[j])) atomicMax(&previous[j], row.indices[p - 1]);
            if (counts && is_zero(lately(&anchor[j])) && !is_zero(row.value(p)))
                *(volatile double*)&anchor[j] = row.value(p);
        }
    }
}

// The sums of r's K columns: the intercepts' part of a gradient.
KERNEL_OF(BLOCK, RESIDENT) add_intercepts(const double* r, Index count, int K, double* out) {
    sum_dense<4>(r, K, nullptr, count, Product<1>{nullptr, out, 1});
}

#if SPARSE

// A thread takes one class of one row, so that its neighbours read neighbouring coefficients.
KERNEL scores_classes(MATRIX, BATCH, int K, const double* __restrict__ model, double* z) {
    for (Index m = thread_number(); m < count * K; m += thread_count()) {
        const Row row = ROW(chosen(batch, m / K));
        const double* own = model + m % K;
        double total = own[(Index)width * K] + row.offset;
#pragma unroll 4
        for (int p = 0; p < row.length; p++) total += row.value(p) * own[row.column(p) * K];
        z[m] = total;
    }
}

// `order` lists the entries by column.
KERNEL sort_entries(MATRIX, Index rows, const Index* order, Index entries, Index padded, int* columns, int* owners,
                    Value* sorted) {
    for (Index m = thread_number(); m < padded; m += thread_count()) {
        const Index p = order[m < entries ? m : entries - 1];
        columns[m] = indices[p], owners[m] = (int)search(indptr + 1, 0, rows, p), sorted[m] = values[p];
    }
}

KERNEL add_one(SORTED, const double* __restrict__ r, double* out) {
    sum_sorted(columns, owners, sorted, entries, Product<1>{r, out, 1});
}

// A thread takes one class of one stretch.
KERNEL add_classes(SORTED, int K, const double* __restrict__ r, double* out) {
    for (Index m = thread_number(); m / K * STRETCH < entries; m += thread_count()) {
        const Product<1> term{r + m % K, out + m % K, K};
        const Index start = m / K * STRETCH;
        int column = -1;
        double sum = 0;
#pragma unroll 1
        for (int done = 0; done < STRETCH; done += RUN)
            sum_run(columns, owners, sorted, entries, start + done, term, column, &sum);
        flush(term, column, &sum);
    }
}

// `lanes` threads take each class of each row.
KERNEL scatter_classes(MATRIX, BATCH, int lanes, int K, const double* r, double* out) {
    for (Index m = thread_number(); m < count * lanes * K; m += thread_count()) {
        const Index n = m / K / lanes;
        scatter_row(ROW(chosen(batch, n)), n, (int)(m / K % lanes), lanes, Product<1>{r + m % K, out + m % K, K});
    }
}

// Without sorted entries, `columns` is null.
template <int N>
__device__ inline void add_powers(MATRIX, SORTED, Index rows, int lanes, const Powers<N>& term) {
    if (columns) return sum_sorted(columns, owners, sorted, entries, term);
    const Share share(lanes);
    for (Index i = share.first; i < rows; i += share.stride) scatter_row(ROW(i), i, share.own, lanes, term);
}

KERNEL add_diagonal(MATRIX, SORTED, Index rows, int lanes, const double* weight, const double* about, double* out) {
    add_powers(values, indices, indptr, offset, width, columns, owners, sorted, entries, rows, lanes,
               Powers<2>{weight, about, out, width});
}

KERNEL add_moments(MATRIX, SORTED, Index rows, int lanes, const double* weight, const double* about, double* out) {
    add_powers(values, indices, indptr, offset, width, columns, owners, sorted, entries, rows, lanes,
               Powers<4>{weight, about, out, width});
}

#else

// What cuBLAS adds its product to.
KERNEL start_scores(const double* offset, BATCH, int K, const double* intercepts, double* z) {
    for (Index m = thread_number(); m < count * K; m += thread_count())
        z[m] = intercepts[m % K] + at(offset, chosen(batch, m / K), 0.0);
}

KERNEL_OF(BLOCK, RESIDENT) add_one(MATRIX, BATCH, const double* __restrict__ r, double* out) {
    sum_dense<8>(values, width, batch, count, Product<1>{r, out, 1});
}

KERNEL_OF(BLOCK, RESIDENT) add_diagonal(MATRIX, Index rows, const double* weight, const double* about, double* out) {
    sum_dense<8>(values, width, nullptr, rows, Powers<2>{weight, about, out, width});
}

KERNEL_OF(BLOCK, RESIDENT) add_moments(MATRIX, Index rows, const double* weight, const double* about, double* out) {
    sum_dense<8>(values, width, nullptr, rows, Powers<4>{weight, about, out, width});
}

#endif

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
