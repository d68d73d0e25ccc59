"""The result of a scan."""

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from vcfast._result.fit import Fit
from vcfast._result.summary import Summary
from vcfast._scan.scanner import Scanner
from vcfast._scan.statistics import REASONS, Tests
from vcfast._scan.summary import PVALUES, inflation, report
from vcfast._support.blas import serial_blas
from vcfast._support.errors import IdentificationError, InputError, choose, is_real, suggestion

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KINDS = ("both", "qq", "manhattan")
# Beyond this many markers, looking for the nearest name would take seconds.
MOST_SUGGESTED = 20_000


class Scan:
    """The result of :func:`scan`: the tests of every marker.

    Examples
    --------
    >>> import numpy as np, vcfast as vc
    >>> data = vc.datasets.cohort(200).data
    >>> markers = np.random.default_rng(0).binomial(2, 0.3, (200, 50))
    >>> scan = vc.scan("y ~ x1", data, markers, subject="id", time="t", ids=range(200))
    >>> scan
    <Scan of 50 markers in 200 subjects>
    """

    _scanner: Scanner
    _tests: Tests

    @classmethod
    def _of(cls, scanner: Scanner, blocks: Iterable[Tests]) -> Self:
        scan = cls()
        scan._scanner = scanner
        scan._tests = Tests(*map(np.concatenate, zip(*blocks, strict=True)))
        return scan

    @property
    def null_fit(self) -> Fit:
        """The fit without any marker, to the subjects who have markers."""
        return self._scanner.null_fit

    @property
    def inflation(self) -> pd.Series:
        """The genomic inflation factor of each test: its median as a chi-square, over 0.455."""
        return pd.Series({name: inflation(getattr(self._tests, name)) for name in PVALUES})

    @property
    def unmatched(self) -> pd.Index:
        """The subjects in the data who have no row of markers, and were left out."""
        return self._scanner.study.without_markers.copy()

    def tests(self) -> pd.DataFrame:
        """Tabulate the tests, with a row for each marker in the order given.

        Returns
        -------
        pandas.DataFrame
            These columns, followed for a PLINK file by ``chromosome``, ``position``, the counted
            ``allele`` and the ``other_allele``:

            - ``marker``: its name.
            - ``n``: how many subjects have a value. The other ``n_missing`` were given its mean.
            - ``pvalue``: the test that it has no effect at any time.
            - ``pvalue_level``: the test of that against a constant shift only.
            - ``pvalue_varying``: the test that its effect is constant in time.
            - ``qvalue``: ``pvalue`` adjusted by Benjamini and Hochberg's method.
            - ``shift`` and ``shift_se``: the constant effect of one unit, on the link scale, after
              one scoring step from the fit without it.
            - ``mean``: the marker's mean, which for genotypes is twice the allele's frequency.
            - ``reason``: why it has NaN for its tests. It is empty for those that were tested.

        Examples
        --------
        >>> import numpy as np, vcfast as vc
        >>> data = vc.datasets.cohort(200).data
        >>> markers = data.groupby("id")[["x1", "x3"]].first()
        >>> scan = vc.scan("y ~ x1 + x2", data, markers, subject="id", time="t")
        >>> scan.tests()[["marker", "n", "pvalue", "reason"]].round(3)
          marker    n  pvalue                         reason
        0     x1  200     NaN  collinear with the covariates
        1     x3  200     0.0
        """
        from scipy.stats import false_discovery_control

        table, tested = table_of(self._scanner, self._tests), self._tests.reason == 0
        qvalues = np.full(len(table), np.nan)
        qvalues[tested] = false_discovery_control(self._tests.pvalue[tested])
        table.insert(5, "qvalue", qvalues)
        return table

    @serial_blas
    def fit(self, marker: Hashable) -> Fit:
        """Fit the model with one marker's curve added to it.

        The marker's missing values take its mean, as in the scan. The fit's own test is that of
        :meth:`Fit.test`, which is like the scan's but has no saddlepoint tail.

        Parameters
        ----------
        marker : str or int
            The marker's name. An integer that is no marker's name is a row of :meth:`tests`.

        Returns
        -------
        Fit
            The full fit, whose last curve is the marker's.

        Examples
        --------
        >>> import numpy as np, vcfast as vc
        >>> data = vc.datasets.cohort(200).data
        >>> markers = np.random.default_rng(0).binomial(2, 0.3, (200, 50))
        >>> scan = vc.scan("y ~ x1", data, markers, subject="id", time="t", ids=range(200))
        >>> scan.fit("m7").terms
        ['Intercept', 'x1', 'm7']
        """
        scanner, position = self._scanner, self._position(marker)
        name = str(scanner.markers.about["marker"].iloc[position])
        if reason := REASONS[self._tests.reason[position]]:
            raise IdentificationError(f"The marker {name!r} cannot be fitted: {reason}.")
        return scanner.study.fit(name, scanner.dosages(position, self._tests))

    def _position(self, marker: Any) -> int:
        names = pd.Index(self._scanner.markers.about["marker"])
        found = names.get_indexer_for(pd.Index([marker], tupleize_cols=False))
        if len(found) > 1:
            raise InputError(
                f"{len(found):,} markers are named {marker!r}. Pass the number of its row in "
                f"tests(), such as {found[0]}."
            )
        if found[0] >= 0:
            return int(found[0])
        if isinstance(marker, int | np.integer) and 0 <= marker < len(names):
            return int(marker)
        advice = suggestion(marker, names) if len(names) <= MOST_SUGGESTED else "See tests()."
        raise InputError(f"There is no marker {marker!r}. {advice}")

    def summary(self) -> Summary:
        """Report the model, the subjects matched, the inflation and the strongest markers.

        Returns
        -------
        Summary
            A string, which a notebook displays as tables.

        Examples
        --------
        >>> import numpy as np, vcfast as vc
        >>> data = vc.datasets.cohort(200).data
        >>> markers = np.random.default_rng(0).binomial(2, 0.3, (190, 50))
        >>> scan = vc.scan("y ~ x1", data, markers, subject="id", time="t", ids=range(190))
        >>> "10 in the data have no markers" in scan.summary()
        True
        """
        return report(self._scanner, self._tests)

    def plot(
        self, kind: str = "both", test: str = "pvalue", *, threshold: float | None = None,
        ax: Any = None,
    ) -> "Figure":  # fmt: skip
        """Draw the p-values as a QQ plot and a Manhattan plot.

        Points that would be hidden by others are left out, so a million markers make a small file.

        Parameters
        ----------
        kind : {"both", "qq", "manhattan"}, optional
            The plots to draw, by default both.
        test : {"pvalue", "pvalue_level", "pvalue_varying"}, optional
            The column of :meth:`tests` to draw, by default the test of no effect.
        threshold : float, optional
            The p-value at which the Manhattan plot has a line, and beyond which it names the
            highest peaks. The default is 0.05 over the number of markers tested.
        ax : matplotlib.axes.Axes or a pair of them, optional
            Where to draw, with one for each plot. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.

        Examples
        --------
        >>> import numpy as np, vcfast as vc
        >>> data = vc.datasets.cohort(200).data
        >>> markers = np.random.default_rng(0).binomial(2, 0.3, (200, 50))
        >>> scan = vc.scan("y ~ x1", data, markers, subject="id", time="t", ids=range(200))
        >>> len(scan.plot().axes)
        2
        """
        from vcfast._scan.plots import draw

        choose("kind", kind, KINDS)
        pvalues = getattr(self._tests, choose("test", test, tuple(PVALUES)))
        if not (threshold is None or (is_real(threshold) and 0 < threshold <= 1)):
            raise InputError(f"threshold must be a p-value above 0, not {threshold!r}.")
        if np.isnan(pvalues).all():
            raise InputError(f"No marker has a {test} to draw. See the reasons in tests().")
        return draw(self._scanner.markers.about, pvalues, PVALUES[test], kind, threshold, ax)

    def __repr__(self) -> str:
        count, n_subjects = len(self._tests.pvalue), self._scanner.model.n_subjects
        return f"<Scan of {count:,} markers in {n_subjects:,} subjects>"


def table_of(scanner: Scanner, tests: Tests, first: int = 0) -> pd.DataFrame:
    """Of the markers from the `first` on, without the q-values, which need them all."""
    about = scanner.markers.about.iloc[first : first + len(tests.pvalue)].reset_index(drop=True)
    columns = {
        "marker": about["marker"],
        "n": scanner.model.n_subjects - tests.n_missing,
        **{name: getattr(tests, name) for name in (*PVALUES, "shift", "shift_se", "mean")},
        "n_missing": tests.n_missing,
        "reason": pd.Categorical.from_codes(tests.reason, pd.Index(REASONS)),
    }
    return pd.DataFrame(columns).join(about.drop(columns="marker"))
