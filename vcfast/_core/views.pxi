# Checked C views of the structures in structures.py. A view borrows its arrays, so the
# structure must outlive it.

cdef require(bint condition, str what):
    if not condition:
        raise ValueError(f"bad layout passed to the vcfast core: {what}")


cdef dict aligned_copies = {}


cdef aligned(array):
    """An array unpickled from a shared buffer may be misaligned. Its copy lives as long as it."""
    if array.flags.aligned:
        return array
    weakref.finalize(array, aligned_copies.pop, id(array), None)
    return aligned_copies.setdefault(id(array), array.copy())


cdef void *address(array, dtype, tuple shape) except? NULL:
    """The data of a C-contiguous array of exactly this type and shape, or NULL for None."""
    cdef Py_buffer buffer
    if array is None:
        return NULL
    if not (array.dtype == dtype and array.shape == shape):
        require(False, f"{array.dtype}{array.shape} in place of {np.dtype(dtype)}{shape}")
    PyObject_GetBuffer(aligned(array), &buffer, PyBUF_C_CONTIGUOUS)
    cdef void *data = buffer.buf
    PyBuffer_Release(&buffer)
    return data


cdef double *doubles(array, tuple shape) except? NULL:
    return <double *> address(array, np.float64, shape)


cdef int64_t *indices(array) except? NULL:
    return <int64_t *> address(array, np.int64, (len(array),))


cdef int poll_signals(void *call) noexcept with gil:
    try:
        PyErr_CheckSignals()
    except BaseException as error:
        (<Call> call).error = error
        return 1
    return 0


cdef class Call:
    """One call into the core: its threads, its instruction set and its scratch structures."""

    cdef vcf_context context
    cdef object error
    cdef list blocks

    def __cinit__(self, int n_threads):
        self.context.isa = <vcf_isa> <int> INSTRUCTION_SETS.index(active_isa())
        self.context.n_threads = n_threads
        self.context.interrupted = poll_signals
        self.context.user = <void *> self
        self.blocks = []

    cdef void *allocate(self, size_t n_bytes) except NULL:
        block = bytearray(n_bytes + 1)
        self.blocks.append(block)
        return <char *> block

    cdef finish(self, vcf_status status):
        if status == VCF_INTERRUPTED:
            raise self.error
        if status == VCF_OUT_OF_MEMORY:
            raise MemoryError("the vcfast core ran out of memory")
        if status == VCF_SINGULAR:
            raise CorrelationError(
                "The working correlation is singular for some subject, whose times lie too close "
                "together. Use correlation='serial', which adds noise."
            )
        require(status == VCF_OK, "the arguments do not agree with each other")

    cdef vcf_column *view_columns(self, columns, int64_t n_rows) except NULL:
        views = <vcf_column *> self.allocate(len(columns) * sizeof(vcf_column))
        for index, column in enumerate(columns):
            views[<int> index] = view_column(column, n_rows)
        return views

    cdef vcf_rows view_rows(self, rows) except *:
        cdef vcf_rows view
        view.starts = view_starts(rows.starts)
        view.n_subjects = len(rows.starts) - 1
        cdef int64_t n_rows = view.starts[view.n_subjects]
        view.time = view_column(rows.time, n_rows)
        view.weight = view_column(rows.weight, n_rows)
        view.member = view_column(rows.member, n_rows)
        view.clock = view_column(rows.clock, n_rows)
        view.divide_by_visits = rows.divide_by_visits
        view.n_columns = len(rows.columns)
        require(view.n_columns > 0, "no columns")
        view.columns = self.view_columns(rows.columns, n_rows)
        view.arguments = NULL
        if rows.arguments:
            require(len(rows.arguments) == view.n_columns - 1, "the arguments")
            view.arguments = self.view_columns(rows.arguments, n_rows)
        view.correlation = NULL
        if rows.correlation is not None:
            view.correlation = self.view_correlation(rows.correlation)
        return view

    cdef vcf_correlation *view_correlation(self, correlation) except NULL:
        view = <vcf_correlation *> self.allocate(sizeof(vcf_correlation))
        view.noise, view.intercept, view.serial, view.decay = correlation[:4]
        if correlation.table is not None:
            view.n_times = len(correlation.times)
            require(view.n_times > 0, "an empty schedule")
            view.times = doubles(correlation.times, (view.n_times,))
            view.table = doubles(correlation.table, (view.n_times, view.n_times))
        elif correlation.polynomials is not None:
            view.n_times, view.rank = len(correlation.times), correlation.rank
            require(view.n_times > 0 and 0 < view.rank <= VCF_MAX_RANDOM, "a mixed model's size")
            view.times = doubles(correlation.times, (view.n_times,))
            shape = view.n_times + 1, 4, <int> VCF_MAX_RANDOM
            view.polynomials = doubles(correlation.polynomials, shape)
        elif correlation.basis is not None:
            view.basis = view_basis(correlation.basis)
            view.rank = correlation.loadings.shape[1]
            require(view.rank <= VCF_MAX_RANK, "the rank of a surface")
            view.loadings = doubles(correlation.loadings, (view.basis.size, view.rank))
            view.variances = doubles(correlation.variances, (view.basis.size,))
        return view

    cdef vcf_deletion *view_deletion(self, deletion, design) except? NULL:
        if deletion is None:
            return NULL
        view = <vcf_deletion *> self.allocate(sizeof(vcf_deletion))
        entries, size = (design.row_starts[-1],), len(design.link_weight)
        view.matrix = doubles(deletion.matrix, entries)
        view.factor = doubles(deletion.factor, entries)
        view.inverse_within = doubles(deletion.inverse_within, entries)
        view.inverse = doubles(deletion.inverse, (size, size))
        view.row_limit = deletion.row_limit
        view.tolerance = deletion.tolerance
        return view

    cdef vcf_basis *view_bases(self, bases) except NULL:
        views = <vcf_basis *> self.allocate(len(bases) * sizeof(vcf_basis))
        for index, basis in enumerate(bases):
            views[<int> index] = view_basis(basis)
        return views

    cdef vcf_design view_design(self, design) except *:
        cdef vcf_design view
        view.n_terms = len(design.bases)
        view.bases = self.view_bases(design.bases)
        view.links = design.link_weight.shape[1]
        shape = (sum([basis.size for basis in design.bases]), view.links)
        view.link_unknown = <int32_t *> address(design.link_unknown, np.int32, shape)
        view.link_weight = doubles(design.link_weight, shape)
        view.envelope = view_envelope(design.row_starts)
        return view


