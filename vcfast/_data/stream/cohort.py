"""A cohort whose rows stay in their source. Unless they are few, each pass prepares them anew."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vcfast._core import kernels
from vcfast._data import prepare
from vcfast._data.batch import Batch
from vcfast._data.clusters import add_counts, count_by_stratum, in_two
from vcfast._data.cohort import Cohort
from vcfast._data.prepare import Grouped, Options, Screened
from vcfast._data.store import Memory, Merge, Result, Store, Transform
from vcfast._data.stream.source import Source
from vcfast._data.timescale import TimeScale
from vcfast._data.units import ColumnRanges
from vcfast._formula.parse import parse_formula, read_variables
from vcfast._formula.tally import Levels, Tally, merge_by_key
from vcfast._formula.terms import Encoder, Formula
from vcfast._support.errors import InputError
from vcfast._support.types import Mask
from vcfast._tables.table import Table


class _Encoding(NamedTuple):
    """What must be known of all the rows before any can be encoded."""

    timescale: TimeScale
    factors: Mapping[str, Levels]
    tally: Tally

    def merged(self, other: "_Encoding") -> "_Encoding":
        own, their = self.timescale, other.timescale
        if own.kind != their.kind:
            raise _mixed_types(own.name)
        earlier = their if own.kind == "dates" and their.origin < own.origin else own
        factors = merge_by_key(self.factors, other.factors)
        return _Encoding(earlier, factors, self.tally.merged(other.tally))


class _Census(NamedTuple):
    n_read: int
    n_dropped: int
    n_missing: Counter[str]  # by column, in the pieces that have no usable row
    checksum: int = 0
    column_ranges: ColumnRanges | None = None
    encoder: Encoder | None = None
    pieces: tuple[tuple[int, Grouped], ...] = ()  # with their numbers, while there is room for all
    n_values: int = 0  # in all the pieces
    absent: pd.DataFrame | None = None  # the units by stratum of the pieces that have no usable row
    clusters: tuple[pd.Series, ...] = ()  # of each piece's subjects

    def merged(self, other: "_Census", room: int) -> "_Census":
        n_values = self.n_values + other.n_values
        column_ranges = self.column_ranges or other.column_ranges
        if self.column_ranges and other.column_ranges:
            column_ranges = self.column_ranges.merged(other.column_ranges)
        return _Census(
            self.n_read + other.n_read, self.n_dropped + other.n_dropped,
            self.n_missing + other.n_missing, self.checksum + other.checksum, column_ranges,
            self.encoder or other.encoder, self.pieces + other.pieces if n_values <= room else (),
            n_values, add_counts(self.absent, other.absent), self.clusters + other.clusters,
        )  # fmt: skip


@dataclass(frozen=True)
class _Reader:
    formula: Formula
    roles: Mapping[str, Any]
    options: Options
    keeps_row_order: bool
    timescale: TimeScale | None = None  # until it is known, each piece has its own
    levels: Mapping[str, list[Any]] = field(default_factory=dict)

    def _screen(self, table: Table) -> Screened:
        variables = read_variables(self.formula.variables, table)
        columns = prepare.role_columns(table, self.roles, self.options.family)
        timescale = self.timescale or TimeScale.of(columns["time"], self.options.period)
        return prepare.screen(table, variables, columns, timescale, self.options)

    def learn(self, number: int, table: Table) -> _Encoding | None:
        times = table.column_or_values(self.roles["time"], "time")
        if times.isna().all() or len((screened := self._screen(table)).labels) == 0:
            return None
        factors, variables = {}, dict(screened.variables)
        for name, values in screened.variables.items():
            if isinstance(values, pd.Categorical):
                column = table.column(name)
                has_order = isinstance(column.dtype, pd.CategoricalDtype)
                declared = column.cat.categories if has_order else values.categories
                factors[name] = Levels.of(name, declared, values.categories)
                variables[name] = values.set_categories(declared)  # a comparison may name any
        tally = self.formula.tally(variables, len(screened.labels))
        return _Encoding(TimeScale.of(times, self.options.period), factors, tally)

    def taught(self, encoding: _Encoding) -> "_Reader":
        return replace(
            self,
            formula=self.formula.settled(encoding.tally),
            timescale=encoding.timescale,
            levels={name: levels.in_order() for name, levels in encoding.factors.items()},
        )

    def read(self, table: Table) -> tuple[Screened, Grouped | None]:
        screened = self._screen(table)
        if len(screened.labels) == 0:
            return screened, None
        variables = dict(screened.variables)
        for name, values in variables.items():
            if isinstance(values, pd.Categorical) != (name in self.levels):
                raise _mixed_types(name)
            if isinstance(values, pd.Categorical):
                variables[name] = values.set_categories(self.levels[name])
        encoded = screened._replace(variables=variables)
        return screened, prepare.group(encoded, self.formula, self.options)

    def count(self, room: int, number: int, table: Table) -> _Census:
        screened, grouped = self.read(table)
        census = _Census(len(table.index), screened.n_dropped, Counter())
        if grouped is None:
            absent = (
                None if screened.left_out is None else count_by_stratum(None, screened.left_out)
            )
            return census._replace(n_missing=Counter(prepare.count_missing(table)), absent=absent)
        if members := grouped.sampled.members:
            units = np.searchsorted(grouped.starts, members.starts[:-1], side="right") - 1
            labels = grouped.subjects.get_level_values(-1)[units]
            census = census._replace(clusters=(pd.Series(labels, members.labels),))
        kept = *grouped.arrays.values(), *grouped.variables.values()
        n_values = sum({id(values): len(values) for values in kept}.values())
        return census._replace(
            checksum=self.checksum(grouped),
            column_ranges=grouped.column_ranges(),
            encoder=grouped.model.encoder,
            pieces=((number, grouped),) if n_values <= room else (),
            n_values=n_values,
        )

    def checksum(self, grouped: Grouped) -> int:
        """What changes when a piece is edited, or when its subjects are split in another way."""
        summaries = grouped.summaries.values()
        if self.keeps_row_order:
            return sum(summary.checksum for summary in summaries) + len(grouped.subjects)
        scalings = grouped.column_ranges().unit_scalings()
        columns = tuple(scaling.column(grouped.arrays) for scaling in scalings)
        by_subject = kernels.fingerprint(grouped.starts, columns, self.options.threads)
        return int(by_subject @ by_subject) + hash(tuple(summary[:2] for summary in summaries))


def _mixed_types(name: str) -> InputError:
    return InputError(f"Column {name!r} has one type in some batches and another in others.")


_Step = Callable[[Batch], Batch | None]  # None if it leaves no rows


class _Found(NamedTuple):
    result: Any  # None if no rows were selected
    n_rows: int
    checksum: int


class _Kept(tuple[Batch, ...]):
    """All the batches of a small source, or none."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _Kept, ()  # the copy reads the source


