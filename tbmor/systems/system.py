"""The structured bilinear system."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from itertools import compress
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from tbmor import limits
from tbmor.errors import InputError
from tbmor.hints import MatrixLike, Names
from tbmor.systems.coefficients import Monomial, Relaxing
from tbmor.systems.formulas import Formula
from tbmor.systems.functions import MatrixFunction, Term, term
from tbmor.systems.laws import NO_LAWS, Laws
from tbmor.systems.matrices import Array, Matrix, as_matrix, as_vector, dense, entries, size, whole
from tbmor.systems.ports import Port, Validity, as_ports, refuse_repeats, unused_name
from tbmor.systems.ranges import Parameter
from tbmor.systems.results import NO_RESULTS, Results, gradients, worked_out

Terms: TypeAlias = MatrixLike | Term | Sequence[Term] | MatrixFunction
"""A matrix function of s: a list of terms from :func:`term`, one term, or one constant matrix."""


class BilinearSystem:
    """A full or a reduced model with n states, m inputs and p outputs.

    It consists of matrix functions of the Laplace variable s. Its first two transfer functions are

        G_1(s) = C(s) K(s)⁻¹ B(s) + D
        G_2(s_1, s_2) = C(s_2) K(s_2)⁻¹ [N_1(s_1), …, N_m(s_1)] (I ⊗ K(s_1)⁻¹ B(s_1))

    :func:`first_order`, :func:`second_order` and :func:`time_delay` build the usual structures.

    Args:
        K: The n × n function K(s), which is sE − A for a first-order model.
        B: The n × m function B(s).
        C: The p × n function C(s).
        N: For each input the n × n function N_j(s), or None where that input is linear. Leave it
            out for a linear model.
        D: The p × m feedthrough.
        example: The built-in model that this is or stems from, which has a band and an input.
        x0: The initial state, which is also the history before t = 0.
        v0: The initial velocity.
        parameters: The last inputs, which stay constant. :func:`with_parameter` adds one.
        inputs: The names of the other inputs, including those that laws compute or feed back.
        outputs: The names of the outputs.
        validity: What a reduced model was made for. :func:`reduce` sets it.
        laws: The formulas of computed inputs. :func:`with_laws` adds them.
        results: The outputs that formulas compute. :func:`with_results` adds them.

    Attributes:
        n: The number of states.
        m: The number of columns of B. It counts parameters, and inputs that laws compute.
        p: The number of rows of C. It does not count results.
        K: Like ``B``, ``C`` and ``N[j]``, it can be called, as in ``rom.K(2j)``, and iterating over
            it gives its terms.
        input_ports: The inputs that the user gives, and then the parameters. Each has a ``name``
            and a ``unit``.
        delivered_ports: The same of the outputs and results that a simulation gives.
        structure: ``"first-order"``, ``"second-order"``, ``"time-delay"`` or ``"general"``.
        linear: Whether the model has no N_j.
        real: Whether its matrices and coefficients are real.
        validity: For a reduced model, its ``band``, ``input_range``, ``tolerance``,
            ``absolute_tolerance`` and estimated ``error``.

    Example:
        >>> K = [tbmor.term([[1.0]], power=1), tbmor.term([[2.0]])]  # s + 2
        >>> N = [tbmor.term([[1.0]], delay=0.1)]
        >>> system = tbmor.BilinearSystem(K, B=[[1.0]], C=[[1.0]], N=N)
        >>> system.structure, system.linear
        ('first-order', False)
        >>> system.replace(x0=[3.0]).x0  # a copy with some of the arguments changed
        array([3.])
    """

    def __init__(
        self,
        K: Terms,
        B: Terms,
        C: Terms,
        N: Sequence[Terms | None] | None = None,
        D: MatrixLike | None = None,
        *,
        example: str | None = None,
        x0: ArrayLike | None = None,
        v0: ArrayLike | None = None,
        parameters: Sequence[Parameter] = (),
        inputs: Names = (),
        outputs: Names = (),
        validity: Validity | None = None,
        laws: Mapping[str, Any] = NO_LAWS,
        results: Results = NO_RESULTS,
    ) -> None:
        self.K, self.B, self.C = as_function(K, "K"), as_function(B, "B"), as_function(C, "C")
        for label, function in (("K", self.K), ("B", self.B), ("C", self.C)):
            if not function:
                raise InputError(f"the model has no term in {label}(s)")
        self.n = int(self.K.terms[0].matrix.shape[0])
        self.m = int(self.B.terms[0].matrix.shape[1])
        self.p = int(self.C.terms[0].matrix.shape[0])
        limits.check_count("the number of states", self.n, 1, limits.STATES)
        limits.check_count("the number of inputs", self.m, 1, limits.PORTS)
        limits.check_count("the number of outputs", self.p, 1, limits.PORTS)
        N = per_input(N, "N") or [None] * self.m
        self.N = tuple(as_function(N_j, f"N{j}") for j, N_j in enumerate(N, 1))
        self.D: Array | None = None if D is None else dense(as_matrix(D, "D"))
        self.example = example
        self.x0, self.v0 = as_vector(x0, "x0", self.n), as_vector(v0, "v0", self.n)
        self.parameters = tuple(parameters)
        self._check_shapes()
        self._check_initial_state()
        self._named = as_ports(inputs, self.m - len(self.parameters), "inputs")
        self.outputs, self.validity = as_ports(outputs, self.p, "outputs"), validity
        self.results = results
        self.parameters = self._parameters_beside(results)
        self.laws = self._bound(laws) if laws else NO_LAWS
        self.inputs = tuple(compress(self._named, self.given))
        if self._named or self.outputs or self.parameters or results:
            own = compress(self.channels, ~self.laws.fed) if laws else self.channels
            refuse_repeats([*own, *self.output_ports, *results.outputs])
        if not results.trivial:
            groups = (self.channels, self.input_ports, self.output_ports)
            results.check(*([x.name for x in ports] for ports in groups))

    def _parameters_beside(self, names: Collection[str]) -> tuple[Parameter, ...]:
        """The parameters, with the one for constant loads renamed if the user has its name."""
        taken = {*names, *(x.name for x in (*self._named, *self.outputs))}
        taken |= {x.name for x in self.parameters if not x.is_load}
        parameters = []
        for x in self.parameters:
            parameters.append(x._replace(name=unused_name(x.name, taken)) if x.is_load else x)
            taken.add(parameters[-1].name)
        return tuple(parameters)

    def making_way_for(self, names: Collection[str]) -> "BilinearSystem":
        """The system in which no name of tbmor's own making is one of these."""
        parameters = self._parameters_beside(names)
        return self if parameters == self.parameters else self.replace(parameters=parameters)

    def _bound(self, laws: Mapping[str, Any]) -> Laws:
        channels, outputs = (
            [x.name for x in ports] for ports in (self.channels, self.output_ports)
        )
        if not isinstance(laws, Laws) or laws.names != (*channels, *outputs):
            laws = Laws(laws.formulas if isinstance(laws, Laws) else laws, channels, outputs)
        if held := [x.name for x in self.parameters if x.name in laws]:
            raise InputError(f"{held[0]} is a parameter, so no law can compute it")
        return laws

    def replace(self, **changes: Any) -> "BilinearSystem":
        """A copy with some of the constructor's arguments changed."""
        names: tuple[str, ...] = ("K", "B", "C", "N", "D", "example", "x0", "v0", "parameters")
        names += ("outputs", "validity", "laws", "results")
        own: dict[str, Any] = {name: getattr(self, name) for name in names}
        return BilinearSystem(**{**own, "inputs": self._named, **changes})

    @property
    def channels(self) -> list[Port]:
        """The m columns of B: called u1, u2, … unless they have names, and last the parameters."""
        named = self._named or [Port(f"u{j + 1}") for j in range(self.m - len(self.parameters))]
        return [*named, *(Port(x.name, x.unit) for x in self.parameters)]

    @property
    def given(self) -> Array:
        """Marks the channels that the user gives: all, but for those computed or fed back."""
        return ~(self.laws.computed | self.laws.fed) if self.laws else np.ones(self.m, bool)

    @property
    def input_ports(self) -> list[Port]:
        """The inputs that the user gives, and then the parameters."""
        return list(compress(self.channels, self.given))

    def expanded(self, given: Array) -> Array:
        """Rows of the user's inputs and parameters as rows of channels, the others being zero."""
        if not self.laws:
            return given
        u = np.zeros((*given.shape[:-1], self.m), given.dtype)
        u[..., self.given] = given
        return u

    @property
    def output_ports(self) -> list[Port]:
        """Called y1, y2, … unless they have names."""
        return list(self.outputs or [Port(f"y{i + 1}") for i in range(self.p)])

    @property
    def shown(self) -> Array:
        """Marks the outputs that are not hidden."""
        hidden = set(self.results.hidden)
        return np.array([x.name not in hidden for x in self.output_ports])

    @property
    def delivered_ports(self) -> list[Port]:
        """What a simulation or an export gives: the outputs that are shown, then the results."""
        return [*compress(self.output_ports, self.shown), *self.results.outputs]

    @property
    def formulas_of_results(self) -> dict[str, Formula]:
        """The results and the laws that they need, each after those that it uses."""
        needed = {name for names in self.results.needs.values() for name in names}
        for name in reversed(self.laws.formulas):
            if name in needed:
                needed.update(self.laws.formulas[name].names)
        laws = {name: law for name, law in self.laws.formulas.items() if name in needed}
        return laws | self.results.formulas

    def values_by_name(self, u: Array, y: Array) -> dict[str, Any]:
        """The inputs, the outputs and :attr:`formulas_of_results`, for rows of channels u and of
        outputs y. What u holds for the channels that are computed or fed back does not matter.
        """
        known = {x.name: u[..., j] for j, x in enumerate(self.channels)}
        known |= {x.name: y[..., i] for i, x in enumerate(self.output_ports)}
        return worked_out(self.formulas_of_results, known)

    def delivered(self, u: Array, y: Array) -> Array:
        """The values of :attr:`delivered_ports`, for rows of channels u and of outputs y."""
        if self.results.trivial:
            return y
        values = self.values_by_name(u, y)
        columns = [np.broadcast_to(values[x.name], y.shape[:-1]) for x in self.delivered_ports]
        return np.stack(columns, axis=-1)

    def delivered_slopes(self, u: Array, y: Array) -> tuple[Array, Array]:
        """The Jacobians of :meth:`delivered` in u and in y, for each row of those. The first is
        zero for the channels that are computed or fed back: those count under what they follow.
        """
        found = gradients(self.formulas_of_results, self.values_by_name(u, y))
        places = {x.name: k for k, x in enumerate([*self.channels, *self.output_ports])}
        ports = self.delivered_ports
        slopes = np.zeros((*y.shape[:-1], len(ports), self.m + self.p), np.result_type(u, y))
        for i, port in enumerate(ports):
            for name, slope in found.get(port.name, {port.name: 1.0}).items():
                slopes[..., i, places[name]] = slope
        return slopes[..., : self.m], slopes[..., self.m :]

    @property
    def initial(self) -> dict[str, Array]:
        """Those of ``x0`` and ``v0`` that are not zero, by name."""
        return {name: x for name in ("x0", "v0") if (x := getattr(self, name)) is not None}

    def frozen_terms(self, u: Sequence[complex] | Array) -> list[tuple[complex, Term]]:
        """(factor, term) for K(s) − Σ u_j N_j(s): the system's K with the inputs held at u."""
        u = self.laws.complete(u)
        bilinear = [(-u_j, t) for u_j, N_j in zip(u, self.N, strict=True) for t in N_j]
        return [(1.0, t) for t in self.K] + bilinear

    def terms(self) -> Iterator[tuple[str, Term]]:
        """Yield every term with the label of its function: K, B, C, N1, N2, …"""
        bilinear = ((f"N{j}", N_j) for j, N_j in enumerate(self.N, 1))
        for label, function in (("K", self.K), ("B", self.B), ("C", self.C), *bilinear):
            yield from ((label, t) for t in function)

    def map(
        self,
        transform: Callable[[str, Term], Matrix],
        states: Callable[[Array], Array] | None = None,
    ) -> "BilinearSystem":
        """The same structure with each matrix replaced by ``transform(label, term)``.

        ``states`` takes x0 and v0 to the new coordinates, if those differ.
        """
        matrices = {(label, t): transform(label, t) for label, t in self.terms()}

        def mapped(label: str, function: MatrixFunction) -> MatrixFunction:
            return function.map(lambda t: matrices[label, t])

        N = [mapped(f"N{j}", N_j) for j, N_j in enumerate(self.N, 1)]
        K, B, C = mapped("K", self.K), mapped("B", self.B), mapped("C", self.C)
        initial = {name: states(x) for name, x in self.initial.items()} if states else {}
        return self.replace(K=K, B=B, C=C, N=N, **initial)

    def in_memory(self) -> "BilinearSystem":
        """The system with every matrix whole, as a NumPy array or a SciPy CSR matrix."""
        return self.map(lambda label, t: whole(t.matrix, t.name or label))

    @property
    def linear(self) -> bool:
        return not any(self.N)

    @property
    def real(self) -> bool:
        """Whether all matrices are real, and conjugating s conjugates all coefficients."""
        terms = self.in_memory().terms()
        real = all(t.coefficient.real and entries(t.matrix).dtype.kind != "c" for _, t in terms)
        return real and all(x.dtype.kind != "c" for x in self.initial.values())

    @property
    def structure(self) -> str:
        """``"first-order"``, ``"second-order"``, ``"time-delay"`` or ``"general"``, by K(s)."""
        monomials = [c for t in self.K if isinstance(c := t.coefficient, Monomial) and c.integral]
        if len(monomials) < len(self.K):
            return "general"
        degree = max(c.power for c in monomials)
        if any(c.delay for c in monomials):
            retarded = degree == 1 and not any(c.delay and c.power for c in monomials)
            return "time-delay" if retarded else "general"
        return {1: "first-order", 2: "second-order"}.get(int(degree), "general")

    def __repr__(self) -> str:
        kind = "linear" if self.linear else "bilinear"
        return f"<{self.structure} {kind} system, n = {self.n}, m = {self.m}, p = {self.p}>"

    def _check_shapes(self) -> None:
        n, m, p = self.n, self.m, self.p
        context = f"the model has {n} states, {m} inputs and {p} outputs"
        for label, t in self.terms():
            rows, columns = {"B": (n, m), "C": (p, n)}.get(label, (n, n))
            if tuple(t.matrix.shape) != (rows, columns):
                raise InputError(
                    f"mismatched sizes: {t.name or label} is {size(t.matrix)} "
                    f"but must be {rows}x{columns}; {context}"
                )
        if len(self.N) != m:
            raise InputError(f"mismatched sizes: N has {len(self.N)} entries; {context}")
        if self.D is not None and self.D.shape != (p, m):
            raise InputError(f"mismatched sizes: the feedthrough D is {size(self.D)}; {context}")
        if len(self.parameters) > m:
            raise InputError(f"there are {len(self.parameters)} parameters; {context}")

    def _check_initial_state(self) -> None:
        if not self.initial:
            return
        coefficients = [t.coefficient for F in (self.K, *self.N) for t in F]
        if any(isinstance(c, Relaxing) for c in coefficients):
            raise InputError(
                "a model with a relaxation (a Prony term) starts from zero, and takes no x0 or v0"
            )
        powers = [c.power for c in coefficients if isinstance(c, Monomial) and c.integral]
        if len(powers) < len(coefficients):
            raise InputError("an initial state needs whole powers of s in K(s) and N(s)")
        if self.v0 is not None and max(powers) < 2:
            raise InputError("v0 is an initial velocity, but the model is not of second order")


def per_input(matrices: Any, name: str) -> list[Any]:
    """Return a list with one entry an input, from a list, one matrix or None."""
    if matrices is None:
        return []
    if isinstance(matrices, list | tuple):
        return list(matrices)
    if getattr(matrices, "ndim", 2) != 2:
        raise InputError(f"{name} must be a list of matrices, one for each input")
    return [matrices]


def as_function(value: Any, name: str) -> MatrixFunction:
    """From None, a matrix, a term or a list of terms."""
    if value is None:
        return MatrixFunction()
    if isinstance(value, Term):
        return MatrixFunction([value])
    if isinstance(value, list | tuple | MatrixFunction):
        if all(isinstance(item, Term) for item in value):
            return MatrixFunction(value)
        if any(isinstance(item, Term) for item in value):
            raise InputError(f"{name} mixes terms and bare matrices; wrap each in tbmor.term")
    return MatrixFunction([term(value, name=name)])
