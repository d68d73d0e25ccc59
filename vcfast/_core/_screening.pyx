# cython: language_level=3, auto_pickle=False
"""The binding of csrc/src/screening: it checks layouts, pads, and releases the GIL. screening.h
documents each call."""

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer
from cpython.exc cimport PyErr_CheckSignals
from cpython.pycapsule cimport PyCapsule_New, PyCapsule_SetContext
from libc.stdint cimport int32_t, int64_t, uint8_t

from .screening cimport *

import numpy as np

from vcfast._core._kernels import INSTRUCTION_SETS, active_isa

include "ascents.pxi"
include "markers.pxi"
include "random_curves.pxi"

PROFILE_POINTS = VCF_PROFILE_POINTS
SUMMED_DIRECTIONS = VCF_SUMMED_DIRECTIONS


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


cdef uint8_t *flags(array, tuple shape) except? NULL:
    return <uint8_t *> address(array, np.bool_, shape)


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


cdef class Arrays:
    """The addresses of some arrays of one length."""

    cdef object arrays, addresses
    cdef vcf_outcomes view

    def __init__(self, arrays, int64_t length):
        self.arrays = list(arrays)
        found = [<size_t> doubles(one, (length,)) for one in self.arrays]
        count, self.addresses = len(found), np.array(found, np.uintp)
        self.view = vcf_outcomes(count, <double **> address(self.addresses, np.uintp, (count,)))


cdef class Table:
    """`runs` has, for each term, the first coefficient of each row, its values of up to four basis
    functions, and what multiplies them."""

    cdef const vcf_screening *kernels
    cdef vcf_table view
    cdef object arrays
    cdef int64_t n_rows, size

    def __init__(self, starts, runs, int64_t size):
        starts = np.array(starts, np.int64)
        visits = np.diff(starts)
        require(len(visits) > 0 and len(runs) > 0 and starts[0] == 0 and visits.min() > 0, "rows")
        self.kernels, self.n_rows, self.size = active_kernels(), starts[-1], size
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

    def sum_rows(self, responses):
        cdef Arrays given = Arrays(responses, self.n_rows)
        sums = np.empty((given.view.count, self.view.width))
        cdef double *out = data_of(sums)
        with nogil:
            status = self.kernels.sum_rows(&self.view, given.view, out)
        finish(status)
        return sums[:, : self.size]

    def residuals(self, responses, coefficients):
        """With the sums of their squares."""
        count = len(responses)
        coefficients = padded(coefficients, (count, self.size), (count, self.view.width))
        residuals, squares = np.empty((count, self.n_rows)), np.empty(count)
        cdef Arrays given = Arrays(responses, self.n_rows), out = Arrays(residuals, self.n_rows)
        cdef double *fits = data_of(coefficients)
        cdef double *sums = data_of(squares)
        with nogil:
            status = self.kernels.residuals(&self.view, given.view, fits, out.view.values, sums)
        finish(status)
        return residuals, squares

    def delete(self, residuals, inverse, double least, deleted_out):
        """False if some pivot is too small."""
        cdef Arrays given = Arrays(residuals, self.n_rows), out = Arrays(deleted_out, self.n_rows)
        require(given.view.count == out.view.count, "the deleted residuals")
        inverse = self.square(inverse)
        cdef double *matrix = data_of(inverse)
        with nogil:
            status = self.kernels.delete_subjects(
                &self.view, given.view, matrix, least, out.view.values
            )
        if status != VCF_SINGULAR:
            finish(status)
        return status == VCF_OK

    def meats(self, residuals, deleted):
        cdef Arrays given = Arrays(residuals, self.n_rows), others
        cdef vcf_outcomes second = vcf_outcomes(0, NULL)
        if deleted is not None:
            require(len(deleted) == given.view.count, "the deleted residuals")
            others = Arrays(deleted, self.n_rows)
            second = others.view
        meats = on_a_line((given.view.count, self.view.width, self.view.width))
        cdef double *out = data_of(meats)
        with nogil:
            status = self.kernels.meats(&self.view, given.view, second.values, out)
        finish(status)
        return meats[:, : self.size, : self.size]


cdef class Projection:
    """The directions are in groups of these `sizes`. Each pass also gives the absorbed variance."""

    cdef Table table
    cdef vcf_projection view
    cdef vcf_random_part *random
    cdef object arrays, sizes, absorbed

    def __init__(
        self, Table table not None, directions, absorption, sizes, is_kept, residuals,
        RandomPart random,
    ):
        require(min(sizes) > 0, "an empty group")
        require(random is None or random.table is table, "the random part of another table")
        starts = np.array([0, *sizes], np.int64).cumsum()
        cdef int64_t count = starts[-1]
        directions = padded(directions, (table.size, count), (table.view.width, whole_lines(count)))
        absorption = table.square(absorption)
        cdef Arrays given = Arrays(residuals, table.n_rows)
        self.table, self.sizes, self.random = table, sizes, NULL if random is None else &random.view
        self.absorbed = np.empty(sum([size * (size + 1) // 2 for size in sizes]))
        self.arrays = starts, directions, absorption, is_kept, given, random
        self.view = vcf_projection(
            count, data_of(directions), data_of(absorption), len(sizes),
            <int64_t *> address(starts, np.int64, starts.shape),
            flags(is_kept, (table.view.n_subjects,)), given.view, data_of(self.absorbed),
        )

    def parts(self):
        """The members of vcf_subject_parts."""
        count, n_subjects = self.view.n_directions, self.table.view.n_subjects
        influences = on_a_line((self.view.residuals.count, n_subjects, whole_lines(count)))
        shares = np.empty(n_subjects * len(self.absorbed) + 8)
        cdef vcf_subject_parts out = vcf_subject_parts(data_of(influences), data_of(shares))
        with nogil:
            status = self.table.kernels.project(&self.table.view, self.random, &self.view, out)
        finish(status)
        return influences[..., :count], shares[:-8].reshape(n_subjects, -1), self.absorbed

    def products(self):
        """The members of vcf_part_products."""
        require(max(self.sizes) <= VCF_SUMMED_DIRECTIONS, "too large a group")
        cdef int64_t size = VCF_SUMMED_DIRECTIONS, n_pairs = VCF_SUMMED_PAIRS
        each = self.view.residuals.count, self.view.n_groups, size
        of_shares = np.zeros((self.view.n_groups, n_pairs, n_pairs))
        crossed, of_influences = np.zeros((*each, n_pairs)), np.zeros((*each, 8))
        cdef vcf_part_products out = vcf_part_products(
            data_of(of_shares), data_of(crossed), data_of(of_influences)
        )
        with nogil:
            status = self.table.kernels.project_and_sum(
                &self.table.view, self.random, &self.view, out
            )
        finish(status)
        return of_shares, crossed, of_influences, self.absorbed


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
