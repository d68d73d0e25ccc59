"""The results of many outcomes."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from vcfast._many.results import curves_of
from vcfast._many.runner import Runner
from vcfast._result.fit import Fit
from vcfast._support.errors import (
    CorrelationError,
    IdentificationError,
    InputError,
    choose,
    is_real,
    suggestion,
    warn,
)
from vcfast._support.progress import progress_bar
from vcfast._support.types import Floats
from vcfast._variance.score_test import NULLS

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class UnknownOutcome(InputError, KeyError):
    __str__ = Exception.__str__


class Fits(Mapping[Hashable, Fit]):
    """The result of :func:`fit_many`: a mapping from each outcome's name to its :class:`Fit`.

    It holds the outcomes that could be fitted. Indexing it by one that failed raises the exception
    from that fit.

    :meth:`coef`, :meth:`tests` and :meth:`plot` work on all the outcomes at once. The others go
    through each outcome's own fit, which is computed again if it was not kept. They leave out, with
    a warning, an outcome that raises :class:`IdentificationError` or :class:`CorrelationError`.

    Examples
    --------
    >>> import vcfast as vc
    >>> data = vc.datasets.cohort(200).data
    >>> method = vc.RegressionSpline(knots=4)
    >>> fits = vc.fit_many(["y", "x2"], "~ x1", data, subject="id", time="t", method=method)
    >>> list(fits)
    ['y', 'x2']
    >>> fits["y"].terms
    ['Intercept', 'x1']
    """

    def __init__(self, runner: Runner) -> None:
        self._runner = runner
        fitted = (name for name in runner.panel.names if name not in runner.failures)
        self._positions = {name: position for position, name in enumerate(fitted)}

    def __getitem__(self, outcome: Hashable) -> Fit:
        """For an outcome that failed, this raises the error of its fit."""
        if outcome not in self._positions and outcome not in self._runner.failures:
            raise UnknownOutcome(f"There is no outcome {outcome!r}. {suggestion(outcome, self)}")
        return self._runner.fit(outcome)

    def __contains__(self, outcome: object) -> bool:
        return outcome in self._positions

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._positions)

    def __len__(self) -> int:
        return len(self._positions)

    @property
    def failures(self) -> dict[Hashable, str]:
        """A dict from each outcome that could not be fitted to the reason."""
        failures = self._runner.failures
        return {name: str(failures[name]) for name in self._runner.panel.names if name in failures}

    def coef(
        self, t: Any = None, derivative: int = 0, *, extrapolate: bool = False
    ) -> pd.DataFrame:
        """Evaluate the estimated curves of every outcome.

        Parameters
        ----------
        t : time or sequence of times, optional
            The times, which are dates if the fit had dates. The default is 100 evenly spaced times
            over the fitted range.
        derivative : int, optional
            The order of the derivative in time, with dates and durations measured in days. The
            default, 0, gives the curves themselves.
        extrapolate : bool, optional
            Whether to continue each curve along its tangent outside the fitted range. By default
            such times give NaN and a warning.

        Returns
        -------
        pandas.DataFrame
            A long frame with the columns ``outcome``, ``term``, ``time`` and ``estimate``.

        Examples
        --------
        >>> import vcfast as vc
        >>> data = vc.datasets.cohort(200).data
        >>> method = vc.RegressionSpline(knots=4)
        >>> fits = vc.fit_many(["y", "x2"], "~ x1", data, subject="id", time="t", method=method)
        >>> fits.coef([0.25]).round(2)
          outcome       term  time  estimate
        0       y  Intercept  0.25      0.58
        1       y         x1  0.25     -0.54
        2      x2  Intercept  0.25     -0.10
        3      x2         x1  0.25      0.02
        """
        frames = [part.curves(t, derivative, extrapolate) for part in self._runner.results]
        return self._in_order(pd.concat(frames))

    def tests(
        self, null: str = "zero", terms: str | Sequence[str] | None = None, *, pooled: bool = False
    ) -> pd.DataFrame:
        """Test the terms of every outcome, and adjust for the false discovery rate.

        The tests are those of :meth:`Fit.test`, and the q-values are Benjamini and Hochberg's.

        Parameters
        ----------
        null : {"zero", "constant", "linear"}, optional
            The null hypothesis, by default ``"zero"``.
        terms : str or sequence of str, optional
            The terms to test, by default each curve, or each constant if there are no curves. A
            factor's name tests its levels jointly. Constants and ``smooth()`` terms can be named
            too.
        pooled : bool, optional
            Whether to compute the q-values over all the tests at once. By default they are computed
            over the outcomes, separately for each term.

        Returns
        -------
        pandas.DataFrame
            A long frame with the columns ``outcome``, ``term``, ``pvalue`` and ``qvalue``. A test
            that cannot be made gives NaN.

        Examples
        --------
        >>> import vcfast as vc
        >>> data = vc.datasets.cohort(200).data
        >>> method = vc.RegressionSpline(knots=4)
        >>> fits = vc.fit_many(["y", "x2"], "~ x1", data, subject="id", time="t", method=method)
        >>> fits.tests("constant", "x1").round(2)
          outcome term  pvalue  qvalue
        0       y   x1    0.00    0.00
        1      x2   x1    0.14    0.14
        """
        choose("null", null, NULLS)
        results = self._runner.results
        known = list(dict.fromkeys(name for part in results for name in part.cohort.terms.testable))
        named = [] if terms is None else np.atleast_1d(terms).tolist()
        wanted = [choose("term", name, known) for name in named]
        self._runner.test(null, wanted)
        records = []
        for part in results:
            for term in wanted or part.default_terms:
                pvalues = part.pvalues[null].get(term, np.nan)
                found = np.broadcast_to(pvalues, len(part.outcomes)).tolist()
                records += [(name, term, p) for name, p in zip(part.outcomes, found, strict=True)]
        frame = self._in_order(pd.DataFrame(records, columns=["outcome", "term", "pvalue"]))
        tested = frame.dropna(subset="pvalue")
        groups = tested["pvalue"].groupby(np.zeros(len(tested)) if pooled else tested["term"])
        return frame.assign(qvalue=groups.transform(_qvalues))

    def plot(
        self, term: str | None = None, null: str = "zero", fdr: float = 0.05, *, t: Any = None,
        scaled: bool = True, ax: Any = None,
    ) -> "Figure":  # fmt: skip
        """Draw a heat map of one term's significant curves, in the order of their peaks.

        Each row is an outcome. Those whose greatest departure is upward come first, and within
        each direction the rows follow the time of that peak.

        Parameters
        ----------
        term : str, optional
            The curve to draw. It may be left out if there is only one besides the intercept.
        null : {"zero", "constant", "linear"}, optional
            The null hypothesis that the outcomes must reject, by default ``"zero"``. For the
            others, each curve is drawn less its own average.
        fdr : float, optional
            The greatest q-value of an outcome that is drawn, by default 0.05.
        t : sequence of times, optional
            The times, by default 100 evenly spaced ones over the fitted range.
        scaled : bool, optional
            Whether each curve is divided by its greatest size, as it is by default, so that
            outcomes in different units can share the colours.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure. Its rows are labelled if there are at most 40.

        Examples
        --------
        >>> import vcfast as vc
        >>> data = vc.datasets.cohort(200).data
        >>> method = vc.RegressionSpline(knots=4)
        >>> fits = vc.fit_many(["y", "x2"], "~ x1", data, subject="id", time="t", method=method)
        >>> figure = fits.plot("x1", "constant")
        >>> [label.get_text() for label in figure.axes[0].get_yticklabels()]
        ['y']
        """
        from vcfast._many.heat_map import draw

        if not (is_real(fdr) and 0 < fdr <= 1):
            raise InputError(f"fdr must be a number above 0 and at most 1, not {fdr!r}.")
        results = self._runner.results
        models = [part.cohort.terms for part in results]
        known = list(dict.fromkeys(model.names[i] for model in models for i in model.curves))
        if term is None and len(others := [n for n in known if n != "Intercept"] or known) != 1:
            raise InputError(f"Name the term to draw. {suggestion('', known)}")
        term = others[0] if term is None else choose("term", term, known)
        tests = self.tests(null, term)
        outcomes = tests.loc[tests["qvalue"] <= fdr, "outcome"].tolist()
        curves = curves_of(results, outcomes, term, t)
        if null != "zero":
            curves = curves.sub(curves.mean(axis=1), axis=0)
        title = f"{term} is not {null} in {len(outcomes):,} of {len(self):,} outcomes (FDR {fdr:g})"
        return draw(curves, results[0].cohort.timescale.name, title, scaled, ax)

    def se(self, *args: Any, **options: Any) -> pd.DataFrame:
        """Compute the standard errors of every outcome's curves.

        Parameters
        ----------
        *args, **options
            The arguments of :meth:`Fit.se`.

        Returns
        -------
        pandas.DataFrame
            A long frame with the columns ``outcome``, ``term``, ``time`` and ``se``.

        Examples
        --------
        >>> import vcfast as vc
        >>> data = vc.datasets.cohort(200).data
        >>> method = vc.RegressionSpline(knots=4)
        >>> fits = vc.fit_many(["y", "x2"], "~ x1", data, subject="id", time="t", method=method)
        >>> fits.se([0.25]).round(2)
          outcome       term  time    se
        0       y  Intercept  0.25  0.17
        1       y         x1  0.25  0.25
        2      x2  Intercept  0.25  0.13
        3      x2         x1  0.25  0.16
        """

        def long(fit: Fit) -> pd.DataFrame:
            wide = fit.se(*args, **options).rename_axis(columns="term")
            return wide.T.stack().rename("se").reset_index()  # type: ignore[call-overload]

        return self._of_each(long)

    def interval(self, *args: Any, **options: Any) -> pd.DataFrame:
        """Compute pointwise confidence intervals for every outcome's curves.

        Parameters
        ----------
        *args, **options
            The arguments of :meth:`Fit.interval`.

        Returns
        -------
        pandas.DataFrame
            The frames of :meth:`Fit.interval`, stacked, with a first column ``outcome``.

        Examples
        --------
        >>> import vcfast as vc
        >>> data = vc.datasets.cohort(200).data
        >>> method = vc.RegressionSpline(knots=4)
        >>> fits = vc.fit_many(["y", "x2"], "~ x1", data, subject="id", time="t", method=method)
        >>> fits.interval([0.25], level=0.9).round(2)
          outcome       term  time  estimate  lower  upper
        0       y  Intercept  0.25      0.58   0.30   0.85
        1       y         x1  0.25     -0.54  -0.97  -0.12
        2      x2  Intercept  0.25     -0.10  -0.31   0.11
        3      x2         x1  0.25      0.02  -0.25   0.29
        """
        return self._of_each(lambda fit: fit.interval(*args, **options))

    def band(self, *args: Any, **options: Any) -> pd.DataFrame:
        """Compute simultaneous confidence bands for every outcome's curves.

        The bands are not adjusted for the number of outcomes.

        Parameters
        ----------
        *args, **options
            The arguments of :meth:`Fit.band`.

        Returns
        -------
        pandas.DataFrame
            The frames of :meth:`Fit.band`, stacked, with a first column ``outcome``.

        Examples
        --------
        >>> import vcfast as vc
        >>> data = vc.datasets.cohort(200).data
        >>> method = vc.RegressionSpline(knots=4)
        >>> fits = vc.fit_many(["y", "x2"], "~ x1", data, subject="id", time="t", method=method)
        >>> fits.band([0.25, 0.75], terms="x1").round(2)
          outcome term  time  estimate  lower  upper
        0       y   x1  0.25     -0.54  -1.12   0.04
        1       y   x1  0.75      0.40  -0.19   0.99
        2      x2   x1  0.25      0.02  -0.35   0.38
        3      x2   x1  0.75     -0.05  -0.39   0.30
        """
        return self._of_each(lambda fit: fit.band(*args, **options))

    def constants(self, *args: Any, **options: Any) -> pd.DataFrame:
        """Tabulate the ``const()`` terms of every outcome.

        Parameters
        ----------
        *args, **options
            The arguments of :meth:`Fit.constants`.

        Returns
        -------
        pandas.DataFrame
            The frames of :meth:`Fit.constants`, stacked, with first columns ``outcome`` and
            ``term``.

        Examples
        --------
        >>> import vcfast as vc
        >>> data = vc.datasets.cohort(200).data
        >>> fits = vc.fit_many(["y", "x2"], "~ x1 + const(x3)", data, subject="id", time="t")
        >>> fits.constants().round(2)
          outcome term  estimate    se  lower  upper  pvalue
        0       y   x3      0.41  0.05   0.31   0.52    0.00
        1      x2   x3      0.08  0.05  -0.01   0.18    0.07
        """
        return self._of_each(lambda fit: fit.constants(*args, **options).reset_index())

    def _of_each(self, find: Callable[[Fit], pd.DataFrame]) -> pd.DataFrame:
        frames, failed = [], {}
        with progress_bar(self._runner.panel.options.progress, "Outcomes", len(self)) as advance:
            for name in self:
                try:
                    frame = find(self[name])
                    frame.insert(0, "outcome", pd.Index([name] * len(frame), tupleize_cols=False))
                    frames.append(frame)
                except (IdentificationError, CorrelationError) as error:
                    failed[name] = error
                advance(1)
        report_failures(failed, len(self), "They are left out.")
        return pd.concat(frames, ignore_index=True)

    def _in_order(self, frame: pd.DataFrame) -> pd.DataFrame:
        order = np.argsort(frame["outcome"].map(self._positions).to_numpy(), kind="stable")
        return frame.take(order).reset_index(drop=True)

    def __repr__(self) -> str:
        n_failed = len(self._runner.failures)
        failed = f"; {n_failed:,} more failed" if n_failed else ""
        return f"<Fits of {len(self):,} outcomes{failed}>"


def _qvalues(pvalues: pd.Series) -> Floats:
    """Benjamini and Hochberg's. SciPy's take longer to import than most screens do to run."""
    falling, qvalues = np.argsort(-pvalues.to_numpy()), np.empty(len(pvalues))
    ranks = np.arange(len(pvalues), 0, -1)
    qvalues[falling] = np.minimum.accumulate(pvalues.to_numpy()[falling] * len(pvalues) / ranks)
    return qvalues


def report_failures(failures: Mapping[Hashable, Exception], total: int, remedy: str) -> None:
    """Warn of some, and raise if there is nothing else."""
    for name, error in failures.items():
        if len(failures) == total:
            raise error
        warn(f"{len(failures):,} of {total:,} outcomes failed. {remedy} For {name!r}: {error}")
        return
