"""Write the CSV files in this folder with the real CmdStan: `python make.py`, from here."""

import re
import shutil
import tempfile
from pathlib import Path

import cmdstanpy

# Stan reads back only simplexes that sum to 1 within 1e-8.
COMMON = {"data": "tiny.json", "seed": 1, "sig_figs": 10}


def fits(program, **common):
    """Return a fit of each kind."""
    quiet = {"show_progress": False, **common}
    warm = {"iter_warmup": 5, "iter_sampling": 7, "thin": 2, "save_warmup": True}
    mode = program.optimize(jacobian=True, **common)
    return {
        "sample": program.sample(chains=2, **warm, **quiet),
        "fixed": program.sample(chains=1, iter_sampling=4, fixed_param=True, **quiet),
        "optimize": mode,
        "iterations": program.optimize(save_iterations=True, **common),
        "variational": program.variational(draws=4, require_converged=False, **common),
        "laplace": program.laplace_sample(mode=mode, draws=4, **common),
        "pathfinder": program.pathfinder(draws=4, **common),
    }


def save(name, fit):
    files = [Path(each) for each in vars(fit).get("csv_files") or [fit.csv_file]]
    for chain, csv in enumerate(files, start=1):
        stem = f"{name}_{chain}" if len(files) > 1 else name
        for ending in (".csv", "_config.json"):
            text = csv.with_name(csv.stem + ending).read_text().replace("\\/", "/")
            text = text.replace(str(csv), f"{stem}.csv")
            text = re.sub(r'(mode"? ?[=:] "?)/[^"\s]*', r"\1optimize.csv", text)
            text = re.sub(r'/[^"\s]*/[^"\s]*\.csv', "previous.csv", text)
            if ending != ".csv":
                text = re.sub(r"\n\s*", "", text) + "\n"
            Path(stem + ending).write_text(text)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        program = cmdstanpy.CmdStanModel(stan_file=shutil.copy("tiny.stan", folder))
        made = fits(program, **COMMON)
        for name, fit in made.items():
            save(name, fit)
        for name in ("sample", "iterations", "variational", "pathfinder"):
            again = program.generate_quantities(previous_fit=made[name], **COMMON | {"seed": 2})
            save(f"after_{name}", again)
        save("rounded", program.pathfinder(draws=4, **COMMON | {"sig_figs": 6}))
