# cython: language_level=3, auto_pickle=False
"""The binding of csrc: it checks layouts and releases the GIL. core.h documents each call."""

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer
from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.string cimport memcpy

from .core cimport *
from .gee cimport *
from .smoother cimport *

import os
import weakref

import numpy as np

from vcfast._support.errors import CorrelationError, InputError, choose
from vcfast._core.structures import ColumnSummary, Marginals, PairSums

include "views.pxi"
include "gee.pxi"
include "local.pxi"
include "means.pxi"
include "mixed.pxi"
include "search.pxi"
include "shares.pxi"
include "stacked_tests.pxi"

cdef extern object vcf_new_capsule()

API_VERSION = VCF_API_VERSION
CAPSULE = vcf_new_capsule()
INSTRUCTION_SETS = ("baseline", "avx2", "avx512")
AVAILABLE_ISAS = tuple(
    [name for name in INSTRUCTION_SETS if vcf_isa_available(INSTRUCTION_SETS.index(name))]
)
MAX_DEGREE = VCF_MAX_DEGREE
MAX_RANK = VCF_MAX_RANK
TILE_ROWS = VCF_TILE_ROWS


def active_isa():
    name = os.environ.get("VCFAST_ISA") or AVAILABLE_ISAS[-1]
    if name not in AVAILABLE_ISAS:
        choose("VCFAST_ISA", name, INSTRUCTION_SETS)
        raise InputError(
            f"VCFAST_ISA={name} cannot run here. Unset it, or use {' or '.join(AVAILABLE_ISAS)}."
        )
    return name


def summarize(columns, int64_t n_rows, int n_threads):
    cdef Call call = Call(n_threads)
    cdef int count = len(columns)
    cdef vcf_column *views = call.view_columns(columns, n_rows)
    found = <vcf_column_summary *> call.allocate(count * sizeof(vcf_column_summary))
    with nogil:
        status = vcf_summarize(&call.context, n_rows, count, views, found)
    call.finish(status)
    return [
        ColumnSummary(found[c].least, found[c].greatest, found[c].finite != 0, found[c].checksum)
        for c in range(count)
    ]


