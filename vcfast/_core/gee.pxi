# The binding of the kernels for working correlations and for other families.

FAMILIES = ("binomial", "poisson", "gamma", "negative-binomial")
LINKS = ("logit", "probit", "cloglog", "log", "inverse", "identity")


def cross_products(
    rows, design, edges, int n_threads, int n_sets=1, fold=None, multiplicity=None,
    bint only_between=False,
):
    cdef Call call = Call(n_threads)
    cdef vcf_rows view = call.view_rows(rows)
    cdef vcf_design terms = call.view_design(design)
    cdef vcf_mesh mesh = view_mesh(edges)
    cdef vcf_sets sets = view_sets(n_sets, fold, multiplicity, view.n_subjects)
    grams = np.zeros((n_sets, design.row_starts[-1]))
    rhs, squares = np.zeros((n_sets, terms.envelope.size)), np.zeros(n_sets)
    cdef double *gram_sums = doubles(grams, grams.shape)
    cdef double *rhs_sums = doubles(rhs, rhs.shape)
    cdef double *square_sums = doubles(squares, squares.shape)
    with nogil:
        status = vcf_cross_products(
            &call.context, &view, &terms, &mesh, &sets, only_between, gram_sums, rhs_sums,
            square_sums,
        )
    call.finish(status)
    return grams, rhs, squares


cdef vcf_outcomes view_outcomes(outcomes, double theta, predictors) except *:
    n_rows = len(predictors)
    return vcf_outcomes(
        family=<vcf_family> <int> FAMILIES.index(outcomes.family),
        link=<vcf_link> <int> LINKS.index(outcomes.link),
        theta=theta,
        n_rows=n_rows,
        predictors=doubles(predictors, (n_rows,)),
        response=view_column(outcomes.response, n_rows),
        weight=view_column(outcomes.weight, n_rows),
        offset=view_column(outcomes.offset, n_rows),
    )


def scoring_step(
    outcomes, double theta, predictors, before, double least_information, int n_threads, *,
    means_out=None, weights_out=None, responses_out=None,
):
    cdef Call call = Call(n_threads)
    shape = (len(predictors),)
    cdef vcf_outcomes view = view_outcomes(outcomes, theta, predictors)
    cdef vcf_working working = vcf_working(
        means=doubles(means_out, shape),
        weights=doubles(weights_out, shape),
        responses=doubles(responses_out, shape),
        before=doubles(before, shape),
        least_information=least_information,
    )
    cdef vcf_step_measures found
    with nogil:
        status = vcf_linearize(&call.context, &view, &working, &found)
    call.finish(status)
    return found.deviance, found.squares, int(found.n_extreme), found.change, found.size


def sum_theta_scores(outcomes, double theta, predictors, int n_threads):
    cdef Call call = Call(n_threads)
    cdef vcf_outcomes view = view_outcomes(outcomes, theta, predictors)
    cdef vcf_theta_sums sums
    with nogil:
        status = vcf_sum_theta_scores(&call.context, &view, &sums)
    call.finish(status)
    return sums.score, sums.slope, sums.excess, sums.squares, sums.excess_variance


def sum_pairs(starts, time, weight, value, double decay, int n_threads):
    cdef Call call = Call(n_threads)
    cdef const int64_t *first_rows = view_starts(starts)
    cdef int64_t n_subjects = len(starts) - 1
    cdef vcf_column *columns = call.view_columns([time, weight, value], first_rows[n_subjects])
    cdef vcf_pair_sums sums
    with nogil:
        status = vcf_sum_pairs(
            &call.context, n_subjects, first_rows, columns, columns + 1, columns + 2, decay, &sums
        )
    call.finish(status)
    return PairSums(sums.zc, sums.dzc, sums.c, sums.cc, sums.dcc)


def sum_innovations(rows, models, int n_threads):
    cdef Call call = Call(n_threads)
    cdef vcf_rows view = call.view_rows(rows)
    cdef int count = len(models)
    sums = np.zeros((count, 2))
    cdef const double *parameters = doubles(models, (count, 4))
    cdef double *totals = doubles(sums, sums.shape)
    with nogil:
        status = vcf_sum_innovations(&call.context, &view, count, parameters, totals)
    call.finish(status)
    return sums


def sum_surface(rows, basis, int n_threads):
    cdef Call call = Call(n_threads)
    cdef vcf_rows view = call.view_rows(rows)
    cdef vcf_basis functions = view_basis(basis)
    side = vcf_surface_side(&functions)
    sums = np.zeros((side + 2, side))
    cdef double *totals = doubles(sums, sums.shape)
    with nogil:
        status = vcf_sum_surface(&call.context, &view, &functions, totals)
    call.finish(status)
    return sums


def subject_products(rows, int n_threads):
    cdef Call call = Call(n_threads)
    cdef vcf_rows view = call.view_rows(rows)
    side = rows.correlation.rank + 1
    products = np.empty((view.n_subjects, side, side))
    cdef double *out = doubles(products, products.shape)
    with nogil:
        status = vcf_subject_products(&call.context, &view, out)
    call.finish(status)
    return products


def mixed_likelihood(products, added, weights, root, int n_threads):
    cdef Call call = Call(n_threads)
    (count, side, _), size = products.shape, len(root)
    cdef vcf_mixed model = vcf_mixed(
        n_subjects=count, side=side, size=size, products=doubles(products, (count, side, side)),
        added=doubles(added, (count, size, size)), weights=doubles(weights, (count,)),
        root=doubles(root, (size, size)),
    )
    sums = np.zeros(vcf_mixed_sum_count(size))
    cdef double *totals = doubles(sums, sums.shape)
    with nogil:
        status = vcf_mixed_likelihood(&call.context, &model, totals)
    call.finish(status)
    return sums
