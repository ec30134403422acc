"""Options: which method they choose, and that flags, job files and Python agree on them."""

from pathlib import Path

import pytest
from support import ROOT, in_process, report

import tbmor
from tbmor.cli.arguments import parse
from tbmor.cli.jobfile import TABLES, read_job
from tbmor.options.declaration import options_of, overridden

CHAINS = {"right": [tbmor.Chain([1j])]}


@pytest.mark.parametrize("option", [{"two_sided": True}, {"points": 8}])
def test_an_option_that_auto_can_obey_leaves_the_method_alone(option):
    result = tbmor.reduce_with_report(tbmor.example("heated-rod", 30), band=(0.1, 10), **option)
    assert result.settings.kind == "auto" and result.estimate.reached


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"levels": 3}, "levels"),
        ({"method": "auto", "derivatives": 1}, "derivatives"),
        ({"method": "stt", "tolerance": 1e-3}, "tolerance"),
        ({"method": "mtx", "input_range": (0, 1)}, "input_range"),
        ({"method": "sft", "field": True}, "field"),
        (CHAINS | {"points": 3}, "points"),
        (CHAINS | {"two_sided": True}, "two_sided"),
    ],
)
def test_an_option_that_the_method_cannot_obey_is_refused(options, name):
    with pytest.raises(tbmor.InputError, match=f"cannot obey `{name}"):
        tbmor.reduce(tbmor.example("heated-rod", 30), **options)


@pytest.mark.parametrize(
    ("table", "flags", "line"),
    [
        ("model", "--model {}/a.mat", 'file = "a.mat"'),
        ("model", "--example Mass-Spring", 'Example = "mass-spring"'),
        ("model", "--map C=B.T --map E=M", 'map = { C = "B.T", E = "M" }'),
        ("model", "--ignore S --ignore R", 'ignore = ["S", "R"]'),
        ("model", "--rayleigh 0 1e-3", "rayleigh = [0, 1e-3]"),
        ("model", "--inputs a,b", 'inputs = ["a", "b"]'),
        ("reduction", "--band 10Hz 2kHz", 'band = ["10Hz", "2kHz"]'),
        ("reduction", "--input-range=-1:1,2", "input-range = [[-1, 1], [2, 2]]"),
        ("reduction", "--no-two-sided", "two_sided = false"),
        ("reduction", "--out-of-core", "out_of_core = true"),
        ("reduction", "--out-of-core {}/scratch", 'out_of_core = "scratch"'),
        ("reduction", "--wall-time 90m --memory 2", 'wall_time = 5400\nmemory = "2GB"'),
        ("output", "--output {}/out", 'directory = "out"'),
    ],
)
def test_a_flag_and_its_key_mean_the_same(here, table, flags, line):
    Path("job.toml").write_text(f"[{table}]\n{line}")
    from_job = read_job(Path("job.toml"))[table]
    from_job.pop("folder", None)
    arguments = parse(["run", *(word.format(here) for word in flags.split())])
    from_flags = {}
    for record in TABLES[table]:
        from_flags = overridden(record, from_flags, vars(arguments))
    assert from_flags == from_job != {}


def test_flags_override_a_job_and_add_to_its_entries(here):
    Path("job.toml").write_text(
        """[model]
        example = "mass-spring"
        size = 9
        inputs = ["a", "b"]
        laws = { b = "a^2" }
        [reduction]
        method = "stt"
        points = 2
        [output]
        save_bases = true"""
    )
    in_process("run job.toml --points 1 --no-save-bases --law a=2*c")
    assert report()["settings"]["points"] == 1 and list(report()["source"]["laws"]) == ["b", "a"]
    assert not Path("tbmor-output/bases.h5").exists()


def test_an_unknown_flag_is_compared_with_those_of_its_command():
    with pytest.raises(tbmor.InputError, match=r"'--poles' \(see tbmor validate --help"):
        parse(["validate", "--points", "3"])


def test_every_key_of_a_job_file_is_in_the_manual():
    manual = (ROOT / "docs/command-line.md").read_text()
    keys = [key for records in TABLES.values() for x in records for key in options_of(x)]
    assert len(keys) > 30 and not [key for key in keys if f"`{key}`" not in manual]
