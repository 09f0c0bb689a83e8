"""What pandas notes in an Arrow schema or a Parquet file about the DataFrame that it came from."""

import json
from collections.abc import Collection
from typing import Any

import pyarrow as pa

from dtrain.data.formats.options import ReadOptions
from dtrain.data.formats.raw import RawColumn
from dtrain.data.formats.types import describe
from dtrain.data.text.words import tidy


class PandasMetadata:
    """It says nothing of a table that pandas did not write."""

    def __init__(self, schema: pa.Schema) -> None:
        try:
            notes = json.loads((schema.metadata or {})[b"pandas"])
            self._index: list[Any] = list(notes.get("index_columns", []))
            categories = [each for each in notes["columns"] if each["pandas_type"] == "categorical"]
            self.categories = {each.get("field_name", each["name"]) for each in categories}
        except (AttributeError, KeyError, TypeError, ValueError):
            self._index = []
            self.categories = set()

    def describe(self, field: pa.Field) -> RawColumn:
        column = describe(field)
        return column._replace(name=tidy(field.name), is_index=field.name in self._index)

    def counting_index(self, rows: int, options: ReadOptions) -> tuple[str, range] | None:
        """An index that counts in even steps is stored as its ends. This gives one that has a name and is needed."""
        for index in self._index:
            name = index.get("name") if isinstance(index, dict) else None
            if name is not None and (options.matches_rows_of_sites or is_asked_for(name, options.asked_for)):
                values = range(index["start"], index["stop"], index["step"])
                return (tidy(str(name)), values) if len(values) == rows else None
        return None


def is_asked_for(name: object, asked_for: Collection[str]) -> bool:
    return name is not None and tidy(str(name)).casefold() in {tidy(each).casefold() for each in asked_for}
