"""Write the repetitive part of the Stan library, stan/pmhmm/generated."""

import argparse
from pathlib import Path

import any_emission
from emissions import EMISSIONS
from layout import file
from statements import Statements


def contents() -> dict[str, str]:
    """Return the text of each file."""
    files = {}
    for model in any_emission.CHAINS:
        files[f"{model}_rejections"] = file(
            f"The messages of the {model}_ functions. Stan cannot pass a name as a value, so each "
            "function has its own copy.",
            any_emission.rejections(model),
        )
        files[f"{model}_overloads"] = file(
            f"The {model}_ functions for the other forms of their arguments.",
            any_emission.overloads(model),
        )
    for emission in EMISSIONS:
        missing = "-1" if emission.data.suffix == "lpmf" else "NaN"
        files[emission.name] = file(
            f"{emission.name}_hmm and {emission.name}_hsmm. A value of {missing} is missing.",
            Statements(emission).functions(),
        )
    return files


def main() -> None:
    """Run the command."""
    parser = argparse.ArgumentParser(prog="python stan/generator", description=__doc__)
    default = Path(__file__).resolve().parents[1] / "pmhmm" / "generated"
    parser.add_argument("folder", nargs="?", type=Path, default=default, help="write here instead")
    folder = parser.parse_args().folder
    folder.mkdir(exist_ok=True)
    for name, text in contents().items():
        (folder / f"{name}.stanfunctions").write_text(text, encoding="utf-8", newline="\n")


if __name__ == "__main__":
    main()
