"""The manual's examples run, and its tables say what the code does."""

import ast
import inspect
import re
import runpy
import sys
from dataclasses import MISSING, fields

import pytest

from holstein_hpc import (
    Holstein,
    InputError,
    Result,
    analysis,
    ed,
    load,
    maxent,
    mps,
    plot,
    polaron,
    qmc,
    run_job,
    theory,
)
from holstein_hpc.model.lattices import LATTICES
from holstein_hpc.workflow.job import Job, normalise, parse
from holstein_hpc.workflow.scan import point_jobs
from holstein_hpc.workflow.solvers import SOLVERS
from tests.models import BREATHING, FLUX_LADDER, LOPSIDED, ONE_ATOM
from tests.support import ROOT, execute
from tests.workflow.test_advice import CASES

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
QUICK = ("README.md", "job-file.md", "clusters.md")
# Only that a page runs is tested here, so its job may be smaller than the one that the reader gets.
SMALLER = {
    "charge-order.md": {"samples = 1600": "samples = 64", "warmup = 100": "warmup = 10"},
    "crossover.md": {
        "[0.01, 0.1, 0.3]": "[0.3]",
        "omega0 = 0.8": "omega0 = 4.0",
        '"dmft"': '"dmft"\ntolerance = 0.2\nbroadening = 0.2',
        "sites = 6": "sites = 2",
        "samples = 2000": "samples = 64",
    },
    "dirac.md": {"samples = 2000": "samples = 64", "warmup = 100": "warmup = 10"},
    "melting.md": {"sites = 32": "sites = 6", "resolution = 0.15": "resolution = 0.6"},
    "mobility.md": {
        "sites = 32": "sites = 2",
        "omega0 = 12\ng = 1.0": "omega0 = 100\ng = 0.1",
        "resolution = 11": "resolution = 200",
        "tolerance = 0.5": "tolerance = 0.9",
        "samples = 3000": "samples = 200",
    },
    "notebook.ipynb": {
        ": sea, ": ": dict(sea, broadening=0.02), ",
        "), hartree=False": ").sel(omega=slice(-0.05, 0.05)), hartree=False",
        "[[16, 16], [-2, 2]]": "[[4, 4], [-1, 1]]",
        "spinful=True), electrons=2": "spinful=True), electrons=2, tolerance=1e-2",
    },
    "photoemission.md": {"lambda = 0.5": "lambda = 0.2", "3e-3": "2e-2"},
    "python.md": {"sites=12": "sites=6", "omega0=0.4": "omega0=1.0", '"omega0": 0.4': '"omega0": 1.0'},
    "resistivity.md": {
        "[0.6, 1.0, 1.31, 1.4]": "[0.6]",
        "[0.6, 1.0]": "[0.6]",
        "[80, 110, 170, 260, 400, 600, 900]": "[80]",
        "[20, 30, 45]": "[45]",
        "tolerance = 0.04": "tolerance = 0.2",
    },
    "sidebands.md": {
        "sites = 24": "sites = 4",
        "resolution = 0.25": "resolution = 1.0",
        "[2, 8]": "[1, 2]",
        "electrons=8": "electrons=2",
    },
}


def shrunk(page):
    text = page.read_text()
    for printed, smaller in SMALLER.get(page.name, {}).items():
        assert printed in text
        text = text.replace(printed, smaller)
    return text


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[] if page.name in QUICK else [pytest.mark.long])
        for page in PAGES
        if blocks(page.read_text(), "(?:python|toml|sh)")
    ],
    ids=lambda page: page.name,
)
def test_examples(tmp_path, page):
    """Blocks marked sh, python and toml run. Those marked text are for a cluster, or take long."""
    (tmp_path / "jobs").symlink_to(ROOT / "jobs")
    for text in blocks(page.read_text(), "toml"):
        assert all(isinstance(job, Job) for job in point_jobs({"scan": {}} | parse(text)).values())
    execute(["bash", "-euc", "".join(blocks(shrunk(page), "sh"))], cwd=tmp_path)
    execute([sys.executable, "-c", "".join(blocks(shrunk(page), "python"))], cwd=tmp_path)


@pytest.mark.long
def test_the_notebook(tmp_path):
    output = tmp_path / "done.ipynb"
    output.write_text(shrunk(DOCS / "tutorials/notebook.ipynb"))
    execute(["jupyter", "execute", "--inplace", output], cwd=tmp_path)
    assert "image/png" in output.read_text()
    assert "<caption>EDResult" in output.read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_tables_of_job_keys_are_current():
    script, page = runpy.run_path(str(DOCS / "job_tables.py")), (DOCS / "job-file.md").read_text()
    assert {name for _, name, _ in script["MARKED"].findall(page)} == {"model", *SOLVERS}
    assert script["current"](page) == page, "run: python docs/job_tables.py"


PUBLIC = [Holstein, run_job, load, plot, Result.save, ed.solve, qmc.solve, mps.solve, polaron.solve, theory.solve]
PUBLIC += [maxent.solve, maxent.from_qmc, *(getattr(analysis, name) for name in analysis.__all__)]


@pytest.mark.parametrize("function", PUBLIC, ids=lambda function: f"{function.__module__}.{function.__name__}")
def test_a_public_docstring_explains_every_parameter(function):
    names = inspect.signature(function).parameters.keys() - {"self"}
    assert [name for name in names if not re.search(f"`{name}[`=]", function.__doc__)] == []