cdef vcf_column view_column(column, int64_t n_rows) except *:
    cdef vcf_column view = vcf_column(values=NULL, stride=0, shift=column.shift, scale=column.scale)
    cdef const double[:] values
    if column.values is not None and n_rows > 0:
        values = aligned(column.values)
        require(values.shape[0] >= n_rows, "a column is too short")
        view.values = &values[0]
        view.stride = values.strides[0] // <Py_ssize_t> sizeof(double)
    return view


cdef const int64_t *view_starts(array) except NULL:
    cdef const int64_t *starts = indices(array)
    cdef Py_ssize_t subject, n_subjects = len(array) - 1
    cdef bint valid = n_subjects >= 0 and starts[0] >= 0
    for subject in range(n_subjects):
        valid &= starts[subject] < starts[subject + 1]
    require(valid, "the subjects' first rows do not increase")
    return starts


cdef vcf_sets view_sets(int count, fold, multiplicity, int64_t n_subjects) except *:
    return vcf_sets(
        count=count,
        fold=<int32_t *> address(fold, np.int32, (n_subjects,)),
        multiplicity=<int32_t *> address(multiplicity, np.int32, (count, n_subjects)),
    )


cdef vcf_basis view_basis(basis) except *:
    require(0 <= basis.degree <= VCF_MAX_DEGREE, "the degree")
    knots = doubles(basis.knots, (basis.size + basis.degree + 1,))
    return vcf_basis(degree=basis.degree, size=basis.size, knots=knots)


cdef vcf_mesh view_mesh(edges) except *:
    require(len(edges) > 1, "a mesh without spans")
    return vcf_mesh(n_spans=len(edges) - 1, edges=doubles(edges, (len(edges),)))


cdef vcf_envelope view_envelope(array) except *:
    cdef const int64_t *row_starts = indices(array)
    cdef Py_ssize_t row, size = len(array) - 1
    cdef bint valid = size > 0 and row_starts[0] == 0
    for row in range(size):
        valid &= 0 < row_starts[row + 1] - row_starts[row] <= row + 1
    require(valid, "the envelope")
    return vcf_envelope(size=size, row_starts=row_starts)


cdef vcf_folds view_folds(row_starts, training, held_out, penalty) except *:
    """Equations start with their grams and rhs. No output is set."""
    count = len(training[0])
    matrices, vectors = (count, row_starts[-1]), (count, len(row_starts) - 1)
    return vcf_folds(
        count=count,
        training_grams=doubles(training[0], matrices),
        training_rhs=doubles(training[1], vectors),
        held_grams=doubles(held_out[0], matrices),
        held_rhs=doubles(held_out[1], vectors),
        penalty=doubles(penalty, matrices[1:]),
        floor=0,
        margins=NULL,
        explained=NULL,
        gradients=NULL,
        unknowns=NULL,
        steps=NULL,
    )