@dataclass(frozen=True, eq=False)
class Stream(Store):
    source: Source
    reader: _Reader
    column_ranges: ColumnRanges
    checksum: int
    kept: _Kept = field(repr=False)
    transforms: tuple[_Step, ...] = ()

    def reduce(self, function: Callable[[Batch], Result], merge: Merge[Result]) -> Result:
        apply = partial(_after_transforms, self.transforms, function)
        if self.kept:
            return reduce(partial(_merge_present, merge), map(apply, self.kept))
        find = partial(_find, self.reader, self.column_ranges, apply)
        found = self.source.reduce(find, partial(_merge_present, partial(_merge_found, merge)))
        expected = self.column_ranges.n_rows, self.checksum
        if found is None or (found.n_rows, found.checksum) != expected:
            raise InputError(
                f"The rows of {self.source.name} have changed since they were first read. Fit "
                f"again, on data that stay as they are{self.source.to_stay_the_same}."
            )
        return found.result

    def mapped(self, transform: Transform) -> "Stream":
        return replace(self, transforms=(*self.transforms, transform))

    def selected(self, keep: Callable[[Batch], Mask]) -> "Stream":
        return replace(self, transforms=(*self.transforms, partial(_selected, keep)))

    def memory(self, purpose: str) -> Memory:
        raise InputError(
            f"{purpose} is not supported for {self.source.name}, because it needs all the rows in "
            "memory. Load them, or a sample of the subjects, into a DataFrame."
        )


