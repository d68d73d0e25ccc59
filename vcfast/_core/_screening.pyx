# cython: language_level=3, auto_pickle=False
"""The binding of csrc/src/screening: it checks layouts, pads, and releases the GIL. screening.h
documents each call."""

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport int32_t, int64_t, uint8_t

from .screening cimport *

import numpy as np

from vcfast._core._kernels import INSTRUCTION_SETS, active_isa

include "markers.pxi"


cdef const vcf_screening *active_kernels() except NULL:
    return vcf_screening_for(<vcf_isa> <int> INSTRUCTION_SETS.index(active_isa()))


cdef require(bint condition, str what):
    if not condition:
        raise ValueError(f"bad layout passed to the vcfast core: {what}")


cdef finish(vcf_status status):
    if status != VCF_OK:
        raise MemoryError("the vcfast core ran out of memory")


cdef void *address(array, dtype, tuple shape) except? NULL:
    """The data of an aligned, C-contiguous array of exactly this type and shape."""
    cdef Py_buffer buffer
    if not (array.dtype == dtype and array.shape == shape and array.flags.aligned):
        require(False, f"{array.dtype}{array.shape} in place of {np.dtype(dtype)}{shape}")
    PyObject_GetBuffer(array, &buffer, PyBUF_C_CONTIGUOUS)
    cdef void *data = buffer.buf
    PyBuffer_Release(&buffer)
    return data


cdef double *doubles(array, tuple shape) except? NULL:
    return <double *> address(array, np.float64, shape)


cdef double *data_of(array) except? NULL:
    return doubles(array, array.shape)


cdef int64_t whole_lines(int64_t count):
    return (count + 7) // 8 * 8


cdef on_a_line(tuple shape):
    """An empty array that starts on a cache line, so that no vector of it straddles two."""
    cdef int64_t count = 1
    for length in shape:
        count *= length
    room = np.empty(count + 7)
    cdef int64_t skipped = (-<size_t> data_of(room) & 63) // 8
    return room[skipped : skipped + count].reshape(shape)


cdef padded(array, tuple given, tuple shape):
    require(array.shape == given, "a matrix does not fit the design")
    out = on_a_line(shape)
    if given != shape:
        out.fill(0)
    out[tuple([slice(length) for length in given])] = array
    return out


cdef class Table:
    """`runs` has, for each term, the first coefficient of each row, its values of up to four basis
    functions, and what multiplies them."""

    cdef const vcf_screening *kernels
    cdef vcf_table view
    cdef object arrays
    cdef int64_t n_rows, size, n_deleted

    def __init__(self, starts, runs, int64_t size):
        starts = np.array(starts, np.int64)
        visits = np.diff(starts)
        require(len(visits) > 0 and len(runs) > 0 and starts[0] == 0 and visits.min() > 0, "rows")
        self.kernels, self.n_rows, self.size = active_kernels(), starts[-1], size
        self.n_deleted = visits @ visits + 8
        entries = on_a_line((self.n_rows, len(runs), 4))
        columns = np.empty((self.n_rows, len(runs)), np.int32)
        for term, (firsts, values, factors) in enumerate(runs):
            columns[:, term] = firsts
            fill_runs(entries, term, values, factors)
        require(0 <= columns.min() and columns.max() < size, "a column")
        self.arrays = starts, entries, columns
        self.view = vcf_table(
            len(visits), <int64_t *> address(starts, np.int64, starts.shape), visits.max(),
            len(runs), data_of(entries), <int32_t *> address(columns, np.int32, columns.shape),
            whole_lines(max(size, columns.max() + 4)),
        )

    cdef square(self, matrix):
        return padded(matrix, (self.size, self.size), (self.view.width, self.view.width))

    def sum_rows(self, response):
        sums = np.empty(self.view.width)
        cdef double *values = doubles(response, (self.n_rows,))
        cdef double *out = data_of(sums)
        with nogil:
            status = self.kernels.sum_rows(&self.view, values, out)
        finish(status)
        return sums[: self.size]

    def residuals(self, response, coefficients, residuals_out):
        coefficients = padded(coefficients, (self.size,), (self.view.width,))
        cdef double *values = doubles(response, (self.n_rows,))
        cdef double *fit = data_of(coefficients)
        cdef double *out = doubles(residuals_out, (self.n_rows,))
        with nogil:
            squares = self.kernels.residuals(&self.view, values, fit, out)
        return squares

    def deletions(self, inverse, double least):
        """None if some pivot is too small."""
        inverse, found = self.square(inverse), np.empty(self.n_deleted)
        found[-8:] = 0
        cdef double *matrix = data_of(inverse)
        cdef double *out = data_of(found)
        with nogil:
            status = self.kernels.deletions(&self.view, matrix, least, out)
        if status == VCF_SINGULAR:
            return None
        finish(status)
        return found

    def meat(self, residuals, deletions):
        meat = on_a_line((self.view.width, self.view.width))
        cdef double *values = doubles(residuals, (self.n_rows,))
        cdef double *inverses = NULL if deletions is None else doubles(deletions, (self.n_deleted,))
        cdef double *out = data_of(meat)
        with nogil:
            status = self.kernels.meat(&self.view, values, inverses, out)
        finish(status)
        return meat[: self.size, : self.size]

    def project(self, directions, absorption, sizes, is_kept, residuals, RandomPart random):
        """The influences, and for each group of directions the shares and absorbed variance."""
        starts = np.array([0, *sizes], np.int64).cumsum()
        require(min(sizes) > 0, "an empty group")
        count, n_subjects, n_kept = starts[-1], self.view.n_subjects, np.count_nonzero(is_kept)
        width, n_entries = whole_lines(count), sum([size * size for size in sizes])
        directions = padded(directions, (self.size, count), (self.view.width, width))
        absorption = self.square(absorption)
        influences = on_a_line((len(residuals), n_subjects, width))
        shares, absorbed = np.empty(n_kept * n_entries), np.empty(n_entries)
        cdef vcf_projection given = vcf_projection(
            count, data_of(directions), data_of(absorption), len(sizes),
            <int64_t *> address(starts, np.int64, starts.shape),
            <uint8_t *> address(is_kept, np.bool_, (n_subjects,)), n_kept, len(residuals),
            doubles(residuals, (len(residuals), self.n_rows)), data_of(influences),
            data_of(shares), data_of(absorbed),
        )
        require(random is None or random.table is self, "the random part of another table")
        cdef vcf_random_part *part = NULL if random is None else &random.view
        with nogil:
            status = self.kernels.project(&self.view, part, &given)
        finish(status)
        groups, first = [], 0
        for size in sizes:
            end = first + size * size
            own = shares[n_kept * first : n_kept * end].reshape(n_kept, size, size)
            groups.append((own, absorbed[first:end].reshape(size, size)))
            first = end
        return influences[..., :count], groups


