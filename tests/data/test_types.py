"""Every type of Arrow and pandas is read as what it is, or refused by its column's name."""

import datetime
import uuid
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from pyarrow import parquet

from dtrain import InputError
from dtrain.data.columns.reading import read_in_memory, read_source
from dtrain.data.formats.options import ReadOptions

# Each column has the rows a, b, a and a missing value.
WHOLE = [1, 2, 1, None]
FRACTIONS = [1.125, 2.5, 1.125, None]
DECIMALS = [Decimal("1.125"), Decimal("2.5"), Decimal("1.125"), None]
TRUTHS = [False, True, False, None]
WORDS = ["é", "b", "é", None]
BYTES = [word and word.encode() for word in WORDS]
IDS = [uuid.UUID(int=1), uuid.UUID(int=2), uuid.UUID(int=1), None]
LISTS = [[1], [2], [1], None]
DAYS = [datetime.date(2024, 3, 1), datetime.date(2024, 3, 2), datetime.date(2024, 3, 1), None]
INTERVALS = pd.cut([1, 40, 2, np.nan], [0, 30, 50])
PERIODS = pd.PeriodIndex(["2024Q1", "2024Q2", "2024Q1", None], freq="Q")

DATES = "dates or times"
NESTED = "lists or records"
INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]

# What a column gives: its two numbers, its two levels, or what the refusal says that it holds.
ARROW = [
    *((pa.array(WHOLE, kind), (1, 2)) for kind in INTEGERS),
    *((pa.array(FRACTIONS).cast(f"float{bits}"), (1.125, 2.5)) for bits in (16, 32, 64)),
    *((pa.array(DECIMALS, getattr(pa, f"decimal{bits}")(5, 3)), (1.125, 2.5)) for bits in (32, 64, 128, 256)),
    (pa.array(TRUTHS), (0, 1)),
    (pa.ExtensionArray.from_storage(pa.bool8(), pa.array([0, 1, 0, None], "int8")), (0, 1)),
    (pa.nulls(4), (np.nan, np.nan)),
    *((pa.array(WORDS, kind), ("é", "b")) for kind in (pa.string(), pa.large_string(), pa.string_view())),
    *((pa.array(BYTES, kind), ("é", "b")) for kind in (pa.binary(), pa.large_binary(), pa.binary_view())),
    (pa.array([b"ab", b"cd", b"ab", None], pa.binary(2)), ("ab", "cd")),
    (pa.array(["1,125", "2,5", "1,125", None]), (1.125, 2.5)),
    (pa.array([b"1,125", b"2,5", b"1,125", None]), (1.125, 2.5)),
    (pa.array(WORDS, pa.json_()), ("é", "b")),
    (pa.array([each and each.bytes for each in IDS], pa.uuid()), (str(IDS[0]), str(IDS[1]))),
    (pa.array(WORDS).dictionary_encode(), ("é", "b")),
    (pa.array(BYTES).dictionary_encode(), ("é", "b")),
    (pa.array(WHOLE).dictionary_encode(), ("1", "2")),
    (pa.array(FRACTIONS).dictionary_encode(), ("1.125", "2.5")),
    (pa.array(DAYS).dictionary_encode(), ("2024-03-01", "2024-03-02")),
    (pa.chunked_array([pa.array(part).dictionary_encode() for part in (WORDS[:1], WORDS[1:])]), ("é", "b")),
    (pa.chunked_array([FRACTIONS[:1], FRACTIONS[1:]]), (1.125, 2.5)),
    (pc.run_end_encode(pa.array(FRACTIONS)), (1.125, 2.5)),
    (pc.run_end_encode(pa.array(WORDS)), ("é", "b")),
    *((pa.array(DAYS, kind), DATES) for kind in (pa.date32(), pa.date64())),
    *((pa.array(WHOLE, kind), DATES) for kind in (pa.time32("s"), pa.time64("us"), pa.duration("s"))),
    *((pa.array(WHOLE, kind), DATES) for kind in (pa.timestamp("ns"), pa.timestamp("s", "Europe/Oslo"))),
    (pa.array([(1, 0, 0), (2, 0, 0), (1, 0, 0), None], pa.month_day_nano_interval()), DATES),
    *((pa.array(LISTS, kind(pa.int8())), NESTED) for kind in (pa.list_, pa.large_list)),
    *((pa.array(LISTS, kind(pa.int8())), NESTED) for kind in (pa.list_view, pa.large_list_view)),
    (pa.array(LISTS, pa.list_(pa.int8(), 1)), NESTED),
    (pa.array([each and {"a": each} for each in WHOLE]), NESTED),
    (pa.array([each and [("a", each)] for each in WHOLE], pa.map_(pa.string(), pa.int8())), NESTED),
    (pa.UnionArray.from_sparse(pa.array([0, 1, 0, 0], "int8"), [pa.array(WHOLE), pa.array(WORDS)]), NESTED),
    (
        pa.UnionArray.from_dense(pa.array([0] * 4, "int8"), pa.array(range(4), "int32"), [pa.array(WHOLE)]),
        NESTED,
    ),
    (pa.array(LISTS, pa.fixed_shape_tensor(pa.int8(), [1])), "values of the type arrow.fixed_shape_tensor"),
    (pa.array(WHOLE, pa.opaque(pa.int8(), "money", "a bank")), "values of the type arrow.opaque"),
]
PANDAS = [
    *((pd.array(WHOLE, kind.replace("int", "Int").replace("u", "U")), (1, 2)) for kind in INTEGERS),
    *((pd.array(FRACTIONS, kind), (1.125, 2.5)) for kind in ("Float32", "Float64", "float64[pyarrow]", object)),
    *((np.array(FRACTIONS, kind), (1.125, 2.5)) for kind in (np.float16, np.float32, np.float64, np.longdouble)),
    (np.array(FRACTIONS, ">f8"), (1.125, 2.5)),
    (pd.arrays.SparseArray(np.array(FRACTIONS, float)), (1.125, 2.5)),
    (pd.array(DECIMALS, object), (1.125, 2.5)),
    (pd.array([Fraction(9, 8), 2.5, "1,125", pd.NA], object), (1.125, 2.5)),
    (pd.array([2**70, 2, 2**70, None], object), (2.0**70, 2)),
    *((pd.array(TRUTHS, kind), (0, 1)) for kind in ("boolean", object)),
    *((pd.array(WORDS, kind), ("é", "b")) for kind in ("str", "string[python]", "string[pyarrow]", object)),
    (pd.array(BYTES, object), ("é", "b")),
    (pd.array(["é", b"b", "é".encode(), np.nan], object), ("é", "b")),
    (pd.array(IDS, object), (str(IDS[0]), str(IDS[1]))),
    (pd.Categorical(WORDS, ["unused", "é", "b"]), ("é", "b")),
    (pd.Categorical(WHOLE), ("1", "2")),
    (pd.Categorical(FRACTIONS), ("1.125", "2.5")),
    (pd.Categorical(TRUTHS), ("False", "True")),
    (pd.Categorical([1.125, "b", 1.125, None]), ("1.125", "b")),
    (pd.Categorical(PERIODS), ("2024Q1", "2024Q2")),
    (INTERVALS, ("(0, 30]", "(30, 50]")),
    (pd.arrays.IntervalArray.from_tuples([(0, 1), (1, 2), (0, 1), None], "left"), ("[0.0, 1.0)", "[1.0, 2.0)")),
    (PERIODS, DATES),
    (pd.to_datetime(DAYS), DATES),
    (pd.to_datetime(DAYS, utc=True), DATES),
    (pd.to_timedelta(WHOLE, "D"), DATES),
    (pd.array(DAYS, object), DATES),
    (pd.Series(LISTS), NESTED),
    (pd.Series([[1], {"a": 2}, [1], None]), NESTED),
    (np.array([1j, 2j, 1j, np.nan]), "complex numbers"),
]
POLARS = [
    (pl.Series(WORDS), ("é", "b")),
    (pl.Series(WORDS, dtype=pl.Categorical), ("é", "b")),
    (pl.Series(["1", "2", "1", None], dtype=pl.Enum(["2", "1"])), ("1", "2")),
    (pl.Series(DECIMALS), (1.125, 2.5)),
    (pl.Series(DAYS), DATES),
    (pl.Series(WHOLE, dtype=pl.Int128), (1, 2)),
    (pl.Series(FRACTIONS, dtype=pl.Object), (1.125, 2.5)),
]
CASES = [
    *(pytest.param(pa.table, *case, id=f"arrow {case[0].type}") for case in ARROW),
    *(pytest.param(pd.DataFrame, *case, id=f"pandas {case[0].dtype}") for case in PANDAS),
    *(pytest.param(pl.DataFrame, *case, id=f"polars {case[0].dtype}") for case in POLARS),
]


