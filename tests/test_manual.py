"""The manual's examples run: the blocks of one page in order, in one empty folder.

``python`` blocks are joined into one program. ``console`` blocks hold commands after ``$``. A
block whose first line is ``# NAME.toml``, ``# NAME.csv`` or ``# NAME.py`` is saved under that name.
``sh`` blocks need the user's own machine or files, and are not run.
"""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
from support import ROOT, cli, python

from tbmor.cli.jobfile import read_job

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def run_command(line):
    words, ranks = shlex.split(line, comments=True), None
    if words[0] == "mpiexec":
        ranks, words = words[2], words[3:]
    if words[0] == "ccx":
        if not shutil.which("ccx"):
            pytest.skip("needs CalculiX")
        subprocess.run(words, check=True, capture_output=True)
        return
    assert words[0] in ("tbmor", "python", ".venv/bin/python"), line
    if words[0] == "tbmor":
        words = ["python", "-m", *words]
    if ">" in words:
        Path(words[-1]).write_text(python(*words[1:-2]).stdout)
    else:
        python(*words[1:], ranks=ranks)


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if re.search("```(python|console|toml)", p.read_text())],
    ids=lambda p: p.name,
)
def test_examples(page, here):
    program, commands = "", []
    Path("examples").symlink_to(ROOT / "examples")
    for language, text in BLOCK.findall(page.read_text()):
        if name := re.match(r"# (\S+\.(toml|csv|py))\n", text):
            Path(name[1]).write_text(text)
            assert name[2] != "toml" or read_job(Path(name[1]))
        elif language == "python":
            program += text
        elif language == "console":
            commands += [line[2:] for line in text.splitlines() if line.startswith("$ ")]
    python("-c", program)
    for line in commands:
        run_command(line)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    prose = BLOCK.sub("", page.read_text())
    targets = re.findall(r"\]\((?!http)([^)#]+)", prose)
    assert all((page.parent / target).exists() for target in targets)


def test_every_flag_is_in_the_manual():
    manual = (ROOT / "docs/command-line.md").read_text()
    helps = "".join(cli(f"{command} --help").stdout for command in ("run", "validate", "simulate"))
    flags = set(re.findall(r"--(?!no-|help)[a-z]+(?:-[a-z]+)*", helps))
    assert len(flags) > 25 and not {flag for flag in flags if flag not in manual}
