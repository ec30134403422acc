"""The poles of a large model nearest a target, by SLEPc: EPS, PEP or NEP by structure."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from tbmor.engines.memory import format_bytes
from tbmor.engines.petsc.matrix import AijMatrix
from tbmor.engines.petsc.mumps import besides_factors, memory_limit, mumps_settings
from tbmor.engines.petsc.runtime import FIX
from tbmor.engines.planning import guess_factor_bytes
from tbmor.engines.workspace import Workspace
from tbmor.errors import TbmorError
from tbmor.systems.coefficients import Monomial
from tbmor.systems.matrices import Array, Sparse

try:
    from slepc4py import SLEPc
except ImportError as error:
    raise TbmorError(f"slepc4py cannot be loaded ({error}); {FIX}") from None

_TOLERANCE = 1e-10
_DENSEST = 30  # entries in a row, for a guess at the factors that errs on the large side
_SPARE_VECTORS = 15  # SLEPc's basis has at least so many more than the poles that are asked for
_RELAXATION = 200  # per cent of extra workspace


def nearest_poles(space: Workspace, count: int, target: float, out_of_core: str | None) -> Array:
    """Up to ``count`` converged solutions of det K(s) = 0, nearest first. Collective."""
    system, comm = space.system, space.team.comm
    if system.structure == "general":
        raise TbmorError("poles are computed for first-order, second-order and delay models only")
    unit, monomials = _in_own_time(space)
    target /= unit
    diagonal = sp.eye(len(space.rows), system.n, space.rows.start, format="csr")
    owned: list[Any] = []

    def matrix(block: Sparse) -> Any:
        owned.append(AijMatrix(space.team, block.tocsr().sorted_indices(), len(space.rows)))
        return owned[-1].mat

    def of_power(power: int) -> Sparse:
        pairs = zip(monomials, system.K, strict=True)
        return sum(
            (_scalar(c.scale) * space.block(t) for c, t in pairs if c.power == power), 0 * diagonal
        )

    count = max(1, min(count, system.n - 2))
    functions = []
    if system.structure == "time-delay":
        solver = SLEPc.NEP().create(comm)
        functions = [_function(c, comm) for c in monomials]
        matrices = [matrix(space.block(t)) for t in system.K]
        solver.setSplitOperator(matrices, functions, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        ksp = _rational_search(solver, target, max(c.delay for c in monomials))
    else:
        if system.structure == "first-order":
            solver = SLEPc.EPS().create(comm)
            solver.setOperators(matrix(-of_power(0)), matrix(of_power(1)))
            solver.setProblemType(SLEPc.EPS.ProblemType.GNHEP)
        else:
            solver = SLEPc.PEP().create(comm)
            solver.setOperators([matrix(of_power(power)) for power in range(3)])
            solver.setProblemType(SLEPc.PEP.ProblemType.GENERAL)
        solver.getST().setType(SLEPc.ST.Type.SINVERT)
        ksp = solver.getST().getKSP()
    # Zeros on the diagonal delay pivots, for which MUMPS's own estimate leaves too little room.
    options, prefix = PETSc.Options(), ksp.getOptionsPrefix() or ""
    settings = {"icntl_14": _RELAXATION} | mumps_settings(out_of_core) | {"icntl_35": 0}
    if limit := _limit(space, max(each.nonzeros for each in owned), count):
        settings = {"icntl_23": limit} | settings
    for name, value in settings.items():
        options.setValue(f"{prefix}mat_mumps_{name}", value)
    ksp.setType("preonly")
    ksp.getPC().setType("cholesky" if space.symmetric else "lu")
    ksp.getPC().setFactorSolverType("mumps")
    ksp.setFromOptions()
    solver.setTarget(target)
    solver.setWhichEigenpairs(type(solver).Which.TARGET_MAGNITUDE)
    solver.setDimensions(count)
    solver.setTolerances(_TOLERANCE, 50)
    try:
        solver.solve()
        poles = np.array([solver.getEigenpair(i) for i in range(solver.getConverged())], complex)
    except (PETSc.Error, SystemError) as error:
        cause: Any = error.__cause__ or error  # slepc4py 3.25 wraps PETSc's error in a SystemError
        if not isinstance(cause, PETSc.Error):
            raise
        message = f"SLEPc's search for poles failed with error {cause.ierr}"
        if limit:
            message += (
                f"; if its factors need more than the {format_bytes(1e6 * limit)} that a rank "
                "has free, use more nodes or --out-of-core"
            )
        raise TbmorError(message) from None
    finally:
        for petsc_object in (ksp, solver, *functions):
            petsc_object.destroy()
        for name in settings:
            options.delValue(f"{prefix}mat_mumps_{name}")
        for each in owned:
            each.close()
    return unit * poles[np.argsort(np.abs(poles - target))][:count]


def _limit(space: Workspace, nonzeros: int, count: int) -> int:
    """MUMPS's limit, leaving room for the shifted matrix and the basis that SLEPc will make."""
    n, height = space.system.n, len(space.rows)
    scalars = 2 * nonzeros + (count + max(count, _SPARE_VECTORS)) * height
    promised = np.dtype(PETSc.ScalarType).itemsize * scalars
    ceiling = space.ceiling - promised - besides_factors(nonzeros, height, space.symmetric)
    guess = guess_factor_bytes(n, _DENSEST * n, False)
    return memory_limit(space.team, guess, space.budget, ceiling)


def _in_own_time(space: Workspace) -> tuple[float, list[Monomial]]:
    """A unit of s in which K's lowest and highest powers have norm one, or the longest delay is
    one; and K's coefficients in that unit. SLEPc's linearisations are accurate only then.
    """
    terms = [(t.monomial(), space.operator(t).norm) for t in space.system.K]
    degree = int(max(c.power for c, _ in terms))
    low, high = (sum(abs(c.scale) * x for c, x in terms if c.power == k) for k in (0, degree))
    unit = (low / high) ** (1 / degree) if low and high else 1.0
    unit = 1 / delay if (delay := max(c.delay for c, _ in terms)) else unit
    size = max(low, high * unit**degree)
    return unit, [
        Monomial(c.scale * unit**c.power / size, c.power, c.delay * unit) for c, _ in terms
    ]


def _scalar(scale: complex) -> complex:
    return scale if scale.imag else scale.real


def _rational_search(solver: Any, target: float, delay: float) -> Any:
    """Set up NLEIGS on a square around the target where exp(−delay·s) stays moderate."""
    solver.setType(SLEPc.NEP.Type.NLEIGS)
    reach = 6 / delay
    region = solver.getRG()
    region.setType(SLEPc.RG.Type.INTERVAL)
    region.setIntervalEndpoints(target - reach, target + reach, -reach, reach)
    return solver.getNLEIGSKSPs()[0]


def _function(c: Monomial, comm: Any) -> Any:
    """A retarded system's coefficient: an exponential, or a polynomial without a delay."""
    function = SLEPc.FN().create(comm)
    if c.delay:
        function.setType(SLEPc.FN.Type.EXP)
        function.setScale(-c.delay, c.scale)
    else:
        function.setType(SLEPc.FN.Type.RATIONAL)
        function.setRationalNumerator([c.scale] + [0] * int(c.power))
    return function
