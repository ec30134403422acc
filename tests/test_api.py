"""The public names show themselves: to a reader, to an editor, and in their errors."""

import ast
import doctest
import inspect
import runpy
import warnings

import numpy as np
import pytest
from support import ROOT, in_process

import tbmor
from tbmor.flags import ARGUMENTS, for_caller
from tbmor.options.declaration import options_of
from tbmor.settings import Settings

MAKER = runpy.run_path(str(ROOT / "scripts/api_page.py"))
EXTRAS = {"to_control": "control", "to_pymor": "pymor", "from_pymor": "pymor"}


def documentation(name):
    return MAKER["sections"](inspect.getdoc(getattr(tbmor, name)))


def parameters(name):
    return inspect.signature(getattr(tbmor, name)).parameters


CALLED = [
    name
    for name in tbmor.__all__
    if inspect.isfunction(getattr(tbmor, name)) or "Args" in documentation(name)
]


def test_the_reference_is_current_and_has_every_public_name():
    written = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert written == MAKER["page"](), "run: python scripts/api_page.py"
    assert sorted(" ".join(MAKER["CHAPTERS"].values()).split()) == tbmor.__all__


def test_a_type_checker_sees_the_names_that_are_loaded():
    tree = ast.parse(inspect.getsource(tbmor))
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    seen = {x.asname: node.module for node in imports for x in node.names if x.asname}
    assert seen == {name: getattr(tbmor, name).__module__ for name in tbmor.__all__}


@pytest.mark.parametrize("name", CALLED)
def test_every_argument_is_named_typed_and_explained(name):
    explained = documentation("reduce" if name == "reduce_with_report" else name)["Args"]
    assert list(MAKER["items"](explained)) == list(parameters(name))
    for parameter in parameters(name).values():
        assert parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        assert parameter.annotation is not parameter.empty


@pytest.mark.parametrize("name", CALLED)
def test_the_example_gives_what_it_shows(name, here):
    if name in EXTRAS:
        pytest.importorskip(EXTRAS[name])
    names = {"np": np, "tbmor": tbmor}
    example = doctest.DocTestParser().get_doctest(
        documentation(name)["Example"], names, name, "", 0
    )
    with warnings.catch_warnings(), np.printoptions(legacy=False):  # which some imports change
        warnings.simplefilter("error", tbmor.ReductionWarning)
        outcome = doctest.DocTestRunner(verbose=False).run(example)
    assert outcome.attempted and not outcome.failed


def test_reduce_has_every_setting_with_its_default():
    assert parameters("reduce") == parameters("reduce_with_report")
    for name in options_of(Settings):
        assert parameters("reduce")[name].default == getattr(Settings, name)


def test_the_flags_that_turn_into_arguments_are_real_ones():
    assert {argument for name in CALLED for argument in parameters(name)} >= ARGUMENTS
    assert {*options_of(Settings), *options_of(tbmor.Resources)} - {"right", "left"} <= ARGUMENTS


def test_python_is_told_of_arguments_and_the_command_line_of_flags(here):
    system = tbmor.first_order(A=[[-1]], B=[[1]], C=[[1]], N=[[[1]]])
    with pytest.raises(tbmor.InputError, match=r"Give `input_range=\(LOW, HIGH\)`, .* `band=\("):
        tbmor.reduce(system)
    tbmor.save(system, "model.h5")
    assert "Give --input-range=LOW:HIGH" in in_process("run --model model.h5", status=2)


@pytest.mark.parametrize(
    ("message", "in_python"),
    [
        ("lower --points, or --order.", "lower `points`, or `order`."),
        ("such as --band 0.01 1e+03", "such as `band=(0.01, 1e+03)`"),
        ("--band needs finite frequencies", "`band` needs finite frequencies"),
        ("as in --input-range=T air=0:100", 'as in `input_range={"T air": (0, 100)}`'),
        ("say --map C=B.T; or --ignore s.Ts", 'say `map={"C": "B.T"}`; or `ignore=["s.Ts"]`'),
        ("try --method auto or", 'try `method="auto"` or'),
        ("--order 9 exceeds", "`order=9` exceeds"),
        ("cannot read --order.mat, a--step or '--band'", None),
        ("pip install --user", None),
        ("cannot read runs/old --field test/a.mat", None),
        ("the formula (--size) * 2 has", None),
        ("leave it out with --ignore K(1)", 'leave it out with `ignore=["K(1)"]`'),
        ("1 rad/s exceeds --band by 2 rad/s", "1 rad/s exceeds `band` by 2 rad/s"),
    ],
)
def test_only_flags_are_turned_into_arguments(message, in_python):
    assert for_caller(message) == (in_python or message)


def test_validate_tests_the_ranges_and_the_tolerance_that_the_model_was_made_for():
    A = np.diag([-1.0, -2.0, -3.0])
    system = tbmor.first_order(A=A, B=np.ones((3, 1)), C=np.ones((1, 3)), N=[-np.eye(3)])
    rom = tbmor.reduce(system, input_range=(0, 2), absolute_tolerance=0.05, band=(0.1, 10))
    found = tbmor.validate(system, rom, grid=3, sweeps=0, small_signal=False)
    assert found.within_tolerance and 0 < found.err_absolute < 0.05 and found.err_G1 is None

    # This one agrees for small inputs, so only a test over the range can tell that it is wrong.
    wrong = rom.replace(N=[0.5 * rom.N[0](0).real])
    found = tbmor.validate(system, wrong, grid=3, sweeps=0)
    assert found.within_tolerance is False and found.err_absolute > 0.05
