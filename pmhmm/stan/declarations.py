"""Which of a Stan program's variables are integers, which its output does not record.

The text is read here because a saved fit is often opened where there is no stanc.
"""

import re
from collections.abc import Collection, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

Declared = dict[str, bool]  # whether each variable is an integer

_NOT_CODE = re.compile(r'"[^"\n]*"|//[^\n]*|/\*.*?\*/', re.S)
_INCLUDE = re.compile(r'^[ \t]*#include\s+["<]?([^\s">]+).*', re.M)
_BLOCK = re.compile(r"\s*(data|(transformed\s+)?parameters|generated\s+quantities)\s*")
_DECLARATION = re.compile(
    r"\s*(?:array\s+)?(int|real|complex\w*|\w*vector|\w*matrix|simplex|\w*ordered|cholesky_\w+"
    r"|tuple)\b\s*(?:<[^>]*>)?(.*)",
    re.S,
)


def _with_includes(code: str, folders: Sequence[Path], inside: tuple[Path, ...] = ()) -> str:
    def included(line: re.Match[str]) -> str:
        for path in (folder / line[1] for folder in folders):
            if path.is_file() and path not in inside:
                return _with_includes(path.read_text("utf-8", "replace"), folders, (*inside, path))
        return ""

    return _INCLUDE.sub(included, code)


def declared_in(code: str, folders: Sequence[Path] = ()) -> Declared:
    """Return the data and the saved variables of a program, whose includes are in `folders`."""
    outside, statements, depth = "", "", 0
    declared: Declared = {}
    for piece in re.split(r"([][(){}])", _NOT_CODE.sub(" ", _with_includes(code, folders))):
        if piece in ("(", "[", "{"):
            depth += 1
        elif piece in (")", "]", "}"):
            depth -= 1
            # A brace ends a statement, or else an array whose declaration may go on after a comma.
            statements += {"}": "}"}.get(piece, " ") if depth == 1 else ""
            if depth == 0:
                declared |= _declared_by(statements) if _BLOCK.fullmatch(outside) else {}
                outside, statements = "", ""
        elif depth == 0:
            outside += piece
        elif depth == 1:
            statements += piece
    return declared


def _declared_by(statements: str) -> Declared:
    """Read a block from which everything in brackets has been taken out."""
    declared: Declared = {}
    for statement in re.split(r";|\}(?=\s*\w)", statements):
        if found := _DECLARATION.match(statement.lstrip("} \t\r\n")):
            names = re.findall(r"(?:^|,)\s*(\w+)", found[2])
            declared |= dict.fromkeys(names, found[1] == "int")
    return declared


def of_given(program: Any, folders: Sequence[Path], names: Collection[str]) -> Declared:
    """Return the declarations of the program that a user says has these variables."""
    if hasattr(program, "program_code"):
        declared = declared_in(program.program_code)
    else:
        if hasattr(program, "stan_file"):
            if program.stan_file is None:
                raise ValueError("program was made from an executable alone. Pass its .stan file.")
            program = program.stan_file
        if not isinstance(program, str | PathLike):
            raise TypeError(
                "program must be a .stan file, a CmdStanModel or what `stan.build` returns, but is "
                f"of type {type(program).__name__}."
            )
        path = Path(program)
        declared = declared_in(path.read_text("utf-8", "replace"), [path.parent, *folders])
    if absent := [name for name in names if name not in declared]:
        raise ValueError(f"the fit has {absent}, which program does not declare. Is it another?")
    return declared


def of_found(file_name: str, folders: Sequence[Path], names: Collection[str]) -> Declared:
    """Return the declarations of the files of that name that have these variables, if any do."""
    declared: Declared = {}
    for path in dict.fromkeys(folder / file_name for folder in folders):
        try:
            found = declared_in(path.read_text("utf-8", "replace"), [path.parent, *folders])
        except OSError:
            continue
        if found.keys() >= set(names):
            # Where two copies differ, a real loses nothing.
            declared |= {
                name: is_int and declared.get(name, True) for name, is_int in found.items()
            }
    return declared


def is_whole(values: np.ndarray) -> bool:
    """Whether a Stan integer could have had these values. A failed draw is NaN."""
    return values.dtype.kind == "f" and bool(
        np.all((values == np.round(values)) & (np.abs(values) < 2.0**32))
    )


def with_declared_type(values: np.ndarray, is_int: bool | None) -> np.ndarray:
    """Return the draws as integers if so declared or, with no declaration, if they look it."""
    if is_int is False or not is_whole(values):
        return values
    # A constant shows nothing, and six digits make every real from 100,000 up look whole.
    if is_int or (values.size and np.ptp(values) > 0 and np.median(np.abs(values)) < 1e5):
        return values.astype("int64")
    return values
