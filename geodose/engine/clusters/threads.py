"""One worker has one core, so the numerical libraries in it get one thread."""

ONE_THREAD = dict.fromkeys(
    [
        "OMP_NUM_THREADS",  # XGBoost and scikit-learn
        "OPENBLAS_NUM_THREADS",
        "MKL_NUM_THREADS",
        "VECLIB_MAXIMUM_THREADS",
        "NUMBA_NUM_THREADS",
    ],
    "1",
)
