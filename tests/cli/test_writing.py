"""No command loses a file: not an input, not a user's own, and not an earlier result."""

import errno
import itertools
import json
import os
import shutil
import signal
import tempfile
from contextlib import chdir
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
import scipy.io
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import ROOT, in_process, python, refusal, report

import tbmor

RECIPE = "--method stt --band 0.1 10 --points 1"
RUN = f"run job.toml {RECIPE} --save-bases"
SIMULATE = "--end 1 --step 0.5"
VALIDATE = "--grid 2 --poles 0"
A = np.diag([-2.0] * 5) + np.diag([1.0] * 4, 1) + np.diag([1.0] * 4, -1)
MODEL = {"A": A, "B": np.eye(5, 1)}


def contents(folder="."):
    """Every file below the folder, with its bytes."""
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    """A user's files, and in ``plate`` a run of job.toml, which reads plate.mat and probe.mat."""
    folder = tmp_path_factory.mktemp("template")
    with chdir(folder):
        scipy.io.savemat("plate.mat", MODEL)
        scipy.io.savemat("probe.mat", {"C": np.eye(1, 5, 4)})
        Path("job.toml").write_text('[model]\nfile = "plate.mat"\nmap = { C = "probe.mat" }')
        Path("u.csv").write_text("t,u1\n0,0\n1,1\n")
        lines = [("line", np.c_[0:4, 1:5])]
        points = np.outer(range(5), [1.0, 0, 0])
        meshio.write_points_cells("bar.xdmf", points, lines, data_format="XML")
        in_process("convert job.toml part.h5")
        in_process("convert job.toml set")
        in_process(RUN, "--output", "plate")
    return folder


@pytest.fixture(autouse=True, scope="module")
def blank_pictures():
    """Drawing would take most of these tests' time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
        yield


@pytest.fixture
def project(template, here):
    """A copy of the template: the run's folder has moved together with its model."""
    shutil.copytree(template, here, dirs_exist_ok=True)


# A command, with {} for the name that it writes to, and the files that must survive it
OF_THE_RUN = ["plate.mat", "probe.mat", "job.toml", "plate/rom.h5", "plate/bases.h5"]
OF_THE_RUN += ["plate/report.json"]
WRITERS = {
    f"simulate plate {SIMULATE} --input u.csv --output {{}}": [*OF_THE_RUN, "u.csv"],
    f"simulate plate {SIMULATE} --mesh bar.xdmf --field {{}}": [*OF_THE_RUN, "bar.xdmf"],
    f"simulate part.h5 {SIMULATE} --field {{}}": ["part.h5"],
    f"simulate set {SIMULATE} --output {{}}": ["set/A.mtx", "set/C.mtx"],
    "convert plate {}": OF_THE_RUN,
    "convert job.toml {}": ["plate.mat", "probe.mat", "job.toml"],
    "convert set {}": ["set/A.mtx"],
    f"run --model plate/rom.h5 {RECIPE} --output {{}}": OF_THE_RUN,
    f"run --model part.h5 {RECIPE} --save-bases --output {{}}": ["part.h5"],
    f"validate {{}} {VALIDATE} --input u.csv": [*OF_THE_RUN, "u.csv"],
}


def spelt(path, how):
    """Another path that leads to the same file or folder."""
    link = Path(f"link{path.suffix}")
    if how == "absolute":
        return path.absolute()
    if how == "detour":
        return "plate/.." / path
    if how == "new folder":
        return "new/.." / path
    if how == "linked folder":
        Path("same").symlink_to(".")
        return "same" / path
    if how == "hard link" and path.is_file():
        link.hardlink_to(path)
        return link
    if how == "link":
        link.symlink_to(path.absolute())
        return link
    return path


@pytest.mark.parametrize("command", WRITERS)
@settings(max_examples=12)
@given(
    victim=st.integers(0, 6),
    aim=st.sampled_from(["file", "file", "folder", ".vtkhdf", ".xdmf"]),
    how=st.sampled_from(
        ["plain", "absolute", "detour", "new folder", "linked folder", "hard link", "link"]
    ),
)
@example(victim=0, aim="file", how="plain")
@example(victim=0, aim=".vtkhdf", how="plain")
@example(victim=3, aim="folder", how="link")
@example(victim=6, aim="file", how="new folder")
def test_no_name_changes_an_input(template, command, victim, aim, how):
    inputs = [Path(name) for name in WRITERS[command]]
    target = inputs[victim % len(inputs)]
    if aim == "folder":
        target = target.parent
    elif aim != "file":
        target = target.with_suffix(aim)
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        shutil.copytree(template, ".", dirs_exist_ok=True)
        before = [path.read_bytes() for path in inputs]
        in_process(command.format(spelt(target, how)), status=(0, 2))
        assert [path.read_bytes() for path in inputs] == before


