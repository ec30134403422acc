#!/usr/bin/env python3
"""Time the simulation of a small model against a bare NumPy loop, and of a large one against
two factorisations a step. The first ratio is the median of five, taken in turns.
"""

import statistics
import time
from collections.abc import Callable
from typing import Any

from launch import Row, in_project_environment, table


def compared(name: str, ours: Callable[[], Any], theirs: Callable[[], Any], count: int) -> Row:
    def timed(run: Callable[[], Any]) -> tuple[float, Any]:
        start = time.perf_counter()
        result = run()
        return time.perf_counter() - start, result

    rounds = [(timed(ours), timed(theirs)) for _ in range(count)]
    (seconds, y), (other, exact) = rounds[-1]
    return {
        "model": name,
        "tbmor": f"{seconds:.2f} s",
        "plain loop": f"{other:.2f} s",
        "ratio": f"{statistics.median(a[0] / b[0] for a, b in rounds):.2f}",
        "gap": f"{abs(y - exact).max() / abs(exact).max():.0e}",
    }


def case(name: str, system: Any, solve: Callable[[Any, Any], Any], steps: int, count: int) -> Row:
    import numpy as np

    import tbmor

    gamma, h, rates = 1 - 0.5**0.5, 0.005, 5.0 * np.arange(1, system.m + 1)
    E, A, B, C = (X.real for X in (system.K(0, 1), -system.K(0), system.B(0), system.C(0)))
    N, sigma = [N_j(0).real for N_j in system.N], 1 / (gamma * h)
    K, stack = sigma * E - A, np.array(N)

    def u(t: float) -> Any:
        return 50 + 40 * np.sin(rates * t)

    def stage(t: float, known: Any) -> Any:
        now = u(t)
        bilinear = (
            (now @ stack.reshape(len(N), -1)).reshape(K.shape) if stack.ndim > 1 else now @ stack
        )
        return solve(K - bilinear, sigma * (E @ known) + B @ now)

    def loop() -> Any:
        x, y = np.zeros(system.n), []
        for i in range(steps):
            x = stage((i + 1) * h, x + (1 / gamma - 1) * (stage((i + gamma) * h, x) - x))
            y.append(C @ x)
        return np.array(y)

    return compared(
        name, lambda: tbmor.simulate(system, u, end=steps * h, step=h).y[1:], loop, count
    )


def scenarios(system: Any, count: int = 100, steps: int = 200) -> Row:
    """In one call, against a call for each."""
    import numpy as np

    import tbmor

    times = 0.005 * np.arange(steps + 1)
    u = np.random.default_rng(0).uniform(10, 90, (count, len(times), system.m))

    def respond(inputs: Any) -> Any:
        return tbmor.simulate(system, inputs, times=times, step=0.005).y

    name = f"the same, {count} scenarios"
    return compared(name, lambda: respond(u), lambda: np.array(list(map(respond, u))), 3)


def main() -> None:
    in_project_environment()
    import numpy as np
    from scipy.sparse.linalg import splu

    import tbmor

    small = tbmor.reduce(tbmor.example("heated-rod", 200), order=36)
    small = small.replace(K=small.K.terms[:2], N=[[t.times(-1.0) for t in N_j] for N_j in small.N])
    large = tbmor.example("cooled-plate", 40_000).in_memory()
    rows = [
        case("order 36, five inputs", small, np.linalg.solve, 5000, 5),
        scenarios(small),
        case(
            "plate, n = 40,000",
            large,
            lambda K, b: splu(K.tocsc(), "MMD_AT_PLUS_A").solve(b),
            200,
            1,
        ),
    ]
    table("Varying inputs", rows)


if __name__ == "__main__":
    main()
