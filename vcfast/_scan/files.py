"""Markers in Parquet files, and in PLINK's, which Pgenlib reads."""

import os
import threading
from abc import abstractmethod
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vcfast._scan.markers import Markers, Reader, named, no_id_column
from vcfast._support.errors import InputError
from vcfast._support.extras import needs_extra
from vcfast._support.types import Indices

# The files of the variants and of the subjects that go with each kind.
COMPANIONS = {".bed": (".bim", ".fam"), ".pgen": (".pvar", ".psam")}


def from_file(path: Path, subject: Hashable) -> Markers:
    """A PLINK fileset may be named without its suffix."""
    if not path.is_file():
        filesets = (Path(f"{path}{suffix}") for suffix in COMPANIONS)
        path = next((one for one in filesets if one.is_file()), path)
    if path.is_dir():
        raise InputError(f"The markers must be in one file, and {str(path)!r} is a folder.")
    with path.open("rb") as file:
        is_parquet = file.read(4) == b"PAR1"
    if is_parquet:
        return _from_parquet(path.absolute(), subject)
    if path.suffix not in COMPANIONS:
        raise InputError(
            f"{str(path)!r} is not a Parquet, .bed or .pgen file. Convert it with plink2 "
            "--make-pgen, or read it into a table."
        )
    return _from_plink(path.absolute())


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, FileNotFoundError):
        raise
    except (RuntimeError, ValueError, OSError) as error:
        raise InputError(f"{str(path)!r} cannot be read: {str(error).strip()}") from None


class _FileReader(Reader):
    """Each thread of each process opens the file for itself, once."""

    is_file = True

    def __init__(self, path: Path) -> None:
        self._path, self._stamp, self._local = path, stamp_of(path), threading.local()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_local"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _local=threading.local())

    def read(self, start: int, stop: int, rows: Indices) -> NDArray[Any]:
        if stamp_of(self._path) != self._stamp:
            raise InputError(f"{str(self._path)!r} has changed since the scan began. Scan again.")
        with _reading(self._path):
            if getattr(self._local, "process", None) != os.getpid():
                self._local.file, self._local.process = self._open(), os.getpid()
            return self._read(self._local.file, start, stop, rows)

    @abstractmethod
    def _open(self) -> Any: ...

    @abstractmethod
    def _read(self, file: Any, start: int, stop: int, rows: Indices) -> NDArray[Any]: ...


def stamp_of(path: Path) -> tuple[int, int]:
    """A file's size, and the second in which it was last written."""
    status = path.stat()
    return status.st_size, int(status.st_mtime)


def _from_parquet(path: Path, subject: Hashable) -> Markers:
    with needs_extra("Markers in Parquet", "files"):
        import pyarrow.parquet as pq
        from pyarrow import types
    with _reading(path), pq.ParquetFile(path) as file:
        schema = file.schema_arrow
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        stored = [name for name in index if isinstance(name, str)]
        id_columns = [str(subject)] if str(subject) in schema.names else stored
        if not id_columns and not (index and index[0]["name"] is not None):
            raise no_id_column(subject)
        if id_columns:
            parts = [column.to_pandas() for column in file.read(id_columns).columns]
            ids = pd.MultiIndex.from_arrays(parts) if parts[1:] else pd.Index(parts[0], name="ids")
        else:  # pandas stores evenly spaced ids as their range
            ids = pd.Index(np.arange(index[0]["start"], index[0]["stop"], index[0]["step"]))
    fields = [field for field in schema if field.name not in {*stored, *id_columns}]
    kinds = types.is_integer, types.is_floating, types.is_boolean, types.is_decimal, types.is_null
    for field in fields:
        if not any(is_kind(field.type) for is_kind in kinds):
            raise InputError(f"The marker {field.name!r} must hold numbers, not {field.type}.")
    names = [field.name for field in fields]
    if len(set(names)) < len(names):
        raise InputError(f"{str(path)!r} has several columns of one name. Rename all but one.")
    return Markers(_ParquetReader(path, names), ids, named(names), (path,))


