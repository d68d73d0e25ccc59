# The mixed models of outcomes on one table.

cdef class Crossed:
    """Each subject's products of some functions, as [row][VCF_MAX_RANDOM], with the columns of the
    design times a `basis`. `grams` has their products with each other, subject by subject."""

    cdef Table table
    cdef vcf_subject_sums view
    cdef object functions, crossed, grams

    def __init__(self, Table table not None, functions, grams, basis):
        cdef int size = grams.shape[1]
        cdef int64_t width = table.view.width, n_subjects = table.view.n_subjects
        cdef int64_t tile = VCF_TILE_SUBJECTS, n_places = (n_subjects + tile - 1) // tile * tile
        require(0 < size <= VCF_MAX_RANDOM, "a mixed model's size")
        self.table, self.functions = table, functions
        grams = np.moveaxis(grams, 0, 2)
        self.grams = padded(grams, (size, size, n_subjects), (size, size, n_places))
        by_coefficient = np.empty((size * n_places // tile, tile, width))
        cdef double *values = doubles(functions, (table.n_rows, <int> VCF_MAX_RANDOM))
        cdef double *out = data_of(by_coefficient)
        with nogil:
            status = table.kernels.cross_functions(&table.view, values, size, n_places, out)
        finish(status)
        self.crossed = on_a_line((len(by_coefficient), width, tile))
        np.matmul(table.square(basis).T, by_coefficient.swapaxes(1, 2), out=self.crossed)
        self.view = vcf_subject_sums(
            n_places, size, width, data_of(self.crossed), data_of(self.grams), NULL
        )

    cdef vcf_subject_sums sums_with(self, with_response) except *:
        cdef vcf_subject_sums sums = self.view
        sums.with_response = doubles(with_response, (sums.n_functions, sums.n_places))
        return sums

    def with_response(self, response):
        """Z'y."""
        sums = on_a_line((self.view.n_functions, self.view.n_places))
        cdef double *values = doubles(response, (self.table.n_rows,))
        cdef double *functions = data_of(self.functions)
        cdef double *out = data_of(sums)
        with nogil:
            self.table.kernels.sum_functions(
                &self.table.view, functions, self.view.n_functions, values, self.view.n_places, out
            )
        return sums


cdef class RandomPart:
    """For a `root` of the covariance as [function][factor]."""

    cdef Table table
    cdef vcf_subject_sums sums
    cdef vcf_random_part view
    cdef object arrays

    def __init__(self, Crossed crossed not None, with_response, root, double noise):
        cdef int size = root.shape[0], rank = root.shape[1]
        require(0 < rank <= size <= crossed.view.n_functions, "a mixed model's size")
        self.table, self.sums = crossed.table, crossed.sums_with(with_response)
        posteriors = np.empty((size, rank, self.sums.n_places))
        self.arrays = crossed, with_response, posteriors
        cdef double *out = data_of(posteriors)
        self.view = vcf_random_part(
            size, rank, noise, self.sums.n_places, data_of(crossed.functions), out
        )
        self.table.kernels.posteriors(&self.sums, size, rank, data_of(root), out)

    def between_subjects(self):
        """What the random curves take from U'U, from U'y and from y'y."""
        gram, rhs = on_a_line((self.sums.width, self.sums.width)), np.empty(self.sums.width)
        cdef double *gram_out = data_of(gram)
        cdef double *rhs_out = data_of(rhs)
        cdef double squares = 0
        with nogil:
            status = self.table.kernels.between_subjects(
                &self.sums, &self.view, gram_out, rhs_out, &squares
            )
        finish(status)
        size = self.table.size
        return gram[:size, :size], rhs[:size], squares


cdef class RestrictedSums:
    """A function from a root of the covariance to the sums of its restricted likelihood."""

    cdef Table table
    cdef vcf_restricted view
    cdef object arrays

    def __init__(
        self, Crossed crossed not None, with_response, fit, double squares, int n_at_once
    ):
        """The `fit` has the used coordinates, its estimate in those, and its root."""
        cdef vcf_subject_sums sums = crossed.sums_with(with_response)
        used, estimate, root = fit
        cdef int64_t count = len(used), width = whole_lines(count)
        self.table, root = crossed.table, padded(root, (count, count), (width, width))
        require(count > 0 and 0 <= used.min() and used.max() < self.table.size, "a coordinate")
        residuals, products = np.empty_like(with_response), np.empty_like(crossed.grams)
        self.arrays = crossed, with_response, used, estimate, root, residuals, products
        self.view = vcf_restricted(
            sums, count, <int64_t *> address(used, np.int64, (count,)), doubles(estimate, (count,)),
            data_of(root), squares, min(n_at_once, sums.n_functions), 0, data_of(residuals),
            data_of(products),
        )

    def __call__(self, root):
        cdef int size = len(root), n_pairs = size * (size + 1) // 2
        require(0 < size <= self.view.sums.n_functions, "a mixed model's size")
        sums = np.empty(2 + 2 * n_pairs * (n_pairs + 1))
        cdef double *given = doubles(root, (size, size))
        finish(self.table.kernels.restricted_sums(&self.view, size, given, data_of(sums)))
        return sums

    @property
    def compiled(self):
        """For `search_covariance`. It is valid for as long as this object lives."""
        capsule = PyCapsule_New(<void *> self.table.kernels.restricted_sums, "find_sums", NULL)
        PyCapsule_SetContext(capsule, &self.view)
        return capsule
