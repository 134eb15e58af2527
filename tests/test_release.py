"""What a release says of itself agrees with the package."""

import re

import pytest

from holstein_hpc import __version__
from holstein_hpc.cli.main import main
from holstein_hpc.workflow.job import Job, normalise, parse
from holstein_hpc.workflow.solvers import SOLVERS
from tests.support import ROOT


def test_the_citation_and_the_changelog_have_the_version_of_the_package():
    assert re.findall(r"^version: (.*)", (ROOT / "CITATION.cff").read_text(), re.MULTILINE) == [__version__]
    assert re.findall(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text(), re.MULTILINE)[0] == __version__


def test_the_help_names_every_solver_and_its_job_is_valid(capsys):
    with pytest.raises(SystemExit):
        main(["--help"])
    text = capsys.readouterr().out
    assert set(re.findall(r"^  \[(\w+)\]  ", text, re.MULTILINE)) == set(SOLVERS)
    job = text.partition("job.toml:\n")[2].partition("Then:")[0]
    assert list(Job.from_tables(normalise(parse(job))).settings) == ["polaron"]
