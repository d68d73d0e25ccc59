"""A single curve that is derived from a fit."""

from typing import TYPE_CHECKING, Any

from vcfast._inference.bands import Bonferroni
from vcfast._inference.error_kinds import ErrorKind
from vcfast._inference.hypotheses import HypothesisTest
from vcfast._result.over_time import SummarisedCurves
from vcfast._support.errors import InputError, choose
from vcfast._variance.score_test import NULLS

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Contrast(SummarisedCurves):
    """A single curve derived from a fit, with its own confidence limits and tests.

    It is a weighted sum of terms, from :meth:`Fit.contrast`; one of some :class:`Means`, or the
    difference or ratio of two; or a ``smooth(z)`` term, from :meth:`Fit.smooth`. For the last, the
    methods take values of z in place of times. For a ratio, "zero" in a test or in
    :meth:`periods` means no effect, which is a ratio of one.

    Examples
    --------
    >>> import vcfast as vc
    >>> data = vc.datasets.cohort(200).data
    >>> fit = vc.fit("y ~ x1 + x2", data, subject="id", time="t")
    >>> fit.contrast({"x1": 1, "x2": -1}).interval([0.25]).round(2)
          term  time  estimate  lower  upper
    0  x1 - x2  0.25     -1.38  -1.91   -0.9
    """

    def test(self, term: str | None = None, null: str | None = None) -> HypothesisTest:
        """Test the null hypothesis that the curve is zero, constant or linear.

        Parameters
        ----------
        term : str, optional
            The name of the curve. There is only one, so it may be left out, and the null hypothesis
            may take its place, as in ``test("constant")``.
        null : {"zero", "constant", "linear"}, optional
            The null hypothesis, by default ``"zero"``.

        Returns
        -------
        HypothesisTest
            The statistic, its degrees of freedom and the p-value.

        Examples
        --------
        >>> import vcfast as vc
        >>> data = vc.datasets.cohort(200).data
        >>> fit = vc.fit("y ~ x1 + x2", data, subject="id", time="t")
        >>> fit.contrast({"x1": 1, "x2": -1}).test("constant").pvalue < 0.001
        True
        """
        if term is not None and term not in self._names:
            choose("null" if null is None else "term", term, (*NULLS, *self._names))
            if null not in (None, term):
                raise InputError(f"test({term!r}, null={null!r}) names two hypotheses. Give one.")
            null = term
        return self._test(self._names, self._weights, "zero" if null is None else null)

    def plot(
        self,
        *,
        level: float = 0.95,
        se: ErrorKind = None,
        band: str | Bonferroni | None = None,
        ratios: bool = False,
        ax: Any = None,
    ) -> "Figure":
        """Draw the curve with its pointwise interval and simultaneous band.

        Parameters
        ----------
        level : float, optional
            The confidence level, 0.95 by default.
        se : str, Bootstrap or CovarianceSurface, optional
            The kind of standard error, with the same default as in :meth:`band`.
        band : str or Bonferroni, optional
            The kind of band. The default is ``"sup-t"``, or ``"extreme-value"`` for a step spline.
        ratios : bool, optional
            Whether to draw the curve as :meth:`ratios`, on a logarithmic axis. The default is
            False.
        ax : matplotlib.axes.Axes, optional
            The axes to draw in. By default there is a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.

        Examples
        --------
        >>> import vcfast as vc
        >>> fit = vc.fit("y ~ x1 + x2", vc.datasets.cohort(200).data, subject="id", time="t")
        >>> fit.means("x1").difference(1, 0).plot().axes[0].get_ylabel()
        'difference in y'
        """
        from vcfast._result import plot

        return plot.curves(self._panels(level, se, band, ratios), level, ax)

    def __repr__(self) -> str:
        return f"<Contrast {self._names[0]}>"