@pytest.mark.parametrize("name", SOLVERS)
def test_a_signature_has_every_key_with_its_default(name):
    """So an editor can show them."""
    for function in (maxent.solve, maxent.from_qmc) if name == "maxent" else [globals()[name].solve]:
        given = {key: parameter.default for key, parameter in inspect.signature(function).parameters.items()}
        for field in fields(SOLVERS[name].settings):
            assert field.name in given
            assert field.default in (MISSING, given[field.name])


def test_every_citation_is_in_the_bibliography_and_every_source_is_cited():
    listed = set(re.findall(r"^## (.*)", (DOCS / "methods/bibliography.md").read_text(), re.MULTILINE))
    cited = {key for page in PAGES for key in re.findall(r"bibliography.md#([\w-]+)\)", page.read_text())}
    assert cited == {title.lower().replace(" ", "-") for title in listed} != set()


ED, QMC = {"electrons": 1, "max_phonons": 2}, {"beta": 1.0, "mu": 0.0, "samples": 64}
COLUMNS = {
    "ED": ("ed", ED),
    "ED, T > 0": ("ed", ED | {"beta": 1.0}),
    "hybrid": ("qmc", QMC | {"sampler": "hmc", "fermions": "dense"}),
    "iterative": ("qmc", QMC | {"sampler": "hmc", "fermions": "iterative"}),
    "worm": ("qmc", QMC | {"sampler": "worm"}),
    "Lang–Firsov": ("qmc", QMC | {"sampler": "lang-firsov"}),
    "polaron": ("polaron", {}),
    "pair": ("polaron", {"electrons": 2}),
    "MPS": ("mps", {"electrons": 1}),
    "MPS, T > 0": ("mps", {"electrons": 0, "beta": 1.0}),
    "theory": ("theory", {}),
    "DMFT": ("theory", {"method": "dmft", "density": 0.3}),
}
MODEL_ROWS = {
    "Every named lattice": [{"lattice": name} for name in LATTICES],
    "A cell of your own": [{"cell": LOPSIDED}],
    "A twist other than 0 and 1": [{"twist": 0.3}],
    "No spin": [{"spinful": False}],
    "Spin": [{"spinful": True}],
    "A Hubbard U": [{"spinful": True, "hubbard_u": 1.0}],
    "A V between neighbours": [{"hubbard_v": 1.0}],
    "Open ends": [{"boundary": "open"}],
    "The phase of a bond": [{"cell": FLUX_LADDER}],
    "Orbitals on one atom": [{"cell": ONE_ATOM}],
    "Several local branches": [{"phonons": [{"omega0": 2.0, "g": 0.1}]}],
    "Dispersion": [{"phonon_hopping": 0.1}],
    "A range of the coupling": [{"coupling_range": [0.2]}],
    "The `bond` coupling": [{"coupling": "bond"}],
    "The `peierls` coupling": [{"coupling": "peierls"}],
    "The `acoustic` coupling": [{"coupling": "acoustic"}],
    "The `froehlich` and `forward` couplings": [
        {"coupling": "froehlich", "dimensions": 2},
        {"coupling": "forward", "coupling_length": 1.0, "dimensions": 2},
    ],
    "A coupling of your own": [{"coupling": BREATHING}],
}
SOLVER_ROWS = {
    "A(k,ω)": lambda name: {"qmc": {"dynamic": True}, "mps": {"resolution": 0.1}, "theory": {}}.get(
        name, {"moments": 8}
    ),
    "σ(ω)": lambda name: {"conductivity": True} | ({"electrons": 1} if name == "mps" else {}),
    "S(q,ω) and B(q,ω)": lambda name: {"response": True},
    "A fixed number of electrons": lambda name: {"electrons": 1, "mu": None} if name in ("qmc", "theory") else {},
}


def is_taken(row, column):
    name, keys = COLUMNS[column]
    keys = {
        key: value for key, value in (keys | SOLVER_ROWS.get(row, lambda name: {})(name)).items() if value is not None
    }
    try:
        for terms in MODEL_ROWS.get(row, [{}]):
            model = {"sites": 3, "omega0": 1.0, "g": 0.2, "spinful": column == "iterative"} | terms
            Job.from_tables(normalise({"model": model, name: keys}))
    except InputError:
        return "no"
    return "yes"


def test_the_table_of_solvers_is_what_the_code_takes():
    lines = (DOCS / "solvers.md").read_text().partition("\n## ")[0].splitlines()
    (_, *columns), *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines if line.startswith("| "))
    expected = [[row, *(is_taken(row, column) for column in COLUMNS)] for row in [*MODEL_ROWS, *SOLVER_ROWS]]
    assert (columns, rows) == (list(COLUMNS), expected)


def source_nodes(kind):
    trees = (ast.parse(path.read_text()) for path in (ROOT / "holstein_hpc").rglob("*.py"))
    return [node for tree in trees for node in ast.walk(tree) if isinstance(node, kind)]


def test_the_manual_has_every_warning_as_the_code_words_it():
    texts = [node.value for node in source_nodes(ast.Constant) if isinstance(node.value, str)]
    codes = {call.args[0].value for call in source_nodes(ast.Call) if ast.unparse(call.func) == "WarningKind"}
    quoted = re.findall(r'^\| "(.*?)" \|', (DOCS / "warnings.md").read_text(), re.MULTILINE)
    assert len(codes) > len(CASES)
    assert [code for code in codes if not any(words in code for words in quoted)] == []
    assert [words for words in quoted if not any(words in text for text in texts)] == []


def test_no_warning_goes_without_a_code():
    appended = [
        call for call in source_nodes(ast.Call) if re.search("(warnings|doubts).append", ast.unparse(call.func))
    ]
    assert len(appended) > 10
    assert [call.lineno for call in appended if isinstance(call.args[0], ast.Constant | ast.JoinedStr)] == []
