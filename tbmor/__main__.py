"""``python -m tbmor``, also installed as ``tbmor``."""

import os
import sys

from tbmor.cli import signals

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def main() -> None:
    signals.listen()
    # One BLAS thread a rank, unless the user has chosen. BLAS reads this when NumPy loads it.
    if not any(name in os.environ for name in _THREAD_VARIABLES):
        os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    from tbmor.cli.main import main as run

    sys.exit(run(sys.argv[1:]))


if __name__ == "__main__":
    main()
