"""Known models, each with its frequency band and its test input."""

from tbmor import limits
from tbmor.errors import InputError
from tbmor.examples import cooled_body, damped_column, heated_rod, mass_spring, steel_profile
from tbmor.examples.scenario import Scenario
from tbmor.systems.system import BilinearSystem

BUILT_IN = {
    "heated-rod": heated_rod.build,
    "mass-spring": mass_spring.build,
    "cooled-plate": cooled_body.build_plate,
    "cooled-block": cooled_body.build_block,
    "damped-column": damped_column.build,
}
_SCENARIOS = {
    "heated-rod": heated_rod.SCENARIO,
    "mass-spring": mass_spring.SCENARIO,
    "cooled-plate": cooled_body.scenario(2),
    "cooled-block": cooled_body.scenario(3),
    "damped-column": damped_column.SCENARIO,
    "steel-profile": steel_profile.SCENARIO,
}


def example(name: str, size: int | None = None) -> BilinearSystem:
    """Build one of the built-in models. In parallel, each rank generates only its own rows.

    Args:
        name: ``"heated-rod"``, ``"mass-spring"``, ``"cooled-plate"``, ``"cooled-block"`` or
            ``"damped-column"``.
        size: About how many states it is to have. Each model has a default of its own.

    Returns:
        The model. It has a band, input ranges and a test input of its own.

    Example:
        >>> tbmor.example("heated-rod", 100).n
        100
    """
    if name not in BUILT_IN:
        raise InputError(f"there is no example {name!r}; choose from {', '.join(BUILT_IN)}")
    if size is not None:
        limits.check_count("--size", size, 5, limits.STATES // 2)
    system = BUILT_IN[name]() if size is None else BUILT_IN[name](size)
    system.example = name
    return system


def scenario_of(system: BilinearSystem) -> Scenario | None:
    """The band and test input of a known model, or of a model reduced from one."""
    return _SCENARIOS.get(system.example or "")
