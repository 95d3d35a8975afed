"""Installs into new environments outside the checkout: `make test-install`. They need a network."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

pytestmark = pytest.mark.install
ROOT = Path(__file__).parents[2]
STRICT = """
import pathlib, warnings
def refuse(message, category, filename, *_):
    assert "pmhmm" not in pathlib.Path(filename).parts + (filename,), (filename, message)
    assert filename != __file__, message
warnings.simplefilter("always")
warnings.showwarning = refuse
"""
AFTERWARDS = """
assert "site-packages" in pmhmm.__file__
assert 0.5 < regimes.sel(year=1943, state=2) <= 1 and future["count"].sizes["step"] == 10
assert (pathlib.Path(pmhmm.stan.include_path()) / "pmhmm/all.stanfunctions").is_file()
try:
    pm.compile([], pm.logp(pmhmm.HMM.dist([[1]], pm.Normal.dist(), steps=2), [0, 1]), mode="JAX")
    raise AssertionError("JAX was not asked for")
except ImportError as error:
    assert 'pip install ".[jax]"' in str(error)
print("PyMC", pm.__version__)
"""


def lowest_versions():
    wanted = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    return [each.split(",")[0].replace(">=", "==") for each in wanted]


@pytest.mark.parametrize("source", ["wheel", "git", "lowest"])
def test_the_readme_runs_after_an_install(source, tmp_path):
    if source == "lowest" and sys.version_info >= (3, 12):
        pytest.skip("the lowest versions are those for Python 3.11")
    clean = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}

    def run(*command):
        done = subprocess.run(command, cwd=tmp_path, env=clean, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr[-3000:]
        return done.stdout

    run(sys.executable, "-m", "venv", "env")
    python, wanted = tmp_path / "env" / "bin" / "python", [f"git+{ROOT.as_uri()}"]
    if source != "git":
        run(python, "-m", "pip", "wheel", "--no-deps", ROOT)
        wanted = [*tmp_path.glob("*.whl"), *(lowest_versions() if source == "lowest" else [])]
    run(python, "-m", "pip", "install", "--no-compile", *wanted)
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S).group(1)
    (tmp_path / "example.py").write_text(STRICT + example + AFTERWARDS)
    assert f"PyMC {5 if sys.version_info < (3, 12) else 6}." in run(python, "example.py")
    assert "site-packages" in run(python, "-W", "error:::pmhmm", "-m", "pmhmm.stan")