def _find(
    reader: _Reader,
    column_ranges: ColumnRanges,
    function: Callable[[Batch], Any],
    number: int,
    table: Table,
) -> _Found | None:
    _, grouped = reader.read(table)
    if grouped is None:
        return None
    batch = grouped.batch(column_ranges, reader.options, number)
    return _Found(function(batch), batch.n_rows, reader.checksum(grouped))


def _after_transforms(
    transforms: tuple[_Step, ...], function: Callable[[Batch], Any], batch: Batch
) -> Any:
    for transform in transforms:
        if (transformed := transform(batch)) is None:
            return None
        batch = transformed
    return function(batch)


def _selected(keep: Callable[[Batch], Mask], batch: Batch) -> Batch | None:
    return batch.only(kept) if (kept := keep(batch)).any() else None


def _merge_found(merge: Merge[Any], first: _Found, second: _Found) -> _Found:
    result = _merge_present(merge, first.result, second.result)
    return _Found(result, first.n_rows + second.n_rows, first.checksum + second.checksum)


def _merge_present(merge: Merge[Any], first: Any, second: Any) -> Any:
    return second if first is None else first if second is None else merge(first, second)


def _taught(reader: _Reader, source: Source) -> _Reader:
    encoding = source.reduce(reader.learn, partial(_merge_present, _Encoding.merged))
    if encoding is None:
        return reader
    reader = reader.taught(encoding)
    return _taught(reader, source) if encoding.tally.is_provisional else reader


def _require_one_cluster_each(pieces: tuple[pd.Series, ...]) -> None:
    if len(pieces) > 1 and (repeated := (clusters := pd.concat(pieces)).index.duplicated()).any():
        subject = clusters.index[np.argmax(repeated)]
        raise in_two(subject, clusters[clusters.index.isin([subject])], "cluster")


def prepare_stream(
    source: Source, text: str, roles: Mapping[str, Any], options: Options
) -> tuple[Cohort, Encoder]:
    template = source.template()
    formula, trials = parse_formula(text, template), options.family._trials
    for role, given in {**roles, "trials": trials}.items():
        if not (given is None or np.isscalar(given)):
            raise InputError(f"With {source.name}, {role} must name a column, not hold values.")
    named = prepare.role_columns(template, roles, options.family)
    ids = [named.pop(role).name for role in ("cluster", "subject", "strata") if role in named]
    numeric = [series.name for series in named.values() if series.name in template.names]
    measured = [template.column(name) for name in (*formula.variables, *numeric)]
    factors = formula.possible_factors.difference(numeric)
    source.take_as_measurements({*formula.variables, *numeric} - factors, roles["time"])
    # Pieces hold whole clusters, if there are any, and so whole subjects.
    source.open(list(dict.fromkeys([*ids, *(column.name for column in measured)])), ids[0])

    piece_options = replace(options, threads=source.piece_threads(options.threads))
    reader = _Reader(formula, roles, piece_options, source.keeps_row_order)
    if formula.learns or any(column.dtype.kind not in "fiub" for column in measured):
        reader = _taught(reader, source)
    room = source.room_to_keep()
    count, merge = partial(reader.count, room), partial(_Census.merged, room=room)
    census = source.reduce_whole_subjects(count, merge)
    if census.column_ranges is None or census.encoder is None:
        if "domain" in named and census.n_read and not census.n_dropped:
            raise prepare.empty_domain(str(named["domain"].name))
        raise prepare.no_usable_rows(census.n_missing, census.n_read)
    _require_one_cluster_each(census.clusters)
    strata = add_counts(census.column_ranges.strata, census.absent)
    column_ranges = census.column_ranges._replace(n_dropped=census.n_dropped, strata=strata)
    column_ranges.require_variation()
    timescale = reader.timescale or TimeScale.of(named["time"], options.period)
    kept = _Kept(one.batch(column_ranges, piece_options, number) for number, one in census.pieces)
    stream = Stream(source, reader, column_ranges, census.checksum, kept)
    return prepare.cohort_of(stream, column_ranges, timescale, options), census.encoder
