# The designs of many score tests at once.

def stacked_null_moments(design, int first_shape, int count, parts):
    """As `efficient_basis` and then `null_moments`, for a design whose matrices each have one more
    axis. There are no dominant units, and every basis must have `count` sums."""
    cdef Call call = Call(1)
    cdef int64_t n_designs = design.shares.shape[0], n_units = design.shares.shape[1], index
    cdef int size = design.variance.shape[1], n_tests = len(parts)
    require(first_shape >= 0 and 0 < design.n_shapes and size % design.n_shapes == 0, "the shapes")
    cdef vcf_test_design view = vcf_test_design(
        size=size,
        n_shapes=design.n_shapes,
        n_units=n_units,
        n_dominant=0,
        variance=doubles(design.variance, (n_designs, size, size)),
        absorbed=doubles(design.absorbed, (n_designs, size, size)),
        shares=doubles(design.shares, (n_designs, n_units, size, size)),
        dominant=NULL,
    )
    weights, moments = np.empty((n_designs, size, size)), np.empty((n_designs, n_tests, 2))
    cdef vcf_test_basis basis = vcf_test_basis(count=count, weights=doubles(weights, weights.shape))
    cdef const vcf_subtest *tests = view_subtests(call, parts, count)
    cdef int32_t *shapes = <int32_t *> call.allocate(size * sizeof(int32_t))
    cdef double *out = doubles(moments, moments.shape)
    cdef vcf_status status = VCF_OK
    with nogil:
        for index in range(n_designs):
            status = vcf_efficient_basis(&view, first_shape, &basis, shapes)
            if status == VCF_OK and basis.count == count:
                status = vcf_test_moments(
                    &call.context, &view, &basis, n_tests, tests, out + 2 * n_tests * index
                )
            if status != VCF_OK or basis.count != count:
                break
            view.variance += size * size
            view.absorbed += size * size
            view.shares += n_units * size * size
            basis.weights += size * size
    call.finish(status)
    require(basis.count == count, "a basis of another size")
    return weights[:, :count], moments
