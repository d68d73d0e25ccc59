# The binding of the local polynomial kernels. Records are trusted to hold valid subject numbers
# and links, which one function makes.

WINDOWS = (
    "epanechnikov", "biweight", "triweight", "tricube", "triangular", "uniform", "gaussian",
    "gaussian4",
)
MAX_LOCAL_DEGREE = VCF_MAX_LOCAL_DEGREE


cdef vcf_smoother view_smoother(records, str window, int degree) except *:
    cdef vcf_smoother view
    shape = records.by_time.shape
    view.window = <vcf_window> <int> WINDOWS.index(window)
    view.degree = degree
    view.n_rows = shape[0]
    view.n_terms = records.n_terms
    view.n_responses = shape[1] - VCF_RECORD_VALUES - view.n_terms
    view.by_time = doubles(records.by_time, shape)
    view.links = <int64_t *> address(records.links, np.int64, (2, shape[0]))
    view.n_subjects = len(records.firsts)
    view.firsts = indices(records.firsts)
    view.period = records.period
    require(view.n_responses > 0 and 0 <= degree <= VCF_MAX_LOCAL_DEGREE, "the smoother")
    return view


cdef vcf_queries view_queries(times, rows, bandwidths, bint leave_out) except *:
    shape = (len(bandwidths),)
    return vcf_queries(
        count=shape[0],
        times=doubles(times, shape),
        rows=<int64_t *> address(rows, np.int64, shape),
        bandwidths=doubles(bandwidths, shape),
        leave_out=leave_out,
    )


cdef tuple solution_shape(const vcf_smoother *smoother, int64_t count):
    return count, smoother.n_responses, smoother.degree + 1, smoother.n_terms


cdef vcf_contributions view_contributions(
    const vcf_smoother *smoother, int64_t n_times, subjects, sums, solutions, int power
) except *:
    return vcf_contributions(
        n_subjects=len(subjects),
        subjects=indices(subjects),
        sums=doubles(sums, (n_times, vcf_window_size(smoother))),
        solutions=doubles(solutions, solution_shape(smoother, n_times)),
        power=power,
    )


cdef on_cache_lines(tuple shape):
    room = np.empty(shape[0] * shape[1] + 8)
    skipped = -room.ctypes.data % 64 // 8
    return room[skipped : skipped - 8].reshape(shape)


def order_by_time(times, int n_threads):
    """The stable order of finite times, and the times in it."""
    cdef Call call = Call(n_threads)
    cdef int64_t n_rows = len(times)
    order, ordered = np.empty(n_rows, np.int64), np.empty(n_rows)
    cdef const double *given = doubles(times, (n_rows,))
    cdef int64_t *order_out = indices(order)
    cdef double *times_out = doubles(ordered, (n_rows,))
    with nogil:
        status = vcf_order_by_time(&call.context, n_rows, given, order_out, times_out)
    call.finish(status)
    return order, ordered


def order_within_subjects(starts, times, order, int n_threads):
    """Put each subject's entries of `order` in the stable order of their finite times."""
    cdef Call call = Call(n_threads)
    cdef const int64_t *first_rows = view_starts(starts)
    cdef int64_t n_subjects = len(starts) - 1
    cdef int64_t *rows = <int64_t *> address(order, np.int64, (first_rows[n_subjects],))
    require(order.min(initial=0) == 0 and order.max(initial=-1) < len(times), "a row")
    cdef const double *given = doubles(times, (len(times),))
    with nogil:
        status = vcf_order_within_subjects(&call.context, n_subjects, first_rows, given, rows)
    call.finish(status)


def lay_out_records(rows, order, int n_threads):
    """The records, their links, each subject's first, and their weights."""
    cdef Call call = Call(n_threads)
    cdef vcf_rows view = call.view_rows(rows)
    shape = (rows.starts[-1] - rows.starts[0], VCF_RECORD_VALUES + view.n_columns)
    records, links = on_cache_lines(shape), np.empty((2, shape[0]), np.int64)
    firsts, weights = np.empty(view.n_subjects, np.int64), np.empty(shape[0])
    cdef const int64_t *positions = <int64_t *> address(order, np.int64, shape[:1])
    cdef double *records_out = doubles(records, shape)
    links_out = <int64_t *> address(links, np.int64, links.shape)
    cdef int64_t *firsts_out = indices(firsts)
    cdef double *weights_out = doubles(weights, shape[:1])
    with nogil:
        status = vcf_lay_out_records(
            &call.context, &view, positions, records_out, links_out, firsts_out, weights_out)
    call.finish(status)
    return records, links, firsts, weights


