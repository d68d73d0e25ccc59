"""What the fit without markers leaves of each subject. A scan needs nothing else of the rows."""

from typing import NamedTuple

import numpy as np

from vcfast._core import Column
from vcfast._data.batch import Batch
from vcfast._estimators.shapes import Shapes
from vcfast._estimators.spline.basis import Basis
from vcfast._estimators.spline.design import SplineDesign
from vcfast._estimators.spline.subject_pass import SubjectPass
from vcfast._estimators.spline.system import SplineSystem
from vcfast._support.types import Floats, Indices


class SubjectScores(NamedTuple):
    """With Φ the shapes at a subject's times, W its inverse working covariance and r its
    residuals. The first shape is one."""

    scores: Floats  # Φ'Wr, as [subject][shape]
    information: Floats  # Φ'WΦ, as [subject][shape][shape]
    covariates: Floats  # X'W1 / 1'W1, which is the covariate itself if it never changes

    @classmethod
    def of(cls, system: SplineSystem) -> "SubjectScores":
        cohort = system.cohort
        batch = cohort.batch.by_subject
        shapes = [Column(values) for values in shapes_at(Shapes.of(cohort), batch.times)]
        residuals = system.subject_pass(False).residuals(batch)
        information = np.stack([_products(batch, shapes, batch.values(one)) for one in shapes], 1)
        totals = _products(batch, _covariates(system), np.ones(batch.n_rows))
        return cls(
            _products(batch, shapes, residuals) / cohort.units.response_scale,
            information,
            totals / information[:, 0, :1],
        )

    def take(self, order: Indices) -> "SubjectScores":
        return SubjectScores(*(values[order] for values in self))


def shapes_at(shapes: Shapes, times: Floats) -> list[Floats]:
    """Straight between the times of their grid, and level beyond."""
    on_grid = shapes.loadings / shapes.loadings[:, :1]
    return [np.interp(times, shapes.times, shape) for shape in on_grid.T]


def _covariates(system: SplineSystem) -> list[Column]:
    """A smooth() term brings its whole basis."""
    rows = system.cohort.rows
    columns = list(rows.columns[:-1])
    for term in system.cohort.terms.smooths:
        values = system.design.bases[term].matrix(np.asarray(rows.arguments[term].values))
        columns += [Column(np.ascontiguousarray(function)) for function in values.T]
    return columns


def _products(batch: Batch, columns: list[Column], response: Floats) -> Floats:
    """Each subject's C'Wy: its scores in a model of constants whose coefficients are all zero."""
    constant = Basis.over((batch.times.min(), batch.times.max()), 0)
    design = SplineDesign([constant] * len(columns), banded=False)
    rows = batch.rows._replace(columns=(*columns, Column(response)), arguments=())
    products = np.empty((batch.n_subjects, len(columns)))
    SubjectPass(design, np.zeros(design.size)).run(rows, batch.threads, scores_out=products)
    return products
