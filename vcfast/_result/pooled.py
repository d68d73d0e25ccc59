"""Fits to multiply imputed data, combined."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from vcfast._data.store import Absent
from vcfast._data.units import Units
from vcfast._estimators.contract import Fitted, GivenRefits
from vcfast._inference.bands import Bonferroni
from vcfast._inference.error_kinds import ErrorKind
from vcfast._inference.rubin import Member, PooledEstimate, PooledInference
from vcfast._result.fit import Fit
from vcfast._result.summary import Summary, describe_data, describe_units, report
from vcfast._result.terms import TermResults
from vcfast._support.errors import InputError, listed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ABSENT = Absent("a pooled result")


class Pooled(TermResults):
    """Fits to multiply imputed data, as combined by :func:`pool`.

    Its methods work like those of :class:`Fit` that have the same names. The curves are the
    averages over the fits, and the standard errors include the variation between them.

    Examples
    --------
    >>> import numpy as np, vcfast as vc
    >>> data = vc.datasets.cohort(100).data
    >>> draws = np.random.default_rng(0).normal(size=(3, len(data)))
    >>> imputed = [data.assign(x2=data["x2"].where(data.index % 9 > 0, x)) for x in draws]
    >>> pooled = vc.pool(vc.fit("y ~ x2", one, subject="id", time="t") for one in imputed)
    >>> pooled.interval([0.25]).round(2)
            term  time  estimate  lower  upper
    0  Intercept  0.25      0.26  -0.15   0.82
    1         x2  0.25      0.78   0.45   1.14
    """

    def __init__(self, fits: Sequence[Fit]) -> None:
        first, size = fits[0], len(fits[0]._cohort.terms.names)
        members = [Member(fit._fitted, fit._cohort, fit._contents.inference) for fit in fits]
        ranges = [member.cohort.argument_ranges for member in members]
        shared = {
            term: (max(own[term][0] for own in ranges), min(own[term][1] for own in ranges))
            for term in ranges[0]
        }
        units = replace(Units.plain(size), intercept=(first._cohort.units.intercept != 0) * 1.0)
        cohort = replace(first._cohort, store=_ABSENT, units=units, argument_ranges=shared)
        search = next((fit._fitted.search for fit in fits if fit._fitted.search), None)
        estimate = PooledEstimate(members)
        refits = GivenRefits(PooledEstimate(members, undersmoothed=True), estimate)
        fitted = Fitted(estimate, first._fitted.method, first._fitted.title, {}, search, [], refits)
        contents = [fit._contents for fit in fits]
        super().__init__(cohort, fitted, PooledInference(cohort, estimate), contents)
        self._model, self._n_fits = first._model, len(fits)

    def summary(self) -> Summary:
        """Report the model, the data, and the pooled tests and constants.

        Returns
        -------
        str
            The report. In a notebook it is displayed as HTML tables.

        Examples
        --------
        >>> import numpy as np, vcfast as vc
        >>> data = vc.datasets.cohort(100).data
        >>> draws = np.random.default_rng(0).normal(size=(3, len(data)))
        >>> imputed = [data.assign(x2=data["x2"].where(data.index % 9 > 0, x)) for x in draws]
        >>> pooled = vc.pool(vc.fit("y ~ x2", one, subject="id", time="t") for one in imputed)
        >>> "Rubin's rules over 3 fits" in pooled.summary()
        True
        """
        facts = {"Model": self._model, **describe_data(self._cohort, self._family)}
        units = describe_units(self._cohort)
        facts["Errors"] = f"jackknife over {units}, and Rubin's rules over {self._n_fits} fits"
        return report(self, self._cohort.terms, self._fitted, facts, "jackknife", [], True)

    def plot(
        self,
        *,
        terms: str | Sequence[str] | None = None,
        level: float = 0.95,
        se: ErrorKind = None,
        band: str | Bonferroni | None = None,
        ratios: bool = False,
        ax: Any = None,
    ) -> "Figure":
        """Draw each pooled curve with its pointwise interval and simultaneous band.

        Parameters
        ----------
        terms : str or sequence of str, optional
            The curves and ``smooth()`` terms to draw, by default all.
        level : float, optional
            The confidence level, 0.95 by default.
        se : str, Bootstrap or CovarianceSurface, optional
            The kind of standard error, with the same default as in :meth:`band`.
        band : str or Bonferroni, optional
            The kind of band, by default ``"sup-t"``.
        ratios : bool, optional
            Whether to draw the curves as :meth:`ratios`, on a logarithmic axis. The default is
            False.
        ax : matplotlib.axes.Axes or a sequence of them, optional
            The axes to draw in, as in :meth:`Fit.plot`. By default there is a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.

        Examples
        --------
        >>> import numpy as np, vcfast as vc
        >>> data = vc.datasets.cohort(100).data
        >>> draws = np.random.default_rng(0).normal(size=(3, len(data)))
        >>> imputed = [data.assign(x2=data["x2"].where(data.index % 9 > 0, x)) for x in draws]
        >>> pooled = vc.pool(vc.fit("y ~ x2", one, subject="id", time="t") for one in imputed)
        >>> [axes.get_title() for axes in pooled.plot().axes]
        ['Intercept', 'x2']
        """
        from vcfast._result import plot

        return plot.curves(self._term_panels(terms, level, se, band, ratios), level, ax)

    def __repr__(self) -> str:
        return f"<Pooled {self._model}: {self._n_fits} fits>"


def pool(fits: Iterable[Fit]) -> Pooled:
    """Combine fits to several imputations of one data set, by Rubin's rules.

    Parameters
    ----------
    fits : iterable or mapping of Fit
        Two or more fits, one for each imputation. They must share their model, kind of method, rows
        and range of times. Each may have chosen its own smoothing, and may have been loaded from a
        file.

    Returns
    -------
    Pooled
        The combined result, with curves, confidence limits and tests.

    Raises
    ------
    InputError
        If there are fewer than two fits, or they do not match.

    Examples
    --------
    >>> import numpy as np, vcfast as vc
    >>> data = vc.datasets.cohort(100).data
    >>> draws = np.random.default_rng(0).normal(size=(5, len(data)))
    >>> imputed = [data.assign(x2=data["x2"].where(data.index % 9 > 0, draw)) for draw in draws]
    >>> pooled = vc.pool(vc.fit("y ~ x2", one, subject="id", time="t") for one in imputed)
    >>> pooled.test("x2", "constant").pvalue < 0.001
    True
    """
    given = list(fits.values() if isinstance(fits, Mapping) else fits) if np.iterable(fits) else []
    if len(given) < 2 or not all(isinstance(fit, Fit) for fit in given):
        raise InputError("pool needs two or more results of vc.fit, one for each imputation.")
    for position, fit in enumerate(given[1:], 2):
        traits = _traits(fit)
        for what, expected in _traits(given[0]).items():
            if (own := traits[what]) != expected:
                raise InputError(
                    f"Fits 1 and {position} differ in their {what}: {expected}, and {own}. Fit one "
                    "model to each imputation of the same rows."
                )
    return Pooled(given)


def _traits(fit: Fit) -> dict[str, object]:
    cohort = fit._cohort
    names = zip(cohort.terms.names, cohort.terms.constant, strict=True)
    terms = [f"const({name})" if constant else name for name, constant in names]
    return {
        "terms": listed(terms, len(terms)),
        "family": f"{fit.family._name} with the {fit.family.link} link",
        "response": cohort.response_name,
        "method": type(fit._fitted.method).__name__,
        "use of an offset": fit._contents.predictor.has_offset,
        "weights": describe_data(cohort, fit.family)["Weights"],
        "clusters, strata or domain": describe_data(cohort, fit.family).get("Design", "none"),
        "period": cohort.period,
        "number of subjects": fit.n_subjects,
        "number of rows": cohort.n_rows,
        "range of times": list(cohort.timescale.decode(np.array(cohort.time_range))),
    }