cdef class Tree:
    cdef vcf_tree *tree
    cdef vcf_smoother smoother
    cdef tuple arguments  # also keeps the borrowed arrays alive

    def __cinit__(self, records, str window, int degree, int n_threads, multiplicity=None):
        cdef Call call = Call(n_threads)
        self.arguments = records, window, degree, n_threads, multiplicity
        self.smoother = view_smoother(records, window, degree)
        counts = <int32_t *> address(multiplicity, np.int32, records.firsts.shape)
        with nogil:
            status = vcf_tree_create(&call.context, &self.smoother, counts, &self.tree)
        call.finish(status)

    def __dealloc__(self):
        vcf_tree_destroy(self.tree)

    def __reduce__(self):
        return Tree, self.arguments

    @property
    def window_size(self):
        return vcf_window_size(&self.smoother)

    def at_times(self, times, bandwidths, int n_threads, sums_out=None):
        solutions = np.empty(solution_shape(&self.smoother, len(times)))
        cdef vcf_local_outputs outputs = vcf_local_outputs(
            sums=doubles(sums_out, (len(times), self.window_size)),
            solutions=doubles(solutions, solutions.shape),
            residuals=NULL,
            leverages=NULL,
        )
        self.solve(view_queries(times, None, bandwidths, False), outputs, n_threads)
        return solutions

    def at_rows(self, rows, bandwidths, bint leave_out, int n_threads, leverages_out=None):
        residuals = np.empty((len(rows), self.smoother.n_responses))
        cdef vcf_local_outputs outputs = vcf_local_outputs(
            sums=NULL,
            solutions=NULL,
            residuals=doubles(residuals, residuals.shape),
            leverages=doubles(leverages_out, (len(rows), self.smoother.n_terms)),
        )
        self.solve(view_queries(None, rows, bandwidths, leave_out), outputs, n_threads)
        return residuals

    def leave_out(self, double bandwidth, int n_threads):
        cdef Call call = Call(n_threads)
        residuals = np.empty((self.smoother.n_rows, self.smoother.n_responses))
        cdef double *residuals_out = doubles(residuals, residuals.shape)
        with nogil:
            status = vcf_local_leave_out(&call.context, self.tree, bandwidth, residuals_out)
        call.finish(status)
        return residuals

    def sum_changes(self, times, bandwidths, sums, solutions, grams, int n_threads):
        """`square_changes`, or with `grams` `weigh_changes`, of leaving out each subject."""
        cdef Call call = Call(n_threads)
        cdef vcf_queries queries = view_queries(times, None, bandwidths, False)
        n_terms, n_times = self.smoother.n_terms, queries.count
        subjects = np.arange(self.smoother.n_subjects, dtype=np.int64)
        cdef vcf_contributions contributions = view_contributions(
            &self.smoother, n_times, subjects, sums, solutions, 0)
        cdef const double *forms = doubles(grams, (n_terms, n_terms, n_times))
        found = np.empty([n_terms, n_times, n_times] if grams is None else [len(subjects)])
        cdef double *found_out = doubles(found, found.shape)
        with nogil:
            status = vcf_sum_local_changes(
                &call.context, &self.smoother, &queries, &contributions, forms, found_out)
        call.finish(status)
        return found

    cdef solve(self, vcf_queries queries, vcf_local_outputs outputs, int n_threads):
        cdef Call call = Call(n_threads)
        with nogil:
            status = vcf_local_solve(&call.context, self.tree, &queries, &outputs)
        call.finish(status)


def local_resample(records, window, int degree, multiplicities, times, bandwidths, int n_threads):
    cdef Call call = Call(n_threads)
    cdef vcf_smoother smoother = view_smoother(records, window, degree)
    cdef vcf_queries queries = view_queries(times, None, bandwidths, False)
    n_sets, n_subjects = len(multiplicities), smoother.n_subjects
    solutions = np.empty((n_sets, *solution_shape(&smoother, queries.count)))
    cdef vcf_resampling resampling = vcf_resampling(
        smoother=&smoother,
        queries=&queries,
        n_sets=n_sets,
        multiplicity=<int32_t *> address(multiplicities, np.int32, (n_sets, n_subjects)),
        solutions=doubles(solutions, solutions.shape),
    )
    with nogil:
        status = vcf_local_resample(&call.context, &resampling)
    call.finish(status)
    return solutions


def local_changes(
    records, window, int degree, subjects, times, bandwidths, sums, solutions, int power,
    int n_threads,
):
    cdef Call call = Call(n_threads)
    cdef vcf_smoother smoother = view_smoother(records, window, degree)
    cdef vcf_queries queries = view_queries(times, None, bandwidths, False)
    subjects = np.ascontiguousarray(subjects, np.int64)
    cdef vcf_contributions contributions = view_contributions(
        &smoother, queries.count, subjects, sums, solutions, power)
    changes = np.empty((len(subjects), smoother.n_responses, smoother.n_terms, queries.count))
    cdef double *changes_out = doubles(changes, changes.shape)
    with nogil:
        status = vcf_local_changes(&call.context, &smoother, &queries, &contributions, changes_out)
    call.finish(status)
    return changes


cdef vcf_changes view_changes(changes) except *:
    n_subjects, n_terms, n_times = changes.shape
    return vcf_changes(n_subjects, n_terms, n_times, doubles(changes, changes.shape))


def square_changes(changes, int n_threads):
    """From [subject][term][time] to each term's sums of products, [term][time][time]."""
    cdef Call call = Call(n_threads)
    cdef vcf_changes view = view_changes(changes)
    products = np.empty((view.n_terms, view.n_times, view.n_times))
    cdef double *products_out = doubles(products, products.shape)
    with nogil:
        status = vcf_square_changes(&call.context, &view, products_out)
    call.finish(status)
    return products


def weigh_changes(changes, grams, int n_threads):
    """Each subject's quadratic forms in [term][term][time], summed over the times."""
    cdef Call call = Call(n_threads)
    cdef vcf_changes view = view_changes(changes)
    cdef const double *forms = doubles(grams, (view.n_terms, view.n_terms, view.n_times))
    distances = np.empty(view.n_subjects)
    cdef double *distances_out = doubles(distances, distances.shape)
    with nogil:
        status = vcf_weigh_changes(&call.context, &view, forms, distances_out)
    call.finish(status)
    return distances