def find_runs(keys, int64_t most, int n_threads):
    """The bounds and keys of the runs of equal keys, and whether those ascend. If they do not, and
    are more than `most`, None."""
    cdef Call call = Call(n_threads)
    cdef const int64_t *values = indices(keys)
    cdef int64_t n_rows = len(keys)
    counts = np.empty(2 * ((n_rows + VCF_RUN_CHUNK_ROWS - 1) // VCF_RUN_CHUNK_ROWS), np.int64)
    cdef int64_t *counts_out = indices(counts)
    marks = np.empty((n_rows + 63) // 64, np.uint64)
    bits = <uint64_t *> address(marks, np.uint64, marks.shape)
    with nogil:
        status = vcf_mark_runs(&call.context, n_rows, values, bits, counts_out)
    call.finish(status)
    earlier, ascending = np.zeros(len(counts) // 2 + 1, np.int64), not counts[1::2].any()
    counts[::2].cumsum(out=earlier[1:])
    if earlier[-1] > most and not ascending:
        return None
    starts, run_keys = np.empty(earlier[-1] + 1, np.int64), np.empty(earlier[-1], np.int64)
    starts[-1] = n_rows
    cdef const int64_t *before = indices(earlier)
    cdef int64_t *starts_out = indices(starts)
    cdef int64_t *keys_out = indices(run_keys)
    with nogil:
        status = vcf_list_runs(&call.context, n_rows, values, bits, before, starts_out, keys_out)
    call.finish(status)
    return starts, run_keys, ascending


def group(codes, int64_t n_codes):
    order, starts = np.empty(len(codes), np.int64), np.empty(n_codes + 1, np.int64)
    cdef const int64_t *values = indices(codes)
    cdef int64_t *order_out = indices(order)
    cdef int64_t *starts_out = indices(starts)
    cdef int64_t n_rows = len(codes)
    with nogil:
        status = vcf_group(n_rows, values, n_codes, order_out, starts_out)
    require(status == VCF_OK, "a code is out of range")
    return order, starts


def gather(columns, order, int n_threads):
    cdef Call call = Call(n_threads)
    cdef const int64_t *positions = indices(order)
    cdef int64_t count = len(order)
    cdef int n_columns = len(columns)
    require(order.min(initial=0) == 0, "a negative row")
    cdef vcf_column *views = call.view_columns(columns, order.max(initial=-1) + 1)
    values = np.empty((count, n_columns))
    cdef double *values_out = doubles(values, values.shape)
    with nogil:
        status = vcf_gather(&call.context, n_columns, views, count, positions, values_out)
    call.finish(status)
    return values


def fingerprint(starts, columns, int n_threads):
    cdef Call call = Call(n_threads)
    cdef const int64_t *first_rows = view_starts(starts)
    cdef int64_t n_subjects = len(starts) - 1
    cdef int count = len(columns)
    cdef vcf_column *views = call.view_columns(columns, first_rows[n_subjects])
    hashes = np.empty(n_subjects, np.uint64)
    hashes_out = <uint64_t *> address(hashes, np.uint64, (n_subjects,))
    with nogil:
        status = vcf_fingerprint(&call.context, n_subjects, first_rows, count, views, hashes_out)
    call.finish(status)
    return hashes


def evaluate_basis(basis, times, int derivative):
    cdef vcf_basis view = view_basis(basis)
    cdef int64_t count = len(times)
    first, values = np.empty(count, np.int64), np.empty((count, view.degree + 1))
    cdef const double *at = doubles(times, (count,))
    cdef int64_t *first_out = indices(first)
    cdef double *values_out = doubles(values, values.shape)
    with nogil:
        status = vcf_basis_evaluate(&view, derivative, count, at, first_out, values_out)
    require(status == VCF_OK, "the knots or the derivative")
    return first, values


def moment_shape(n_spans, n_columns, int degree):
    return n_spans, n_columns * (n_columns + 1) // 2, vcf_moment_width(degree)


def accumulate(rows, edges, int degree, int n_threads, int n_sets=1, fold=None, multiplicity=None):
    cdef Call call = Call(n_threads)
    cdef vcf_rows view = call.view_rows(rows)
    cdef vcf_mesh mesh = view_mesh(edges)
    cdef vcf_sets sets = view_sets(n_sets, fold, multiplicity, view.n_subjects)
    moments = np.zeros((n_sets, *moment_shape(mesh.n_spans, view.n_columns, degree)))
    cdef double *totals = doubles(moments, moments.shape)
    with nogil:
        status = vcf_accumulate(&call.context, &view, &mesh, degree, &sets, totals)
    call.finish(status)
    return moments


def sum_columns(rows, edges, int n_threads):
    """Their products, and their sums and sums of squares as [span][column]."""
    cdef Call call = Call(n_threads)
    cdef vcf_rows view = call.view_rows(rows)
    cdef vcf_mesh mesh = view_mesh(edges)
    size, width = len(rows.columns), vcf_column_sum_width(view.n_columns)
    sums = np.zeros(size * size + 2 * width * (len(edges) - 1))
    cdef double *totals = doubles(sums, sums.shape)
    with nogil:
        status = vcf_sum_columns(&call.context, &view, &mesh, totals)
    call.finish(status)
    lower, by_span = sums[: size * size].reshape(size, size), sums[size * size :]
    products = lower + lower.T
    products.flat[:: size + 1] /= 2
    return products, *by_span.reshape(-1, 2, width)[..., :size].swapaxes(0, 1)


def order_unknowns(bases, split, bint banded):
    cdef Call call = Call(1)
    size = sum([basis.size for basis in bases])
    flags = np.array([term in split for term in range(len(bases))], np.intc)
    unknowns, row_starts = np.empty(size, np.int32), np.empty(size + 1, np.int64)
    supports = np.empty((2, size))
    call.finish(vcf_order_unknowns(
        len(bases), call.view_bases(bases), <int *> address(flags, np.intc, flags.shape), banded,
        <int32_t *> address(unknowns, np.int32, (size,)), indices(row_starts),
        doubles(supports, (2, size)),
    ))
    return unknowns, row_starts, supports


def assemble(design, edges, int degree, moments, int n_threads):
    cdef Call call = Call(n_threads)
    cdef vcf_design view = call.view_design(design)
    cdef vcf_mesh mesh = view_mesh(edges)
    cdef int count = len(moments)
    cdef const double *sums = doubles(
        moments, (count, *moment_shape(mesh.n_spans, view.n_terms + 1, degree))
    )
    grams = np.empty((count, design.row_starts[-1]))
    rhs, squares = np.empty((count, view.envelope.size)), np.empty(count)
    cdef double *grams_out = doubles(grams, grams.shape)
    cdef double *rhs_out = doubles(rhs, rhs.shape)
    cdef double *squares_out = doubles(squares, squares.shape)
    with nogil:
        status = vcf_assemble(
            &call.context, &view, &mesh, degree, count, sums, grams_out, rhs_out, squares_out
        )
    call.finish(status)
    return grams, rhs, squares


def factor(row_starts, matrices, double floor, int n_threads):
    cdef Call call = Call(n_threads)
    cdef vcf_envelope envelope = view_envelope(row_starts)
    cdef int count = len(matrices)
    factors, margins = matrices.copy(), np.empty(count)
    cdef double *entries = doubles(factors, (count, row_starts[-1]))
    cdef double *margins_out = doubles(margins, (count,))
    with nogil:
        status = vcf_factor(&call.context, &envelope, count, floor, entries, margins_out)
    call.finish(status)
    return factors, margins


def solve(row_starts, factors, vectors, int n_threads):
    cdef Call call = Call(n_threads)
    cdef vcf_envelope envelope = view_envelope(row_starts)
    cdef int count = len(factors), n_vectors = vectors.shape[2]
    solutions = vectors.copy()
    cdef const double *entries = doubles(factors, (count, row_starts[-1]))
    cdef double *values = doubles(solutions, (count, envelope.size, n_vectors))
    with nogil:
        status = vcf_solve(&call.context, &envelope, count, entries, n_vectors, values)
    call.finish(status)
    return solutions


def multiply(row_starts, matrices, vectors):
    cdef vcf_envelope envelope = view_envelope(row_starts)
    cdef int count = len(vectors)
    cdef bint shared = len(matrices) == 1
    products = np.empty((count, envelope.size))
    cdef const double *entries = doubles(matrices, (1 if shared else count, row_starts[-1]))
    cdef const double *values = doubles(vectors, products.shape)
    cdef double *products_out = doubles(products, products.shape)
    with nogil:
        vcf_multiply(&envelope, count, shared, entries, values, products_out)
    return products


def multiply_block(row_starts, matrix, vectors):
    """One matrix times [unknown][vector]."""
    cdef Call call = Call(1)
    cdef vcf_envelope envelope = view_envelope(row_starts)
    count = vectors.shape[1]
    cdef int64_t width = (count + 7) // 8 * 8
    padded, products = np.zeros((2, envelope.size, width))
    padded[:, :count] = vectors
    cdef const double *entries = doubles(matrix, (row_starts[-1],))
    cdef const double *values = doubles(padded, padded.shape)
    cdef double *products_out = doubles(products, padded.shape)
    with nogil:
        status = vcf_multiply_block(&call.context, &envelope, entries, width, values, products_out)
    call.finish(status)
    return products[:, :count]


def invert_within(row_starts, factor):
    cdef vcf_envelope envelope = view_envelope(row_starts)
    inverse = np.empty(row_starts[-1])
    cdef const double *entries = doubles(factor, inverse.shape)
    cdef double *inverse_out = doubles(inverse, inverse.shape)
    with nogil:
        status = vcf_invert_within(&envelope, entries, inverse_out)
    Call(1).finish(status)
    return inverse


def score_folds(row_starts, training, held_out, penalty, double floor, int n_threads):
    """The margins, and the sums of squares explained."""
    cdef Call call = Call(n_threads)
    cdef vcf_envelope envelope = view_envelope(row_starts)
    cdef vcf_folds folds = view_folds(row_starts, training, held_out, penalty)
    margins, explained = np.empty((2, folds.count))
    folds.floor = floor
    folds.margins = doubles(margins, margins.shape)
    folds.explained = doubles(explained, margins.shape)
    with nogil:
        status = vcf_score_folds(&call.context, &envelope, &folds)
    call.finish(status)
    return margins, explained


def row_limit(design, edges):
    cdef Call call = Call(1)
    cdef vcf_design view = call.view_design(design)
    cdef vcf_mesh mesh = view_mesh(edges)
    return vcf_row_limit(&view, &mesh)


def subject_pass(
    rows, design, edges, coefficients, deletion, int n_threads, *, residuals_out=None,
    scores_out=None, meat_out=None, adjoints_out=None, leverages_out=None, distances_out=None,
):
    cdef Call call = Call(n_threads)
    cdef vcf_rows view = call.view_rows(rows)
    cdef vcf_design terms = call.view_design(design)
    cdef vcf_mesh mesh = view_mesh(edges)
    size, n_subjects = len(design.link_weight), view.n_subjects
    cdef const double *values = doubles(coefficients, (size,))
    cdef vcf_deletion *system = call.view_deletion(deletion, design)

    cdef vcf_subject_outputs outputs
    outputs.residuals = doubles(residuals_out, (rows.starts[-1] - rows.starts[0],))
    outputs.scores = doubles(scores_out, (n_subjects, size))
    outputs.meat = doubles(meat_out, (size, size))
    outputs.adjoints = doubles(adjoints_out, (n_subjects, size))
    outputs.leverages = doubles(leverages_out, (n_subjects,))
    outputs.distances = doubles(distances_out, (n_subjects,))
    outputs.expansion = NULL
    outputs.approximate = deletion is not None and deletion.approximate
    with nogil:
        status = vcf_subject_pass(&call.context, &view, &terms, &mesh, values, system, &outputs)
    call.finish(status)
    return outputs.loss, outputs.n_essential


def response_pass(
    rows, design, edges, deletion, responses, int n_threads, *, coefficients=None, scores_out=None,
    distances_out=None, pairs=None, directions=None, changes_out=None, products_out=None,
):
    cdef Call call = Call(n_threads)
    cdef vcf_rows view = call.view_rows(rows)
    cdef vcf_design terms = call.view_design(design)
    cdef vcf_mesh mesh = view_mesh(edges)
    cdef vcf_deletion *system = call.view_deletion(deletion, design)
    size, count = len(design.link_weight), len(responses)
    cdef vcf_envelope envelope = vcf_envelope(size=0, row_starts=NULL)
    if directions is not None:
        envelope = view_envelope(pairs)
    n_directions, losses = envelope.size, np.zeros(count)
    cdef vcf_responses given = vcf_responses(
        count=count,
        columns=call.view_columns(responses, view.starts[view.n_subjects]),
        losses=doubles(losses, (count,)),
        coefficients=doubles(coefficients, (size, count)),
        scores=doubles(scores_out, (size, count)),
        distances=doubles(distances_out, (count, view.n_subjects)),
        pairs=envelope,
        directions=doubles(directions, (size, n_directions)),
        changes=doubles(changes_out, (count, n_directions, view.n_subjects)),
        products=doubles(products_out, (2, pairs[-1] if n_directions else 0, count)),
        n_essential=0,
    )
    with nogil:
        status = vcf_response_pass(&call.context, &view, &terms, &mesh, system, &given)
    call.finish(status)
    return losses, given.n_essential


def find_suprema(left, right, draws, int n_threads):
    cdef Call call = Call(n_threads)
    (n_points, rank), (n_blocks, _, block_draws) = left.shape, draws.shape
    cdef vcf_paths paths = vcf_paths(
        n_points=n_points,
        rank=rank,
        n_blocks=n_blocks,
        block_draws=block_draws,
        left=doubles(left, (n_points, rank)),
        right=doubles(right, (rank, n_points)),
        draws=doubles(draws, (n_blocks, n_points, block_draws)),
    )
    suprema = np.empty(n_blocks * block_draws)
    cdef double *suprema_out = doubles(suprema, suprema.shape)
    with nogil:
        status = vcf_find_suprema(&call.context, &paths, suprema_out)
    call.finish(status)
    return suprema
