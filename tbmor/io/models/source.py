"""Where a model comes from, and what its user says about its variables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated, Any

from tbmor.examples import BUILT_IN
from tbmor.io.job.heat_tables import formula, heat_table
from tbmor.io.job.structure_tables import element_or_film
from tbmor.io.job.term_tables import parameter_table, term_table
from tbmor.options import checks, schema, values
from tbmor.options.declaration import Form, Option, check_options, job_key
from tbmor.systems.ports import as_port

_NAMES = Option(
    'names and units, as in "heater [W],fan"', schema.each(as_port), "NAMES", read_word=values.ports
)


@dataclass(frozen=True)
class Source:
    """A file or an example, and what is added to it. The options are the keys of ``[model]``."""

    file: Annotated[
        str | None,
        Option(
            "a model file, folder or common stem",
            schema.path,
            "PATH",
            read_word=str,
            flag="--model",
        ),
    ] = None
    example: Annotated[str | None, Option(", ".join(BUILT_IN), schema.word, "NAME")] = None
    size: Annotated[
        int | None, Option("about how many states the example has", values.whole, "N")
    ] = None
    map: Annotated[
        Mapping[str, Any],
        Option(
            "take a matrix from another variable or file, as in C=B.T",
            schema.named(lambda reference: reference),
            "NAME=SOURCE",
            form=Form.ENTRIES,
            read_word=partial(values.entry, "NAME=SOURCE, such as C=B.T"),
        ),
    ] = field(default_factory=dict)
    terms: Annotated[
        Sequence[Mapping[str, Any]],
        job_key("matrices with their own coefficients of s", schema.each(term_table)),
    ] = ()
    ignore: Annotated[
        Sequence[str],
        Option(
            "leave a variable out of the model",
            schema.each(schema.text),
            "VARIABLE",
            form=Form.ENTRIES,
            read_word=str,
        ),
    ] = ()
    folder: str = "."  # the job file's: where the files that references name are looked for
    parameters: Annotated[
        Sequence[Mapping[str, Any]],
        job_key("inputs that stay constant", schema.each(parameter_table)),
    ] = ()
    triangle: Annotated[
        str | None,
        Option(
            "mirror or keep matrices that hold one triangle",
            schema.word,
            "WHAT",
            check=checks.one_of("choice", ("mirror", "keep")),
        ),
    ] = None
    rayleigh: Annotated[
        Sequence[float] | None,
        Option(
            "add damping ALPHA M + BETA K",
            schema.each(values.real),
            "ALPHA BETA",
            form=Form.PAIR,
            read_word=values.real,
        ),
    ] = None
    inputs: Annotated[Sequence[Any], _NAMES] = ()
    outputs: Annotated[Sequence[Any], _NAMES] = ()
    laws: Annotated[
        Mapping[str, Any],
        Option(
            "compute an input, as in q=h*T_air",
            schema.named(formula),
            "NAME=FORMULA",
            form=Form.ENTRIES,
            read_word=partial(values.entry, "NAME=FORMULA"),
            flag="--law",
        ),
    ] = field(default_factory=dict)
    results: Annotated[
        Mapping[str, Any], job_key("outputs that formulas compute", schema.named(formula))
    ] = field(default_factory=dict)
    bilinear: Annotated[
        Sequence[Mapping[str, Any]],
        job_key("films, dampers and springs that an input scales", schema.each(element_or_film)),
    ] = ()
    heat: Annotated[
        Mapping[str, Any] | None,
        job_key("a model of heat on a mesh", partial(heat_table, schema.path)),
    ] = None
    time_increment: Annotated[
        float | None,
        Option(
            "the first time increment of a CalculiX heat export, if its deck does not tell",
            values.real,
            "DT",
            check=checks.positive,
        ),
    ] = None

    def __post_init__(self) -> None:
        check_options(self)

    def references(self) -> list[Any]:
        """Every matrix that the user names."""
        terms = [*self.terms, *(spec for x in self.parameters for spec in x.get("terms", ()))]
        further = (spec.get("matrix") or spec["export"] for spec in (*terms, *self.bilinear))
        return [*self.map.values(), *further]
