"""Write docs/api.md from the docstrings of tbmor's public names: python scripts/api_page.py"""

import ast
import dataclasses
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import tbmor

ROOT = Path(__file__).resolve().parents[1]
PAGE = ROOT / "docs/api.md"

CHAPTERS = {
    "Reducing and validating": "reduce reduce_with_report validate Reduction Validation Resources "
    "Chain",
    "Building a model": "first_order second_order time_delay example BilinearSystem term",
    "Changing a model": "with_parameter with_laws with_results with_damper with_spring fix",
    "Files and other libraries": "load save to_scipy to_control to_pymor from_pymor",
    "Using a model": "simulate field step misfit transfer_function stability dominant_poles "
    "Trajectory StepResult Misfit Stability",
    "Errors and warnings": "TbmorError InputError SingularError ReductionWarning",
}
# The modules whose type aliases and protocols occur in public signatures.
MODULES_WITH_TYPES = ("hints.py", "systems/system.py", "io/runs/fields.py")

INTRODUCTION = """\
# The Python reference

This page lists every public name of the package. [Python](python.md) is the introduction. The
examples assume `import numpy as np` and `import tbmor`, and they run as tests.

The page is made from the docstrings by `python scripts/api_page.py`, so make any change there.
"""
_HEADING = re.compile(r"^(Args|Attributes|Returns|Raises|Warns|Example):\n", re.MULTILINE)
_COLUMNS = {
    "Args": "Argument",
    "Attributes": "Attribute",
    "Raises": "Error",
    "Warns": "Warning",
}
_WIDTH = 100


def page() -> str:
    parts = [INTRODUCTION, _contents()]
    for chapter, names in CHAPTERS.items():
        parts.append(f"## {chapter}\n")
        parts += [_entry(name) for name in names.split()]
    parts += ["## Types of arguments\n", _table(("Type", "Meaning"), dict(_types()))]
    return "\n".join(parts)


def sections(docstring: str) -> dict[str, str]:
    """The parts of a docstring by their headings. The text before the first has none."""
    description, *rest = _HEADING.split(docstring)
    bodies = [textwrap.dedent(body).strip() for body in rest[1::2]]
    return {"": description.strip()} | dict(zip(rest[::2], bodies, strict=True))


def items(section: str) -> dict[str, str]:
    """The entries ``name: meaning`` of a section, each of which may go on in indented lines."""
    entries = re.findall(r"^(\w+): (.*(?:\n +.*)*)", section, re.MULTILINE)
    return {name: " ".join(meaning.split()) for name, meaning in entries}


def _contents() -> str:
    rows = {chapter: ", ".join(map(_link, names.split())) for chapter, names in CHAPTERS.items()}
    lines = [f"| {chapter} | {links} |\n" for chapter, links in rows.items()]
    return "".join(["| Task | Names |\n", "| --- | --- |\n", *lines])


def _entry(name: str) -> str:
    subject = getattr(tbmor, name)
    parts = sections(inspect.getdoc(subject) or "")
    lines = [f"### {_title(name)}\n"]
    if inspect.isfunction(subject) or "Args" in parts:
        lines.append(f"```py\n{_signature(subject)}\n```\n")
    for heading, body in parts.items():
        if heading in _COLUMNS:
            lines.append(_table((_COLUMNS[heading], "Meaning"), items(body)))
        elif heading == "Example":
            lines.append(f"```pycon\n{body}\n```\n")
        elif heading == "Returns":
            lines.append(f"**Returns:** {_markdown(body)}\n")
        else:
            lines.append(f"{_markdown(body)}\n")
    return "\n".join(lines)


def _signature(subject: Any) -> str:
    """With the types as the source spells them, and the values of the defaults."""
    annotations = _annotations(subject)
    arguments = []
    for name, parameter in inspect.signature(subject).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY and "*" not in arguments:
            arguments.append("*")
        argument = f"{name}: {annotations[name]}"
        if parameter.default is not parameter.empty:
            argument += f" = {_default(parameter.default)}"
        arguments.append(argument)
    start = f"tbmor.{subject.__name__}("
    end = f") -> {annotations['return']}" if inspect.isfunction(subject) else ")"
    one_line = start + ", ".join(arguments) + end
    if len(one_line) <= _WIDTH:
        return one_line
    return "\n".join([start, *(f"    {argument}," for argument in arguments), end])


def _default(value: Any) -> str:
    is_plain = value is None or isinstance(value, str | float | int | tuple)
    return repr(value) if is_plain else "..."


def _annotations(subject: Any) -> dict[str, str]:
    """Of a function's or a constructor's arguments, by name."""
    if inspect.isclass(subject) and not dataclasses.is_dataclass(subject):
        subject = subject.__init__
    (definition,) = ast.parse(textwrap.dedent(inspect.getsource(subject))).body
    if isinstance(definition, ast.FunctionDef):
        arguments = [*definition.args.args, *definition.args.kwonlyargs]
        nodes = {x.arg: x.annotation for x in arguments} | {"return": definition.returns}
    else:
        fields = [x for x in ast.walk(definition) if isinstance(x, ast.AnnAssign)]
        nodes = {ast.unparse(x.target): _without_metadata(x.annotation) for x in fields}
    return {name: ast.unparse(node) for name, node in nodes.items() if node}


def _without_metadata(annotation: ast.expr) -> ast.expr:
    match annotation:
        case ast.Subscript(value=ast.Name(id="Annotated"), slice=ast.Tuple(elts=[kind, *_])):
            return kind
    return annotation


def _types() -> Iterator[tuple[str, str]]:
    """Each protocol, and each alias that a docstring follows, with that docstring."""
    for module in MODULES_WITH_TYPES:
        body = ast.parse((ROOT / "tbmor" / module).read_text(encoding="utf-8")).body
        for node, following in zip(body, [*body[1:], None], strict=True):
            match node, following:
                case ast.ClassDef(name=name, bases=[ast.Name(id="Protocol")]) as protocol, _:
                    yield name, ast.get_docstring(protocol) or ""
                case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(ast.Constant(str(text))):
                    yield name, text


def _table(header: tuple[str, str], rows: dict[str, str]) -> str:
    lines = [f"| {' | '.join(header)} |\n", "| --- | --- |\n"]
    for name, meaning in rows.items():
        cell = _markdown(" ".join(meaning.split())).replace("|", r"\|")
        lines.append(f"| `{name}` | {cell} |\n")
    return "".join(lines)


def _markdown(text: str) -> str:
    linked = re.sub(r":(?:func|class):`(?:~?tbmor\.)?(\w+)`", lambda x: _link(x[1]), text)
    return linked.replace("``", "`")


def _title(name: str) -> str:
    """A class says that it is one, since ``Stability`` and ``stability`` would share an anchor."""
    return f"class `{name}`" if inspect.isclass(getattr(tbmor, name)) else f"`{name}`"


def _link(name: str) -> str:
    anchor = _title(name).replace("`", "").replace(" ", "-").lower()
    return f"[`{name}`](#{anchor})"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
