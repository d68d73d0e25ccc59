# Many outcomes' dense equations.

# Ctrl-C is noticed between calls on this many, which fill the widest vector.
cdef int64_t OUTCOMES_AT_ONCE = 8


cdef vcf_matrices view_matrices(matrices, int64_t count) except *:
    size = matrices.shape[1]
    require(len(matrices) in (1, count), "a matrix for each outcome")
    return vcf_matrices(
        count, size, len(matrices) == 1, doubles(matrices, (len(matrices), size, size))
    )


def inverse_roots(matrices, diagonals):
    """With whether each is regular."""
    cdef const vcf_screening *kernels = active_kernels()
    cdef vcf_matrices view = view_matrices(matrices, len(diagonals))
    roots, is_regular = np.empty((view.count, view.size, view.size)), np.empty(view.count, bool)
    cdef double *added = doubles(diagonals, (view.count, view.size))
    cdef double *out = data_of(roots)
    cdef uint8_t *flags_out = flags(is_regular, is_regular.shape)
    with nogil:
        status = kernels.inverse_roots(&view, added, out, flags_out)
    finish(status)
    return roots, is_regular


def ascend(equations, firsts, lower, starts, double n_contrasts, robust=None, lines=None):
    """The members of vcf_summits. `robust` has the meats, the gram and the number of units, and
    `lines` has the lines and the outcomes that they apply to."""
    cdef const vcf_screening *kernels = active_kernels()
    matrices, rhs, squares = equations
    cdef int64_t count = len(rhs), size = matrices.shape[1], n_curves = len(lower), first
    require(n_curves > 0 and firsts[0] == 0 and firsts[-1] <= size, "the bends")
    require(np.diff(firsts).min() > 0, "a curve without bends")
    cdef vcf_ascents given = vcf_ascents(
        view_matrices(matrices, count), doubles(rhs, (count, size)), doubles(squares, (count,)),
        n_curves, <int64_t *> address(firsts, np.int64, (n_curves + 1,)),
        doubles(lower, (n_curves,)), n_contrasts, 1, NULL, NULL, NULL, NULL,
    )
    if robust is not None:
        meats, gram, given.n_units = robust
        given.meats = doubles(meats, (count, size, size))
        given.gram = doubles(gram, (size, size))
    if lines is not None:
        given.lines = doubles(lines[0], (n_curves, 2, size))
        given.has_lines = flags(lines[1], (count,))
    strengths, n_points = np.array(starts, np.float64, order="C"), np.ones((count, n_curves), "i8")
    dispersions = np.zeros((count, n_curves, <int> VCF_PROFILE_POINTS))
    information, scores = np.zeros((2, count, firsts[-1]))
    is_regular = np.empty(count, bool)
    cdef vcf_summits summits = vcf_summits(
        doubles(strengths, (count, n_curves)),
        <int64_t *> address(n_points, np.int64, (count, n_curves)), data_of(dispersions),
        data_of(information), data_of(scores), flags(is_regular, (count,)),
    )
    for first in range(0, count, OUTCOMES_AT_ONCE):
        with nogil:
            status = kernels.ascend(&given, first, min(first + OUTCOMES_AT_ONCE, count), &summits)
        finish(status)
        PyErr_CheckSignals()
    return strengths, n_points, dispersions, information, scores, is_regular
