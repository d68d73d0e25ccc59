# The binding of search.h, and of what the searches use from design.h and leave_out.h.

cdef extern from "search.h" nogil:
    const double VCF_NEARLY_STRAIGHT
    const double VCF_PROFILE_STEP
    const int VCF_PROFILE_POINTS

    ctypedef enum vcf_detail:
        VCF_LOSS_ONLY

    ctypedef struct vcf_penalties:
        vcf_envelope envelope
        const double *matrix
        const double *rhs
        double squares
        const double *gram
        const double *roughness
        const int32_t *curve_of
        int n_curves
        const double *lower
        vcf_status (*eigensolver)(void *, int, double *, double *) noexcept nogil

    ctypedef struct vcf_held_rows:
        const int64_t *starts
        const double *design
        const double *response

    ctypedef struct vcf_cross_validation:
        vcf_status (*score)(void *, const double *, vcf_detail, double *) noexcept nogil
        void *user
        int64_t n_rows
        int64_t n_units
        int by_folds
        const double *own_shares
        const vcf_held_rows *held_rows

    ctypedef struct vcf_marginal:
        double n_contrasts
        const double *meat
        double n_units
        const double *lines

    ctypedef struct vcf_profiles:
        int32_t *n_points
        double *slopes
        double *dispersions
        double *peaks
        double *ceilings
        double *information
        double *squares

    int64_t vcf_score_size(int, vcf_detail)
    vcf_status vcf_score_subjects(
        const vcf_context *, const vcf_rows *, const vcf_design *, const vcf_mesh *,
        const double *, const double *, const double *, vcf_detail, double *,
    )
    vcf_status vcf_score_all_folds(
        const vcf_context *, const vcf_envelope *, const vcf_folds *, const double *,
        const double *, double, vcf_detail, double *,
    )
    vcf_status vcf_search_penalties(
        const vcf_context *, const vcf_penalties *, const vcf_cross_validation *, const double *,
        double *, double *,
    )
    vcf_status vcf_maximize_marginal(
        const vcf_context *, const vcf_penalties *, const vcf_marginal *, double *,
        const vcf_profiles *,
    )

cdef extern from "design.h" nogil:
    void vcf_to_unknowns(const vcf_design *, int64_t, const double *, double *)
    void vcf_to_coefficients(const vcf_design *, int64_t, const double *, double *)

cdef extern from "leave_out.h" nogil:
    vcf_status vcf_invert(
        const vcf_context *, const vcf_design *, const double *, double *, double *
    )

NEARLY_STRAIGHT = VCF_NEARLY_STRAIGHT
PROFILE_STEP = VCF_PROFILE_STEP


cdef copy_to(double *destination, array, tuple shape):
    array = np.ascontiguousarray(array)
    memcpy(destination, doubles(array, shape), array.nbytes)


cdef copy_of(const double *values, tuple shape):
    array = np.empty(shape)
    memcpy(doubles(array, shape), values, array.nbytes)
    return array


def follow_links(design, values, bint to_unknowns):
    """From [unknown, ...] to [coefficient, ...], or the transpose of that."""
    cdef vcf_design view
    shape = design.link_weight.shape
    view.envelope.size, view.links = shape
    view.link_unknown = <int32_t *> address(design.link_unknown, np.int32, shape)
    view.link_weight = doubles(design.link_weight, shape)
    values = np.ascontiguousarray(values, np.float64)
    cdef bint valid = len(values) == view.envelope.size > 0
    cdef int link
    for link in range(view.envelope.size * view.links):
        valid &= 0 <= view.link_unknown[link] < view.envelope.size
    require(valid, "the links")
    found = np.empty(values.shape)
    cdef int64_t width = values.size // view.envelope.size
    if to_unknowns:
        vcf_to_unknowns(&view, width, doubles(values, found.shape), doubles(found, found.shape))
    else:
        vcf_to_coefficients(&view, width, doubles(values, found.shape), doubles(found, found.shape))
    return found


def invert(design, factor, int n_threads):
    """The inverse by coefficient, and its entries within the envelope."""
    cdef Call call = Call(n_threads)
    cdef vcf_design terms = call.view_design(design)
    require(len(design.link_weight) == terms.envelope.size, "the links")
    inverse, within = np.empty((terms.envelope.size,) * 2), np.empty(design.row_starts[-1])
    cdef const double *entries = doubles(factor, within.shape)
    cdef double *inverse_out = doubles(inverse, inverse.shape)
    cdef double *within_out = doubles(within, within.shape)
    with nogil:
        status = vcf_invert(&call.context, &terms, entries, inverse_out, within_out)
    call.finish(status)
    return inverse, within


cdef vcf_status solve_by_lapack(
    void *call, int size, double *matrix, double *values_out
) noexcept with gil:
    try:
        values, vectors = np.linalg.eigh(copy_of(matrix, (size, size)))
        copy_to(values_out, values, (size,))
        copy_to(matrix, vectors.T, (size, size))
    except BaseException as error:
        (<Call> call).error = error
        return VCF_INTERRUPTED
    return VCF_OK


cdef vcf_penalties view_penalties(penalties) except *:
    cdef vcf_penalties view
    view.envelope = view_envelope(penalties.row_starts)
    entries, unknowns = (penalties.row_starts[-1],), (view.envelope.size,)
    view.matrix = doubles(penalties.matrix, entries)
    view.rhs = doubles(penalties.rhs, unknowns)
    view.squares = penalties.squares
    view.gram = doubles(penalties.gram, entries)
    view.roughness = doubles(penalties.roughness, entries)
    view.curve_of = <int32_t *> address(penalties.curve_of, np.int32, unknowns)
    view.n_curves = len(penalties.lower)
    view.lower = doubles(penalties.lower, (view.n_curves,))
    view.eigensolver = solve_by_lapack
    cdef bint valid = view.n_curves > 0
    cdef int unknown
    for unknown in range(view.envelope.size):
        valid &= view.curve_of[unknown] < view.n_curves
    require(valid, "the searched curves")
    return view


