"""Tests without the rows: each term's as it came out, and what others can be made from."""

from collections.abc import Callable
from dataclasses import astuple
from functools import partial

import numpy as np

from vcfast._errors import IdentificationError
from vcfast._estimator import Estimate, Probe
from vcfast._inference import hypotheses
from vcfast._inference.engine import Inference
from vcfast._inference.hypotheses import NULLS, HypothesisTest, NothingToTest, Projections
from vcfast._influence import SubjectInfluences
from vcfast._input.cohort import Cohort
from vcfast._saved.archive import Document, array_of
from vcfast._saved.capture import MOST_TOGETHER
from vcfast._saved.settings import ABSENT
from vcfast._saved.tables import Quartics, concentration_of, packed, unpacked
from vcfast._types import Floats, Indices

_FAILURES = {"identification": IdentificationError, "nothing to test": NothingToTest}


def tests_document(
    test: Callable[[str, str], HypothesisTest],
    estimate: Estimate,
    cohort: Cohort,
    can_leave_out: bool,
) -> Document:
    terms, results = cohort.terms, []
    for name in terms.testable:
        for null in NULLS:
            entry: Document = {"terms": [terms.names[i] for i in terms.find(name)], "null": null}
            try:
                entry["result"] = astuple(test(name, null))[2:]
            except (IdentificationError, NothingToTest) as error:
                failure = (
                    "nothing to test" if isinstance(error, NothingToTest) else "identification"
                )
                # The message for an essential subject would name that subject.
                message = str(error) if can_leave_out else "The jackknife is undefined."
                entry["failure"] = failure, message
            results.append(entry)
    in_time = [term for term in range(len(terms.names)) if not terms.smooth[term]]
    groups = [in_time] if len(in_time) <= MOST_TOGETHER else [[term] for term in in_time]
    groups += [[term] for term in terms.smooths]
    projected = [_projected(estimate, cohort, group) for group in groups if can_leave_out]
    return {"results": results, "projections": [found for found in projected if found]}


def _projected(estimate: Estimate, cohort: Cohort, terms: list[int]) -> Document | None:
    axis, units = cohort.along(terms[0]), cohort.units
    times = hypotheses.grid_for_tests(axis, 1)
    try:
        found = hypotheses.project(estimate, units.mixing[terms], units.offset[terms], times)
    except IdentificationError:
        return None
    influences = estimate.influences(Probe(units.mixing[terms], found.times))
    assert isinstance(influences, SubjectInfluences)
    changes = hypotheses.shapes(found.times).T @ influences.changes.reshape(
        len(terms), len(found.times), -1
    )
    quartics = Quartics.of(np.concatenate(changes), influences.counts)
    return {
        "terms": terms, "times": found.times, "values": found.values[0],
        "covariance": packed(found.covariance[0]), **quartics.document(),
    }  # fmt: skip


class SavedInference(Inference):
    def __init__(self, document: Document, bins: int | None) -> None:
        super().__init__(bins)
        self._results: dict[tuple[tuple[str, ...], str], HypothesisTest | Exception] = {}
        for entry in document["results"]:
            key = entry["terms"], entry["null"]
            if "result" in entry:
                statistic, pvalue, df, denominator = entry["result"]
                numbers = float(statistic), float(pvalue), df + 0, float(denominator)
                self._results[key] = HypothesisTest(*key, *numbers)
            else:
                self._results[key] = _FAILURES[entry["failure"][0]](str(entry["failure"][1]))
        self._groups = []
        for group in document["projections"]:
            terms, times = list(map(int, group["terms"])), array_of(group["times"], None)
            values = array_of(group["values"], len(terms), min(len(times), hypotheses.SHAPES))
            covariance = unpacked(group["covariance"], values.size)
            self._groups.append(
                (terms, times, values, covariance, Quartics.read(group, values.size))
            )

    def test(
        self, estimate: Estimate, cohort: Cohort, weights: Floats, names: tuple[str, ...], null: str
    ) -> HypothesisTest:
        terms = cohort.terms.names
        plain = np.array_equal(weights, [[name == term for term in terms] for name in names])
        found = self._results.get((names, null)) if plain else None
        if isinstance(found, Exception):
            raise type(found)(*found.args)
        return found or super().test(estimate, cohort, weights, names, null)

    def project(
        self, estimate: Estimate, cohort: Cohort, weights: Floats, times: Floats | None = None
    ) -> Projections:
        for terms, own_times, values, covariance, quartics in self._groups:
            same_times = times is None or (
                times.shape == own_times.shape and np.allclose(times, own_times)
            )
            if same_times and not np.delete(weights, terms, axis=1).any():
                combine = np.kron(weights[:, terms], np.eye(values.shape[1])).astype(np.float64)
                return Projections(
                    (weights[:, terms] @ values)[None],
                    (combine @ covariance @ combine.T)[None],
                    partial(_concentration, quartics, combine),
                    own_times,
                )
        raise ABSENT.refusal("This test")


def _concentration(quartics: Quartics, combine: Floats, fits: Indices, stack: Floats) -> Floats:
    sums = [quartics.sums(combine.T @ directions) for directions in stack]
    return concentration_of(np.reshape(sums, (-1, 2)))
