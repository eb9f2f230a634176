// Drawing rows in proportion to their sizes: running sums, then a search for each of evenly spaced marks.

// Totals: the sums of s, s h, s |phi|^2 and s h |phi|^2, then the largest of the last two.
KERNEL summarise(STATE, const double* norm, Index rows, double* totals) {
    double found[6] = {0, 0, 0, 0, 0, 0};
    for (Index i = thread_number(); i < rows; i += thread_count()) {
        const double s = at(weight, i, 1.0);
        found[0] += s;
        found[1] += h[i];
        found[2] += s * norm[i];
        found[3] += h[i] * norm[i];
        found[4] = fmax(found[4], s * norm[i]);
        found[5] = fmax(found[5], h[i] * norm[i]);
    }
    for (int n = 0; n < 6; n++) add_total(totals, 6, n, combine(found[n], 1, WARP, n >= 4), n >= 4);
}

KERNEL row_sizes(STATE, const double* norm, Index rows, double added_h, double added_norm, double* sizes) {
    for (Index i = thread_number(); i < rows; i += thread_count())
        sizes[i] = (h[i] + added_h * at(weight, i, 1.0)) * (norm[i] + added_norm);
}

// A warp sums each segment of `length` terms from zero. A second launch over `ends` joins the segments.
KERNEL running_sums(const double* terms, Index count, Index length, double* running, double* ends) {
    for (Index segment = warp_number(); segment * length < count; segment += warp_count()) {
        const Index first = segment * length, last = first + length < count ? first + length : count;
        double carried = 0;
        for (Index base = first; base < last; base += WARP) {
            const Index i = base + lane();
            double sum = i < last ? terms[i] : 0;
            for (int reach = 1; reach < WARP; reach *= 2) {
                const double before = __shfl_up_sync(ALL_LANES, sum, reach);
                if (lane() >= reach) sum += before;
            }
            if (i < last) running[i] = carried + sum;
            carried += __shfl_sync(ALL_LANES, sum, WARP - 1);
        }
        if (ends && lane() == 0) ends[segment] = carried;
    }
}

// Systematic sampling, in random order. `inverse` is 1 over the drawn row's size.
KERNEL draw_by_size(const double* sizes, const double* running, const double* joined, Index rows, Index length,
                    Index count, double phase, Bits seed, int* samples, double* inverse) {
    const Index segments = (rows + length - 1) / length;
    for (Index n = thread_number(); n < count; n += thread_count()) {
        const double mark = (shuffled(n, count, seed) + phase) / count * joined[segments - 1];
        const Index segment = search(joined, 0, segments, mark), first = segment * length;
        const Index last = first + length < rows ? first + length : rows;
        const Index i = search(running, first, last, mark - (segment ? joined[segment - 1] : 0));
        samples[n] = (int)i;
        inverse[n] = sizes[i] > 0 ? 1 / sizes[i] : 0;  // rounding can land on a row of no size
    }
}

KERNEL draw_uniformly(Index rows, Index count, Bits seed, int* samples) {
    for (Index n = thread_number(); n < count; n += thread_count()) samples[n] = (int)(scramble(seed, n) % rows);
}

// Numbers between -1 and 1.
KERNEL draw_noise(Index count, Bits seed, double* noise) {
    for (Index n = thread_number(); n < count; n += thread_count()) noise[n] = (int)scramble(seed, n) * 0x1p-31;
}