def readers(frame):
    """In memory, and from Parquet if the type can be stored there."""
    found = [lambda **options: read_in_memory(frame, ReadOptions(labelled=False, decimal=",", **options))]
    if isinstance(frame, pl.DataFrame) and pl.Object in frame.dtypes:  # Arrow would store their addresses
        return found
    with suppress(pa.ArrowException, TypeError, OverflowError):
        parquet.write_table(pa.table(frame), "t.parquet")
        parquet.read_table("t.parquet")
        found.append(lambda **options: read_source("t.parquet", ReadOptions(labelled=False, decimal=",", **options)))
    return found


def cells(table):
    levels = table.levels.get(0)
    return [levels[int(value)] if levels and value == value else value for value in table.features[:, 0]]


@pytest.mark.parametrize(("container", "column", "expected"), CASES)
def test_each_type_is_read_or_refused(container, column, expected):
    for read in readers(container({"it": column, "x": [1.0, 2.0, 3.0, 4.0]})):
        assert read(drop=["it"]).features.tolist() == [[1], [2], [3], [4]]
        if isinstance(expected, tuple):
            np.testing.assert_equal(cells(read()), [*expected, expected[0], np.nan])
            continue
        with pytest.raises(InputError, match=f"column 'it' holds {expected}: .*--drop"):
            read()
        first, second, third, last = cells(read(categorical=["it"]))
        assert first == third != second and np.isnan(last)


def test_the_table_has_every_type_of_arrow():
    known = {value for name, value in vars(pa.lib).items() if name.startswith("Type_")}
    known -= {pa.lib.Type_INTERVAL_MONTHS, pa.lib.Type_INTERVAL_DAY_TIME}  # pyarrow cannot make these
    assert {column.type.id for column, _ in ARROW} >= known


def test_long_integers_stay_apart_as_levels():
    codes = [2**60, 2**60 + 1, 2**60]
    for column in pd.Categorical(codes), pd.Categorical([*codes[:2], "none"]):
        table = read_in_memory(pd.DataFrame({"it": column}), ReadOptions(labelled=False))
        assert cells(table)[:2] == [str(code) for code in codes[:2]]