class _ParquetReader(_FileReader):
    def __init__(self, path: Path, names: list[str]) -> None:
        super().__init__(path)
        self._names = names

    def _open(self) -> Any:
        import pyarrow.parquet as pq

        return pq.ParquetFile(self._path)

    def _read(self, file: Any, start: int, stop: int, rows: Indices) -> NDArray[Any]:
        table = file.read(self._names[start:stop], use_threads=False)
        columns = []
        for column in map(table.column, self._names[start:stop]):
            values = column.to_numpy()
            if values.dtype == object:
                values = column.cast("float64").to_numpy()
            columns.append(values if len(rows) == len(values) else values[rows])
        return np.array(columns)


def _from_plink(path: Path) -> Markers:
    with needs_extra("PLINK files", "genetics"):
        import pgenlib
    variants, samples = (path.with_suffix(suffix) for suffix in COMPANIONS[path.suffix])
    if not variants.exists() and (packed := Path(f"{variants}.zst")).exists():
        variants = packed
    for companion in (variants, samples):
        if not companion.is_file():
            raise InputError(f"{path.name!r} needs {str(companion)!r}, which is not there.")
    with _reading(samples):
        families, ids = _samples(samples)
    with _reading(variants), pgenlib.PvarReader(os.fsencode(variants)) as file:
        about = _variants(file)
        offsets = file.get_allele_idx_offsets() if file.get_max_allele_ct() > 2 else None
    reader = _PlinkReader(path, len(ids), len(about), offsets)
    if len(about):
        reader.read(0, 1, np.arange(len(ids)))  # a file of the wrong size shows here
    return Markers(reader, ids, about, (path, variants, samples), families)


def _samples(path: Path) -> tuple[pd.Index | None, pd.Index]:
    """The family ids, if there are any, and the individual ids."""
    names, rows = ["FID", "IID"], []
    for line in path.read_text("utf-8").splitlines():
        if line.startswith(("#FID", "#IID")):
            names = line[1:].split()
        elif line.strip() and not line.startswith("#"):
            rows.append(line.split(maxsplit=2))
    position = names.index("IID")
    if not rows or min(map(len, rows)) <= position:
        raise ValueError("it lacks the ids of some subjects.")
    ids = pd.Index([row[position] for row in rows], name="IID")
    return pd.Index([row[0] for row in rows]) if position else None, ids


def _variants(file: Any) -> pd.DataFrame:
    """`allele` is the one that is counted: the first in a .bim file, and ALT in a .pvar."""
    numbers = range(file.get_variant_ct())
    return pd.DataFrame(
        {
            "marker": [file.get_variant_id(i).decode() for i in numbers],
            "chromosome": _labels([file.get_variant_chrom(i) for i in numbers]),
            "position": np.array([file.get_variant_pos(i) for i in numbers], np.int64),
            "allele": _labels([file.get_allele_code(i, 1) for i in numbers]),
            "other_allele": _labels([file.get_allele_code(i, 0) for i in numbers]),
        }
    )


def _labels(values: list[bytes]) -> Any:
    """In the order in which they first appear."""
    codes, distinct = pd.factorize(np.array(values, object))
    return pd.Categorical.from_codes(codes, pd.Index([label.decode() for label in distinct]))


class _PlinkReader(_FileReader):
    code = -9

    def __init__(self, path: Path, n_samples: int, n_variants: int, offsets: Any) -> None:
        super().__init__(path)
        self._sizes, self._offsets = (n_samples, n_variants), offsets

    def _open(self) -> Any:
        import pgenlib

        self._local.rows = None
        path = os.fsencode(self._path)
        return pgenlib.PgenReader(path, *self._sizes, allele_idx_offsets=self._offsets)

    def _read(self, file: Any, start: int, stop: int, rows: Indices) -> NDArray[Any]:
        if rows is not self._local.rows:
            file.change_sample_subset(rows.astype(np.uint32))
            self._local.rows = rows
        has_dosages = self._path.suffix == ".pgen"
        values = np.empty((stop - start, len(rows)), np.float32 if has_dosages else np.int8)
        (file.read_dosages_range if has_dosages else file.read_range)(start, stop, values)
        return values
