"""What still holds of a file's names, laws and validity when its user maps other matrices."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tbmor.errors import InputError
from tbmor.systems.system import BilinearSystem

# What a reduction promised for the matrices that it wrote. The key "band" is not among them,
# since a reduced model is known by it.
_PROMISES = ("error", "tolerance", "absolute_tolerance", "input_range", "instant", "small_inputs")
_RESULTS = ("result_names", "hidden_names", "port_names")


def notes_after_changes(
    about: Mapping[str, Any], system: BilinearSystem, remarks: list[str]
) -> dict[str, Any]:
    """Keep the names while their number fits the ``system``, and refuse to lose any that a formula
    needs. ``about`` is as ``notes_of`` gives it; what is dropped is added to the ``remarks``.
    """
    inputs = _names(about, "input_names")
    parameters = _names(about, "parameter_names")
    outputs = _names(about, "output_names")
    has_results = any(key in about for key in _RESULTS)
    dropped = [key for key in _PROMISES if key in about]
    if dropped:
        remarks.append("the model is changed, so its tolerance and estimated error are dropped")
    if len(inputs) not in (0, system.m - len(parameters)):
        if parameters or has_results or "law_names" in about:
            raise _refusal("inputs", "B", len(inputs) + len(parameters), system.m)
        dropped += ["input_names", "input_units"]
        remarks.append("the file's names of the inputs are dropped, since their number differs")
    if len(outputs) not in (0, system.p):
        fed_back = set(inputs) & set(outputs)
        if fed_back or has_results:
            raise _refusal("outputs", "C", len(outputs), system.p)
        dropped += ["output_names", "output_units"]
        remarks.append("the file's names of the outputs are dropped, since their number differs")
    return {key: value for key, value in about.items() if key not in dropped}


def _names(about: Mapping[str, Any], key: str) -> list[str]:
    return [str(name) for name in np.ravel(np.array(about.get(key, []), object))]


def _refusal(kind: str, matrix: str, before: int, now: int) -> InputError:
    return InputError(
        f"its laws, results or parameters go by the names of its {before} {kind}, but the mapped "
        f"{matrix} has {now}; map a {matrix} with the same {before} {kind}, in their order"
    )