@pytest.mark.parametrize(
    ("command", "words"),
    [
        (f"simulate part.h5 {SIMULATE} --field part.vtkhdf", "would overwrite part.h5"),
        (f"simulate part.h5 {SIMULATE} --mesh bar.xdmf --field bar.xdmf", "would overwrite"),
        (f"simulate part.h5 {SIMULATE} --input u.csv --output u.csv", "would overwrite"),
        (f"simulate plate {SIMULATE} --output plate/rom.h5", "would overwrite"),
        (f"simulate part.h5 {SIMULATE} --output x.h5 --field ./x.vtkhdf", "two results"),
        (f"simulate part.h5 {SIMULATE} --output pipe", "a device or a pipe"),
        ("convert plate plate.mat", "that its model came from"),
        ("convert part.h5 plate/bases.h5", "part of a finished run"),
    ],
)
def test_a_refusal_names_its_cause_and_changes_nothing(project, command, words):
    os.mkfifo("pipe")
    before = contents()
    assert words in in_process(command, status=2)
    assert contents() == before


def test_the_mesh_of_a_job_is_an_input(project):
    Path("heat.toml").write_text(
        """[model.heat]
        mesh = "bar.xdmf"
        materials = [{ region = "rest", conductivity = 1, capacity = 1 }]
        fixed = [{ region = [[0, 0, 0], [0, 0, 0]], temperature = "T" }]
        probes = [{ name = "end", point = [4] }]"""
    )
    assert "would overwrite" in in_process(
        f"simulate heat.toml {SIMULATE} --field bar.xdmf", status=2
    )


def test_a_report_without_a_list_of_files_still_protects_its_model(project):
    content = report("plate")
    content["source"]["file"] = str(Path("plate.mat").absolute())
    for key in ("files", "made_from", "folder"):
        del content[key]
    Path("plate/report.json").write_text(json.dumps(content))
    assert "came from" in in_process("convert plate plate.mat", status=2)
    in_process(f"run job.toml {RECIPE} --output plate")
    assert sorted(os.listdir("plate")) == ["report.json", "rom.h5"]


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("response.csv", f"simulate part.h5 {SIMULATE}"),
        ("x.h5", f"simulate part.h5 {SIMULATE} --field x.vtkhdf"),
        ("x.xdmf.h5", f"simulate part.h5 {SIMULATE} --mesh bar.xdmf --field x.xdmf"),
        ("mine/A.mtx", "convert part.h5 mine"),
        ("mine/rom.h5", f"{RUN} --output mine"),
        ("mine/bases.h5", f"{RUN} --output mine"),
        ("mine/report.json", f"{RUN} --output mine"),
    ],
)
def test_a_file_that_was_not_named_is_replaced_only_if_tbmor_made_it(project, name, command):
    Path("mine").mkdir()
    Path(name).write_text("t,measured\n0.0,20.50\n")
    before = contents()
    assert Path(name).name in in_process(command, status=2)
    assert contents() == before
    Path(name).unlink()
    in_process(command)
    in_process(command)
    assert not list(Path().rglob("earlier*"))


def test_a_users_files_in_the_output_folder_stay(project):
    Path("mine").mkdir()
    for name in ("time.png", "bases.h5", "history.png", "worst-input.csv", ".lock"):
        Path("mine", name).write_text("mine")
    before = contents("mine")
    run = "run job.toml --band 0.1 10 --output mine --verbose"
    assert "history-1.png" in in_process(run)
    assert "time-1.png" in in_process(f"validate mine {VALIDATE} --input u.csv")
    Path("mine/G1.png").write_text("annotated")
    in_process(run)
    assert contents("mine").items() >= before.items()
    others = {path.name for path in contents("mine").keys() - before.keys()}
    assert others == {"rom.h5", "report.json", "history-1.png", "G1.png"}


def test_validate_keeps_the_worst_input_that_it_replays(project):
    in_process("run job.toml --band 0.1 10 --input-range=0:1 --output plate")
    in_process(f"validate plate {VALIDATE} --sweeps 0", status=(0, 3))
    before = Path("plate/worst-input.csv").read_bytes()
    replay = f"validate plate {VALIDATE} --input-range=0:2 --input plate/worst-input.csv {SIMULATE}"
    assert "worst-input-1.csv" in in_process(replay, status=(0, 3))
    assert Path("plate/worst-input.csv").read_bytes() == before
    in_process(RUN, "--output", "plate")
    assert not list(Path("plate").glob("*.csv"))


def test_another_models_result_is_moved_aside(project):
    in_process(f"validate plate {VALIDATE}")
    before = {path.name: content for path, content in contents("plate").items()}
    said = in_process(f"run --example mass-spring --size 5 {RECIPE} --output plate")
    assert str(Path("plate/earlier-1")) in said
    assert {path.name: x for path, x in contents("plate/earlier-1").items()} == before
    assert sorted(os.listdir("plate")) == ["earlier-1", "report.json", "rom.h5"]
    assert "earlier-2" in in_process(RUN, "--output", "plate")


def test_another_models_response_is_moved_aside(project):
    in_process(f"simulate part.h5 {SIMULATE}")
    before = Path("response.csv").read_bytes()
    assert "earlier-response-1.csv" in in_process(f"simulate mass-spring --size 5 {SIMULATE}")
    assert Path("earlier-response-1.csv").read_bytes() == before


