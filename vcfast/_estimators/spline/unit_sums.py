"""The jackknife without a pass over the rows, where each unit's own equations are at hand.

They are when a few large clusters have had a fold each in cross-validation.
"""

import numpy as np

from vcfast._core import kernels
from vcfast._estimators.spline.design import SplineDesign
from vcfast._estimators.spline.subject_pass import ScoreSums
from vcfast._estimators.spline.sums import Equations
from vcfast._support.types import Floats
from vcfast._variance.representatives import Representatives

# Of a unit's sum of h / (1 - h) over its leverages h. The rows decide on a unit with more.
MOST_INFLUENCE = 1e4
# With a smaller share of the response's squares left, the sums would blur the residuals.
LEAST_LOSS = 1e-6


def deleted_sums(
    design: SplineDesign, by_unit: Equations, penalty: Floats | None
) -> ScoreSums | None:
    """None if the fit without some unit is barely determined, or nearly perfect."""
    starts, others = design.row_starts, by_unit.complements()
    factors, margins = kernels.factor(
        starts, others.grams + (0 if penalty is None else penalty), 0.0, 1
    )
    if not (margins > 0).all():
        return None
    inverses = np.array([kernels.invert_within(starts, factor) for factor in factors])
    traces = kernels.multiply(starts, inverses * by_unit.grams, np.ones_like(by_unit.rhs))
    unknowns = kernels.solve(starts, factors, others.rhs[:, :, None], 1)[:, :, 0]
    scores = by_unit.rhs - kernels.multiply(starts, by_unit.grams, unknowns)
    squares = by_unit.squares.sum()
    loss = float(squares - np.vdot(unknowns, by_unit.rhs + scores))
    if not (np.abs(traces.sum(axis=1)).max() < MOST_INFLUENCE and loss > LEAST_LOSS * squares):
        return None
    rows = np.linalg.solve(design.to_unknowns(np.eye(design.size)), scores.T).T.astype(np.float64)
    return ScoreSums(loss, rows.T @ rows, sample=Representatives(rows, np.ones(len(rows))))
