# The binding of mixed_steps.h, which documents each call.

cdef extern from "mixed_steps.h" nogil:
    ctypedef struct vcf_mixed_point:
        int size
        const double *root
        const double *table
        double noise, n_rows, n_subjects

    void vcf_mixed_coordinates(const vcf_mixed_point *, double *)
    void vcf_mixed_starts(const vcf_mixed_point *, double, double *)
    int vcf_mixed_step(const vcf_mixed_point *, double *, double *)


cdef class MixedPoint:
    cdef vcf_mixed_point view
    cdef object arrays

    def __init__(
        self, const double[:, ::1] root, const double[::1] table, double noise, double n_rows,
        double n_subjects,
    ):
        cdef Py_ssize_t size = root.shape[0], n_pairs = size * (size + 1) // 2
        if not (0 < size == root.shape[1] <= VCF_MAX_RANDOM
                and table.shape[0] == 2 * n_pairs * (n_pairs + 1)):
            raise ValueError("bad layout passed to the vcfast core: a mixed model's sums")
        self.arrays = root, table
        self.view = vcf_mixed_point(<int> size, &root[0, 0], &table[0], noise, n_rows, n_subjects)

    def coordinates(self):
        found = np.empty((self.view.size, self.view.size))
        cdef double[:, ::1] out = found
        vcf_mixed_coordinates(&self.view, &out[0, 0])
        return found

    def starts(self, double least):
        found = np.empty((2, self.view.size, self.view.size))
        cdef double[:, :, ::1] out = found
        vcf_mixed_starts(&self.view, least, &out[0, 0, 0])
        return found

    def step(self):
        found = np.empty((self.view.size, self.view.size))
        cdef double[:, ::1] out = found
        cdef double gain = 0
        if vcf_mixed_step(&self.view, &out[0, 0], &gain) != VCF_OK:
            raise MemoryError("the vcfast core ran out of memory")
        return found, gain
