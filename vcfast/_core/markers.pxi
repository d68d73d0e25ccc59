# The sums of a scan.

MARKER_TYPES = np.dtype(np.int8), np.dtype(np.float32), np.dtype(np.float64)


cdef with_whole_lines(matrix):
    return padded(matrix, matrix.shape, (len(matrix), whole_lines(matrix.shape[1])))


cdef class MarkerOperands:
    """With only the `linear` columns, it gives only their sums."""

    cdef vcf_marker_operands view
    cdef int64_t n_subjects
    cdef object arrays

    def __init__(self, linear, basis=None, quadratic=None, families=None):
        self.n_subjects, self.view.n_linear = linear.shape
        self.arrays = [with_whole_lines(linear)]
        self.view.linear = data_of(self.arrays[0])
        if quadratic is None:
            return
        require(basis.shape[1] == len(quadratic) == self.n_subjects, "the subjects")
        require(len(basis) <= self.view.n_linear, "the covariates")
        self.arrays += [with_whole_lines(basis), with_whole_lines(quadratic)]
        self.view.n_covariates, self.view.n_quadratic = len(basis), quadratic.shape[1]
        self.view.basis, self.view.quadratic = data_of(self.arrays[1]), data_of(self.arrays[2])
        if families is None:
            return
        starts, members = np.array(families[0], np.int64), np.array(families[1], np.int64)
        scores = families[2]
        require(0 <= members.min() and members.max() < self.n_subjects, "a member")
        require(0 <= starts.min() and starts.max() <= len(members) == len(scores), "a cluster")
        require(0 < scores.shape[1] <= VCF_MOST_SHAPES, "the shapes")
        self.arrays += [starts, members, with_whole_lines(scores)]
        self.view.n_clusters = len(starts) - 1
        self.view.cluster_starts = <int64_t *> address(starts, np.int64, starts.shape)
        self.view.members = <int64_t *> address(members, np.int64, members.shape)
        self.view.member_scores = data_of(self.arrays[-1])

    def sums(self, values, double code):
        """The arrays of vcf_marker_sums without their padding, and the last in three parts."""
        require(values.dtype in MARKER_TYPES, "the type of the markers")
        count = len(values)
        cdef vcf_markers markers = vcf_markers(
            count, self.n_subjects, <vcf_marker_type> <int> values.itemsize,
            address(values, values.dtype, (count, self.n_subjects)), code,
        )
        n_missing, means, powers = np.empty(count, np.int64), np.empty(count), np.zeros((count, 4))
        linear = on_a_line((count, whole_lines(self.view.n_linear)))
        quadratic = on_a_line((count, whole_lines(self.view.n_quadratic)))
        squares, side = np.zeros((count, <int> VCF_CLUSTER_SUMS)), <int> VCF_MOST_SHAPES
        cdef vcf_marker_sums sums = vcf_marker_sums(
            <int64_t *> address(n_missing, np.int64, (count,)), data_of(means), data_of(linear),
            data_of(quadratic), data_of(powers), data_of(squares),
        )
        cdef const vcf_screening *kernels = active_kernels()
        with nogil:
            status = kernels.sum_markers(&markers, &self.view, &sums)
        finish(status)
        return (
            n_missing, means, linear[:, : self.view.n_linear],
            quadratic[:, : self.view.n_quadratic], powers, squares[:, 0], squares[:, 1],
            squares[:, 2:].reshape(count, side, side),
        )