cdef fill_runs(entries, int64_t term, values, factors):
    cdef int64_t n_rows = len(entries), step = entries.shape[1] * 4, count = values.shape[1], row, i
    require(count <= 4, "a basis beyond cubic")
    cdef double *given = doubles(values, (n_rows, count))
    cdef double *scales = doubles(factors, (n_rows,))
    cdef double *out = data_of(entries) + 4 * term
    with nogil:
        for row in range(n_rows):
            for i in range(4):
                out[row * step + i] = scales[row] * given[row * count + i] if i < count else 0


cdef class Crossed:
    """Each subject's products of some functions, as [row][VCF_MAX_RANDOM], with the unknowns."""

    cdef Table table
    cdef object functions, crossed
    cdef int size

    def __init__(self, Table table not None, functions, int size, link_unknown, link_weight):
        require(0 < size <= VCF_MAX_RANDOM, "a mixed model's size")
        require(0 <= link_unknown.min() and link_unknown.max() < table.size, "a link")
        self.table, self.functions, self.size = table, functions, size
        self.crossed = on_a_line((size, table.view.n_subjects, table.view.width))
        cdef int links = link_weight.shape[1]
        cdef double *values = doubles(functions, (table.n_rows, <int> VCF_MAX_RANDOM))
        cdef int32_t *unknowns = <int32_t *> address(link_unknown, np.int32, (table.size, links))
        cdef double *weights = doubles(link_weight, (table.size, links))
        cdef double *out = data_of(self.crossed)
        with nogil:
            status = table.kernels.cross_functions(
                &table.view, values, size, <int> table.size, links, unknowns, weights, out
            )
        finish(status)

    cdef vcf_subject_sums sums_with(self, products) except *:
        count, side = self.table.view.n_subjects, self.size + 1
        return vcf_subject_sums(
            count, self.table.view.width, side, data_of(self.crossed),
            doubles(products, (count, side, side)),
        )

    def with_response(self, products, response):
        """A copy of some response's products, with Z'y of another."""
        products = products.copy()
        cdef vcf_subject_sums sums = self.sums_with(products)
        cdef double *values = doubles(response, (self.table.n_rows,))
        cdef double *functions = data_of(self.functions)
        cdef double *out = data_of(products)
        with nogil:
            self.table.kernels.sum_functions(&self.table.view, functions, values, sums.side, out)
        return products

    def restrict(self, products, int size, unknowns, root):
        """Z'e and Z'U R R' U'Z, for the first `size` functions."""
        require(0 < size <= self.size, "a mixed model's size")
        cdef Table table = self.table
        cdef vcf_subject_sums sums = self.sums_with(products)
        unknowns, root = padded(unknowns, (table.size,), (sums.width,)), table.square(root)
        residuals = np.empty((sums.n_subjects, size))
        added = np.empty((sums.n_subjects, size, size))
        cdef double *fit = data_of(unknowns)
        cdef double *triangle = data_of(root)
        cdef double *residuals_out = data_of(residuals)
        cdef double *added_out = data_of(added)
        with nogil:
            status = table.kernels.restrict_sums(
                &sums, size, fit, triangle, residuals_out, added_out
            )
        finish(status)
        return residuals, added


cdef class RandomPart:
    """For one response's `products`, and a `root` of the covariance as [function][factor]."""

    cdef Table table
    cdef vcf_subject_sums sums
    cdef vcf_random_part view
    cdef object arrays

    def __init__(self, Crossed crossed not None, products, root, double noise):
        cdef int size = root.shape[0], rank = root.shape[1]
        require(0 < rank <= size <= crossed.size, "a mixed model's size")
        self.table, self.sums = crossed.table, crossed.sums_with(products)
        posteriors = np.empty((self.sums.n_subjects, size, rank))
        self.arrays = crossed, products, posteriors
        cdef double *loadings = data_of(root)
        cdef double *out = data_of(posteriors)
        self.view = vcf_random_part(size, rank, noise, data_of(crossed.functions), out)
        with nogil:
            self.table.kernels.posteriors(&self.sums, size, rank, loadings, out)

    def between_subjects(self):
        """What the random curves take from U'U, as a lower triangle, from U'y and from y'y."""
        gram, rhs = on_a_line((self.sums.width, self.sums.width)), on_a_line((self.sums.width,))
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
