"""The manual's examples run: the blocks of one page in order, in one empty folder.

A block whose first line is ``# NAME.toml``, ``# NAME.csv`` or ``# NAME.py`` is saved under that
name. The other ``python`` blocks share their variables. A ``console`` block holds commands after
``$``, and a ``summary`` block shows how the command before it ends. ``sh`` blocks install, or need
a cluster or the user's own files, and are not run.
"""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
from support import ROOT, in_process, python

from tbmor.cli.jobfile import read_job

PAGES = [*sorted(ROOT.glob("[RC]*.md")), *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
FILE_NAME = re.compile(r"# (\S+\.(?:toml|csv|py))\n")
LABEL = re.compile(r"^  ([a-z][a-z ]*):  ", re.MULTILINE)
# Outside the tutorials, a whole validation would take longer than all else on its page.
SHORT_VALIDATION = ["--grid", "4", "--sweeps", "0"]


def run_command(line, page):
    """What the command prints."""
    words = shlex.split(line, comments=True)
    ranks = None
    if words[0] == "mpiexec":
        ranks = words[2]
        words = words[3:]
    program, *arguments = words
    if program == "ccx":
        if not shutil.which("ccx"):
            pytest.skip("needs CalculiX")
        return subprocess.run(words, check=True, capture_output=True, text=True).stdout
    if program == "tbmor":
        if arguments[0] == "validate" and not page.name.startswith("tutorial"):
            arguments += SHORT_VALIDATION
        if ranks is None and "--ranks" not in arguments:  # a plan for ranks needs PETSc
            return in_process(*arguments)
        return python("-m", "tbmor", *arguments, ranks=ranks).stdout
    assert program == "python", line
    if ">" in arguments:
        Path(arguments[-1]).write_text(python(*arguments[:-2]).stdout)
        return ""
    return python(*arguments, ranks=ranks).stdout


def outline(summary):
    """The verdict and the labels of the rows, which stay when the numbers change."""
    verdict = re.search(r"^The tolerance is [\w ]+:", summary, re.MULTILINE)
    return verdict[0], LABEL.findall(summary[verdict.start() :])


def has_examples(page):
    return re.search("```(python|console|toml)", page.read_text())


@pytest.mark.parametrize("page", [*filter(has_examples, PAGES)], ids=lambda page: page.name)
def test_examples(page, here):
    Path("examples").symlink_to(ROOT / "examples")
    variables = {}
    printed = None
    for language, text in BLOCK.findall(page.read_text()):
        if name := FILE_NAME.match(text):
            Path(name[1]).write_text(text)
            assert language != "toml" or read_job(Path(name[1]))
        elif language == "python":
            exec(text, variables)
        elif language == "console":
            for line in re.findall(r"^\$ (.*)", text, re.MULTILINE):
                printed = run_command(line, page)
        elif language == "summary" and printed is not None:
            assert outline(text) == outline(printed)


def test_every_row_of_the_summaries_shown_is_explained():
    explanations = (ROOT / "docs/summaries.md").read_text()
    blocks = [block for page in PAGES for block in BLOCK.findall(page.read_text())]
    summaries = "".join(text for language, text in blocks if language == "summary")
    labels = set(LABEL.findall(summaries))
    assert labels and not {label for label in labels if f"`{label}`" not in explanations}


def anchors(page):
    """As GitHub makes them of the headings."""
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    prose = BLOCK.sub("", page.read_text())
    for link in re.findall(r"\]\((?!http)([^)]+)\)", prose):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_leads_to_every_page():
    readme = (ROOT / "README.md").read_text()
    assert not [page.name for page in (ROOT / "docs").glob("*.md") if page.name not in readme]


@pytest.mark.parametrize("command", ["run", "validate", "simulate", "info", "convert"])
def test_every_flag_is_in_the_manual(command):
    manual = (ROOT / "docs/command-line.md").read_text()
    flags = set(re.findall(r"--(?!no-|help)[a-z]+(?:-[a-z]+)*", in_process(command, "--help")))
    assert flags and not {flag for flag in flags if flag not in manual}
