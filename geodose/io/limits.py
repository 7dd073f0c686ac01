"""How large an input may be."""

from geodose.errors import InputError

LARGE = 500_000  # cells, above which a source is read by tiles if its format allows
MAX_COLUMNS = 10_000

# Limits on whatever is read whole:
MAX_UNITS = 5_000_000
MAX_SETS = 10_000_000  # rows x doses
MAX_VALUES = 200_000_000  # rows x columns: 1.6 GB as float64
MAX_TEXT_BYTES = 2_000_000_000
MAX_UNPACKED_BYTES = 2_000_000_000

# Past these sizes, content may be at most MAX_EXPANSION times as large as it was when compressed.
SMALL_UNPACKED_BYTES = 250_000_000
SMALL_WORKBOOK_BYTES = 20_000_000  # less, since XML is parsed and not just copied to disk
MAX_EXPANSION = 100
MAX_ARCHIVED_FILES = 100_000

MAX_FEATURES = 500  # after one-hot encoding
MAX_LEVELS = 100  # labels of one feature
MAX_SITES = 1_000


def check_columns(name: str, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(
            f"{name} has at least {columns:,} columns, and the limit is {MAX_COLUMNS:,}. "
            "Keep only the columns that you need, with one row for each place."
        )


def check_size(name: str, rows: int, columns: int) -> None:
    """Raise if a table of this size is too large to be read whole."""
    check_columns(name, columns)
    if rows > MAX_UNITS:
        raise InputError(
            f"{name} has at least {rows:,} rows or pixels, and the limit is {MAX_UNITS:,} for data "
            "that are read whole. Give a Parquet, GeoTIFF, NetCDF or Zarr file, which is read in "
            "tiles at any size."
        )
    if rows * columns > MAX_VALUES:
        raise InputError(
            f"{name} has {rows:,} rows of {columns:,} columns, and the limit is "
            f"{MAX_VALUES:,} values. Keep only the columns that you need."
        )
