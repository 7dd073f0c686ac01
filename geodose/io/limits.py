"""How large an input may be."""

from geodose.errors import InputError

MAX_UNITS = 5_000_000
MAX_VALUES = 200_000_000  # rows x columns: 1.6 GB as float64
MAX_TEXT_BYTES = 2_000_000_000
MAX_FEATURES = 500  # after one-hot encoding
MAX_LEVELS = 100
MAX_SITES = 1_000


def check_size(name: str, rows: int, columns: int) -> None:
    if rows > MAX_UNITS:
        raise InputError(
            f"{name} has at least {rows:,} rows or pixels, and the limit is {MAX_UNITS:,}. "
            "Crop it, make its cells coarser, or split it by site."
        )
    if rows * columns > MAX_VALUES:
        raise InputError(
            f"{name} has {rows:,} rows of {columns:,} columns, and the limit is "
            f"{MAX_VALUES:,} values. Keep only the columns that you need."
        )