cdef new_score(int n_unknowns, int detail):
    require(0 <= detail <= 2, "the detail of a score")
    return np.zeros(vcf_score_size(n_unknowns, <vcf_detail> detail))


def score_subjects(rows, design, edges, matrix, rhs, penalty, int detail, int n_threads):
    cdef Call call = Call(n_threads)
    cdef vcf_rows view = call.view_rows(rows)
    cdef vcf_design terms = call.view_design(design)
    cdef vcf_mesh mesh = view_mesh(edges)
    cdef const double *entries = doubles(matrix, (design.row_starts[-1],))
    cdef const double *added = doubles(penalty, matrix.shape)
    cdef const double *values = doubles(rhs, (terms.envelope.size,))
    score = new_score(terms.envelope.size, detail)
    cdef double *totals = doubles(score, score.shape)
    with nogil:
        status = vcf_score_subjects(
            &call.context, &view, &terms, &mesh, entries, values, added, <vcf_detail> detail, totals
        )
    call.finish(status)
    return score


def score_all_folds(
    row_starts, training, held_out, matrix, rhs, penalty, int detail, int n_threads
):
    """The equations that train are their grams and rhs. Those held out have their squares too."""
    cdef Call call = Call(n_threads)
    cdef vcf_envelope envelope = view_envelope(row_starts)
    cdef vcf_folds folds = view_folds(row_starts, training, held_out, penalty)
    cdef const double *entries = doubles(matrix, penalty.shape)
    cdef const double *values = doubles(rhs, (envelope.size,))
    cdef double squares = held_out[2].sum()
    score = new_score(envelope.size, detail)
    cdef double *totals = doubles(score, score.shape)
    with nogil:
        status = vcf_score_all_folds(
            &call.context, &envelope, &folds, entries, values, squares, <vcf_detail> detail, totals
        )
    call.finish(status)
    return score


cdef vcf_status call_scorer(
    void *user, const double *strengths, vcf_detail detail, double *score
) noexcept with gil:
    call, scorer, n_curves, n_unknowns = <tuple> user
    try:
        found = scorer(copy_of(strengths, (n_curves,)), <int> detail)
        copy_to(score, found, (vcf_score_size(n_unknowns, detail),))
    except BaseException as error:
        (<Call> call).error = error
        return VCF_INTERRUPTED
    return VCF_OK


def search_penalties(
    penalties, scorer, own_shares, start, int64_t n_rows, int64_t n_units, bint by_folds,
    int n_threads, held_rows=None,
):
    """The strengths, and the loss there. `scorer` takes strengths and a detail. `held_rows` has
    the three arrays of vcf_held_rows."""
    cdef Call call = Call(n_threads)
    cdef vcf_penalties view = view_penalties(penalties)
    user = call, scorer, view.n_curves, view.envelope.size
    strengths = np.empty(view.n_curves)
    cdef vcf_cross_validation validation = vcf_cross_validation(
        score=call_scorer,
        user=<void *> user,
        n_rows=n_rows,
        n_units=n_units,
        by_folds=by_folds,
        own_shares=doubles(own_shares, strengths.shape),
        held_rows=NULL,
    )
    cdef vcf_held_rows held
    if held_rows is not None:
        starts, design, response = held_rows
        require(len(starts) == n_units + 1 and starts[0] == 0, "the held rows")
        width = (starts[n_units] + 7) // 8 * 8
        held = vcf_held_rows(
            starts=view_starts(starts),
            design=doubles(design, (view.envelope.size, width)),
            response=doubles(response, (width,)),
        )
        validation.held_rows = &held
    cdef const double *first = doubles(start, strengths.shape)
    cdef double *strengths_out = doubles(strengths, strengths.shape)
    cdef double loss = 0
    with nogil:
        status = vcf_search_penalties(
            &call.context, &view, &validation, first, strengths_out, &loss
        )
    call.finish(status)
    return strengths, loss


def maximize_marginal(
    penalties, start, double n_contrasts, int n_threads, *, meat=None, double n_units=1, lines=None
):
    """None if the equations are not positive definite."""
    cdef Call call = Call(n_threads)
    cdef vcf_penalties view = view_penalties(penalties)
    size, count = view.envelope.size, view.n_curves
    cdef vcf_marginal marginal = vcf_marginal(
        n_contrasts=n_contrasts,
        meat=doubles(meat, (size, size)),
        n_units=n_units,
        lines=doubles(lines, (count, 2, size)),
    )
    found = Marginals(
        np.array(start, np.float64), np.empty(count, np.int32),
        *np.empty((2, count, VCF_PROFILE_POINTS)), *np.empty((2, count)), *np.empty((2, size)),
    )
    cdef double *strengths = doubles(found.strengths, (count,))
    cdef vcf_profiles profiles = vcf_profiles(
        n_points=<int32_t *> address(found.n_points, np.int32, (count,)),
        slopes=doubles(found.slopes, found.slopes.shape),
        dispersions=doubles(found.dispersions, found.slopes.shape),
        peaks=doubles(found.peaks, (count,)),
        ceilings=doubles(found.ceilings, (count,)),
        information=doubles(found.information, (size,)),
        squares=doubles(found.squares, (size,)),
    )
    with nogil:
        status = vcf_maximize_marginal(&call.context, &view, &marginal, strengths, &profiles)
    if status == VCF_SINGULAR:
        return None
    call.finish(status)
    return found
