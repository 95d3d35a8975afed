"""Long sampling runs: `make test-slow`."""

import importlib
import re
import runpy

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from helpers import ROOT, unbundled
from stan_harness import require_cmdstan, require_pystan

import pmhmm

pytestmark = pytest.mark.slow
EXAMPLES = ROOT / "examples"
PAGES = [EXAMPLES.parent / "README.md", *sorted((EXAMPLES.parent / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def examples_on_path(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    yield
    plt.close("all")


@pytest.mark.parametrize("name", sorted({path.stem for path in EXAMPLES.glob("*.py")} - {"output"}))
def test_example_runs(name, capsys):
    if name.endswith("cmdstanpy"):
        require_cmdstan()
    runpy.run_path(EXAMPLES / f"{name}.py", run_name="__main__")
    assert f"{name}.png" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore:With 4 states")  # the first tutorial discusses that warning
@pytest.mark.parametrize("page", [p.name for p in PAGES if "```python" in p.read_text()])
def test_the_code_in_the_docs_runs(page):
    (text,) = (path.read_text() for path in PAGES if path.name == page)
    blocks = re.findall(r"```python\n(.*?)```", text, re.S)
    assert blocks
    if page == "stan.md":
        require_pystan()
        blocks = [block for block in blocks if "compile_model" not in block]
    exec("\n".join(blocks), {})


@pytest.mark.parametrize(("page", "name"), [("movement.md", "elk"), ("multi_state.md", "cav")])
def test_a_tutorial_runs_on_the_real_data_too(page, name, tmp_path, monkeypatch):
    unbundled(name).to_csv(tmp_path / f"{name}.csv")
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)
    exec("\n".join(blocks), names := {})
    assert len(names[name]) == len(unbundled(name))
    r_hat = az.rhat(names["idata"])
    assert max(float(r_hat[each].max()) for each in r_hat.data_vars) < 1.01


def test_the_cmdstanpy_code_in_the_docs_runs(tmp_path, monkeypatch):
    require_cmdstan()
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(
        r"```python\n(.*?)```", (EXAMPLES.parent / "docs/stan.md").read_text(), re.S
    )
    (block,) = (block for block in blocks if "compile_model" in block)
    exec(block, names := {})
    assert names["idata"].posterior["rate"].shape == (4, 1000, 3)


@pytest.mark.parametrize("name", ["earthquakes", "geyser"])
def test_example_converges_on_ten_seeds(name):
    example = importlib.import_module(name)
    with example.build_model():
        r_hats = [az.rhat(example.fit(seed)) for seed in range(10)]
    largest = [max(float(r_hat[v].max()) for v in r_hat.data_vars) for r_hat in r_hats]
    print(f"{name}: largest R-hat {max(largest):.4f}")
    assert max(largest) <= 1.01


def test_loo_chooses_the_number_of_states():
    truth = pmhmm.HMM.dist(0.1 + 0.7 * np.eye(3), pm.Poisson.dist([2, 10, 25]), steps=300)
    y, fits = pm.draw(truth, random_seed=0), {}
    for states in (2, 3):
        with pm.Model():
            emission = pm.Poisson.dist(pm.LogNormal("rate", 2, 1.5, shape=states))
            pmhmm.HMM("y", pm.Dirichlet("P", np.ones((states, states))), emission, observed=y)
            idata = pm.sample(500, initvals=pmhmm.find_starts(random_seed=0)[0], random_seed=0)
            pmhmm.log_likelihood(idata)
        fits[f"{states} states"] = idata
    assert az.compare(fits).index[0] == "3 states"
