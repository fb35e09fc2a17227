"""A file or a DataFrame, however it was saved, as named columns of numbers."""

from jaxprice.tables.names import fold, match_names
from jaxprice.tables.options import ReadOptions
from jaxprice.tables.table import Source, Table, read_table
from jaxprice.tables.values import ValueTable, read_values

__all__ = [
    "ReadOptions",
    "Source",
    "Table",
    "ValueTable",
    "fold",
    "match_names",
    "read_table",
    "read_values",
]
