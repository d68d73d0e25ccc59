"""Saying why a design cannot be fitted or cross-validated."""

import numpy as np

from vcfast._data.cohort import Cohort
from vcfast._data.leverage import has_dominant_subjects
from vcfast._data.time_only import time_only_notes
from vcfast._estimators.lone import LoneSubjects
from vcfast._estimators.spline.basis import Basis
from vcfast._estimators.spline.design import SplineDesign
from vcfast._estimators.spline.lone import by_term, find_lone_subjects
from vcfast._estimators.spline.subject_pass import ScoreSums
from vcfast._estimators.spline.sums import RowSums
from vcfast._estimators.spline.system import LEAST_MARGIN, VANISHING_DIAGONAL, Factors, SplineSystem
from vcfast._support.errors import IdentificationError, listed
from vcfast._support.types import Floats, Mask


def require_identified(cohort: Cohort, degree: int, for_cv: bool) -> LoneSubjects | None:
    """Refuse data that cannot determine even one polynomial a curve, which a local fit's widest
    window amounts to. Return what single subjects determine, if anything."""
    polynomial = Basis.over(cohort.time_range, degree)
    design = SplineDesign.for_curves(cohort, dict.fromkeys(cohort.terms.curves, polynomial))
    system = SplineSystem.of(cohort, design)
    if not system.regular:
        raise singular_design(cohort, design)
    if not ((for_cv or has_dominant_subjects(cohort)) and np.isinf(system.deleted_loss())):
        return None
    lone = find_lone_subjects(system, system.score_sums(deleted=True))
    if lone and len(lone.terms) < len(cohort.terms.names):
        return by_term(lone, design, cohort.time_range)
    if for_cv:
        raise no_usable_candidate(system, None)
    return None


def singular_design(cohort: Cohort, design: SplineDesign) -> IdentificationError:
    """The error for an unpenalised design whose equations are singular."""
    sums = RowSums(cohort, design.edges, design.degree)
    constants = SplineDesign.for_curves(cohort, {})
    gram = sums.equations(constants).grams
    if not Factors.of(constants, gram, None, cohort.threads).regular[0]:
        names = _names(cohort, constants, _undetermined(constants, gram))
        if len(names) == 1:
            return IdentificationError(f"The term {listed(names)} is zero in every row. Remove it.")
        return IdentificationError(
            f"The terms {listed(names)} are collinear. Remove one of them, or center() those "
            "that are far from zero."
        )

    if notes := list(time_only_notes(cohort).values()):
        return IdentificationError(notes[0])
    sizes = [
        basis.size - basis.degree * (t in design.cyclic) for t, basis in enumerate(design.bases)
    ]
    for term, size in sorted(enumerate(sizes), key=lambda pair: -pair[1]):
        axis = cohort.along(term)
        if (times := axis.distinct_times(size - 1)) is not None:
            return IdentificationError(
                f"The curve {cohort.terms.names[term]!r} has {size} coefficients, but "
                f"{axis.timescale.name!r} has only {len(times)} distinct values. Use a lower "
                "degree, fewer knots or a penalty."
            )
    return IdentificationError(
        f"The data do not determine {undetermined_part(cohort, design)}: there are too few "
        "distinct values there, or the covariates do not vary independently. Use fewer knots, "
        "const() or a penalty, or remove a term."
    )


def undetermined_part(cohort: Cohort, design: SplineDesign) -> str | None:
    """The terms and the range that an unpenalised design leaves open, if any."""
    system = SplineSystem.of(cohort, design)
    if system.regular:
        return None
    lost = _undetermined(design, system.total.grams)
    involved = np.unique(design.term_of_unknown[lost]).tolist()
    axis = cohort.along(max(involved, key=lambda term: cohort.terms.smooth[term]))
    on_axis = lost & np.array([cohort.along(term) is axis for term in design.term_of_unknown])
    ranges = _merged_ranges(design.supports[0][on_axis], design.supports[1][on_axis])
    where = ", ".join(axis.timescale.describe(*ends) for ends in ranges[:3])
    return f"{listed(_names(cohort, design, lost))} over {axis.timescale.name} {where}"


def essential_subjects(system: SplineSystem, found: ScoreSums) -> IdentificationError:
    lone, terms = find_lone_subjects(system, found), system.cohort.terms
    part = listed(terms.names[term] for term in lone.terms) if lone else "the fit"
    unit = system.cohort.unit
    noun = unit.capitalize() if found.n_essential == 1 else f"Each of the {unit}s"
    names = listed(found.essential, count=found.n_essential)
    return IdentificationError(
        f"{noun} {names} alone determines part of {part}, so leaving out each {unit} in turn is "
        "undefined. Use fewer knots, merge a rare level with another, or remove the term."
    )


def essential_fold(folds: int) -> IdentificationError:
    return IdentificationError(
        f"One of the {folds} folds alone determines part of the fit, so it cannot be left out. "
        "Use more folds or fewer knots."
    )


def no_usable_candidate(system: SplineSystem, folds: int | None) -> IdentificationError:
    """The error for a search in which even the simplest, unpenalised design had no score."""
    cohort = system.cohort
    if not system.regular:
        return singular_design(cohort, system.design)
    found = system.score_sums(deleted=True)
    if folds and not found.n_essential:
        return essential_fold(folds)
    return essential_subjects(system, found)


def _undetermined(design: SplineDesign, gram: Floats) -> Mask:
    """The unknowns that take part in the null space, found by inverse iteration."""
    unknowns = np.arange(design.size)
    diagonal = design.entry(unknowns, unknowns)
    floor = VANISHING_DIAGONAL * (gram[0, diagonal].max() or 1)
    scales = np.sqrt(np.maximum(gram[0, diagonal], floor))
    ridge = np.zeros(design.n_entries)
    ridge[diagonal] = LEAST_MARGIN * scales**2
    factors = Factors.of(design, gram, ridge, 1)
    vectors = np.random.default_rng(0).standard_normal((design.size, 4))
    for _ in range(3):
        vectors = scales[:, None] * factors.solve((scales[:, None] * vectors)[None])[0]
    sizes = np.abs(vectors).max(axis=1)
    return sizes > 1e-3 * sizes.max()


def _names(cohort: Cohort, design: SplineDesign, unknowns: Mask) -> list[str]:
    return [cohort.terms.names[term] for term in np.unique(design.term_of_unknown[unknowns])]


def _merged_ranges(begins: Floats, ends: Floats) -> list[tuple[float, float]]:
    ranges: list[tuple[float, float]] = []
    for begin, end in sorted(zip(begins, ends, strict=True)):
        if ranges and begin <= ranges[-1][1]:
            ranges[-1] = ranges[-1][0], max(end, ranges[-1][1])
        else:
            ranges.append((begin, end))
    return ranges
