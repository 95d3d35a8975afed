"""How the examples show their results."""

from pathlib import Path

import arviz as az


def report(idata, var_names=None):
    """Print a summary, and stop if the chains disagree."""
    summary = az.summary(idata, var_names=var_names, round_to=3)
    r_hat = summary["r_hat"].astype(float).max()
    print(summary.head(20).to_string(), f"\nLargest R-hat: {r_hat:.3f}")
    if not r_hat < 1.05:
        raise SystemExit("The chains have not converged.")


def save(figure, name):
    path = Path(__file__).parent / "output" / f"{name}.png"
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"Saved {path}")
