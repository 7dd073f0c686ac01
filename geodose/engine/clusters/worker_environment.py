"""The environment variables of every worker that geodose starts."""

WORKER_ENVIRONMENT = {
    # One worker has one core, so the numerical libraries in it get one thread.
    "OMP_NUM_THREADS": "1",  # XGBoost and scikit-learn
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
    "NUMBA_NUM_THREADS": "1",
    # Dask's profiler walks the stack of a running task from another thread. Python 3.11 can crash
    # if it collects garbage during that walk.
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    # Each tick takes the interpreter from the task, and by default there are fifty a second.
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "500ms",
}