def test_a_response_with_its_users_notes_is_kept(project):
    in_process(f"simulate part.h5 {SIMULATE}")
    with open("response.csv", "a") as file:
        file.write("# agrees with the rig\n")
    assert "left as it is" in in_process(f"simulate part.h5 {SIMULATE}", status=2)


CHANGES = [
    f"{RUN} --seed 1 --points 2 --no-checkpoints --output plate",
    f"run --example mass-spring --size 5 {RECIPE} --save-bases --no-checkpoints --output plate",
    "simulate part.h5 --end 2 --mesh bar.xdmf --field x.xdmf",
    "convert part.h5 set --outputs end",
]


def failing_once(function, count):
    """The function, but for a full disk at its call number ``count``."""
    calls = itertools.count()

    def failing(*arguments):
        if next(calls) == count:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return function(*arguments)

    return failing


@pytest.mark.parametrize("step", ["fsync", "replace"])
@pytest.mark.parametrize("command", [*CHANGES, f"validate plate {VALIDATE} --grid 1"])
def test_a_write_that_fails_at_any_file_leaves_the_earlier_result_whole(
    project, monkeypatch, command, step
):
    in_process(f"validate plate {VALIDATE}")
    in_process(f"simulate part.h5 {SIMULATE} --mesh bar.xdmf --field x.xdmf")
    before = contents()
    for count in itertools.count():
        with monkeypatch.context() as patch:
            patch.setattr(os, step, failing_once(getattr(os, step), count))
            said = in_process(command, status=(0, 1))
        if "No space left" in said:
            assert contents() == before
            assert all(os.listdir(folder) for folder in Path("plate").glob("earlier*"))
        elif count > 0:  # the first call may flush the lock, which need not succeed
            break
        else:
            before = contents()
        if command.startswith("validate") and count == 2:  # it saves once more, after the poles
            break
    assert count >= 2


def test_a_full_disk_at_the_bases_on_several_ranks(project):
    before = contents("plate")
    Path("plate/.bases.h5.draft").symlink_to("/dev/full")
    job = f"{RUN} --points 2 --no-checkpoints --output plate"
    assert "No space left" in refusal(job, ranks=2, status=1)
    assert contents("plate") == before


@pytest.mark.parametrize("step", ["fsync", "replace"])  # among the drafts, and the renames
def test_sigterm_during_a_write_leaves_no_trace(project, step):
    script = f"""if True:
        import itertools, os, signal, tbmor.__main__
        calls, original = itertools.count(), os.{step}
        def terminated(*arguments):
            original(*arguments)
            if next(calls) == 3:
                os.kill(os.getpid(), signal.SIGTERM)
        os.{step} = terminated
        tbmor.__main__.main()
    """
    before = contents()
    result = python("-c", script, *CHANGES[1].split(), status=-signal.SIGTERM)
    assert contents() == before and "PETSC ERROR" not in result.stderr


def test_a_temporary_folder_that_takes_no_file(project, monkeypatch):
    pytest.importorskip("fmpy")
    monkeypatch.setattr(tempfile, "tempdir", "u.csv")
    assert "TMPDIR" in in_process("convert part.h5 part.fmu", status=1)


def field_of(model):
    in_process(f"simulate {model} {SIMULATE} --field x.h5")
    with h5py.File("x.h5") as file:
        return file["x"][()]


def test_a_reduced_model_is_known_by_its_content(project):
    expected = field_of("plate")
    assert expected.shape == (3, 5) and tbmor.load("plate/rom.h5").n < 5
    in_process("convert plate plate/small.mat")
    Path("plate/rom.h5").rename("plate/small.h5")
    assert field_of("plate/small.h5") == pytest.approx(expected)
    assert field_of("plate/small.mat") == pytest.approx(expected)
    shutil.copy("plate/small.h5", "small.h5")
    in_process("run job.toml --method stt --band 1 2 --points 1 --save-bases --output other")
    shutil.copy("small.h5", "other")
    for model in ("small.h5", "other/small.h5"):
        said = in_process(f"simulate {model} {SIMULATE} --field x.h5", status=2)
        assert "is a reduced model" in said


def test_a_full_model_may_be_called_rom(project):
    shutil.copy("part.h5", "rom.h5")
    assert np.array_equal(field_of("rom.h5"), field_of("part.h5"))


def test_a_released_run_keeps_its_validation_when_it_is_moved_aside(here):
    released = ROOT / "tests/released/86a0dfb"
    shutil.copytree(released, "tbmor-output")
    in_process(f"run --example mass-spring --size 5 {RECIPE}")
    assert sorted(os.listdir("tbmor-output/earlier-1")) == [
        "report.json",
        "rom.h5",
        "validation.json",
    ]


def test_our_headings_give_way_to_the_users_names(project):
    in_process(f"simulate part.h5 {SIMULATE} --outputs t --field x.h5")
    assert Path("response.csv").read_text().startswith("time,t,largest,node\n")
    in_process(f"simulate part.h5 {SIMULATE} --outputs largest --field x.h5")
    assert Path("response.csv").read_text().startswith("t,largest,largest_,node\n")
