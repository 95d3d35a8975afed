"""Compiling a program with cmdstanpy."""

import os
import shutil
from collections.abc import Callable
from contextlib import nullcontext, suppress
from copy import deepcopy
from hashlib import sha256
from os import PathLike, fspath
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from pmhmm.inputs.errors import warn
from pmhmm.stan.files import HEADER, files_in_use, include_path

_INSTALL = (
    "Install CmdStan with `python -m cmdstanpy.install_cmdstan`, which needs a C++ compiler and "
    "make, or with `conda install -c conda-forge cmdstan`. If you have it already, set the "
    "environment variable CMDSTAN to its folder."
)


def find_cmdstan() -> str:
    """Return CmdStan's folder, or raise an error that says how to install what is missing."""
    try:
        import cmdstanpy
    except ImportError as error:
        raise ImportError(
            f"cmdstanpy is not installed: `pip install cmdstanpy`, or pmhmm's extra `stan`. "
            f"{_INSTALL}"
        ) from error
    try:
        return str(cmdstanpy.cmdstan_path())
    except ValueError as error:
        raise RuntimeError(f"CmdStan was not found. {_INSTALL} cmdstanpy says: {error}") from error


def with_library(stanc_options: dict[str, Any] | None, *folders: Path) -> dict[str, Any]:
    """Return cmdstanpy's `stanc_options` with `folders`, then the library's, after any others."""
    options = dict(stanc_options or {})
    paths = options.get("include-paths", [])
    if isinstance(paths, str | PathLike):
        paths = fspath(paths).split(",")
    return options | {"include-paths": [*map(fspath, (*paths, *folders, include_path()))]}


def compile_model(
    stan_file: str | PathLike[str],
    *,
    header: bool | None = None,
    stanc_options: dict[str, Any] | None = None,
    **kwargs: Any,
) -> Any:
    """Return a ``cmdstanpy.CmdStanModel`` that can include the library.

    A copy of the library beside the program comes before the installed one.

    Parameters
    ----------
    stan_file : path
        The executable is written beside it, so use `copy_to` for one of the library's programs.
    header : bool, optional
        Whether to use the C++ header, which gives the same results several times as fast. By
        default it is used unless you pass a ``user_header`` of your own, your copy of the library
        differs from the installed one, or the header does not compile. The last two warn.
    stanc_options, **kwargs
        As for ``CmdStanModel``.

    Raises
    ------
    ImportError, RuntimeError
        If cmdstanpy or CmdStan is missing. The message says how to install it.
    """
    find_cmdstan()
    from cmdstanpy import CmdStanModel

    program = Path(stan_file).expanduser().resolve()
    if not program.is_file():
        raise ValueError(f"compile_model: there is no file {program}.")
    options = with_library(stanc_options, program.parent)
    library = files_in_use(options["include-paths"])
    uses_header = _uses_header(header, library, options, kwargs)

    # cmdstanpy goes by dates alone, so it would miss another copy of the library, or the header.
    record, wanted = program.with_name(f".{program.stem}.pmhmm"), _digest(library, uses_header)
    is_stale = os.access(program.parent, os.W_OK) and not (
        record.is_file() and record.read_text() == wanted
    )
    if is_stale:
        kwargs["force_compile"] = True

    def build(**extra: str) -> Any:
        # cmdstanpy writes the header into the options that it is given.
        fresh = deepcopy(kwargs | {"stanc_options": options} | extra)
        return CmdStanModel(stan_file=fspath(stan_file), **fresh)

    model = None
    if uses_header:
        with nullcontext() if header else suppress(ValueError):
            model = _with_header(build, library[HEADER])
    if model is None:
        model = build()  # a mistake in the program is raised from here
        if uses_header:
            wanted = _digest(library, False)
            warn(
                "compile_model: the C++ header did not compile, so this model is in pure Stan, "
                "which is slower. Pass `header=True` to see why, or `header=False` not to try."
            )
    if is_stale:
        record.write_text(wanted)
    return model


def _uses_header(
    header: bool | None, library: dict[str, Path], options: dict[str, Any], kwargs: dict[str, Any]
) -> bool:
    has_own = bool(
        kwargs.get("user_header")
        or "USER_HEADER" in (kwargs.get("cpp_options") or {})
        or "allow-undefined" in options
    )
    if header and has_own:
        raise ValueError(
            "compile_model: CmdStan takes one user header. Leave `header` out, and begin yours "
            f'with `#include "{library[HEADER].as_posix()}"`.'
        )
    if header is not None or has_own:
        return bool(header)
    edited = [
        path
        for name, path in library.items()
        if name.endswith(".stanfunctions")
        and path.read_text(encoding="utf-8") != (include_path() / name).read_text(encoding="utf-8")
    ]
    if edited:
        warn(
            f"compile_model: {edited[0]} differs from the installed library. The C++ header could "
            "bypass an edit, so this model is in pure Stan, which is slower. Choose with "
            "`header=True` or `header=False`, or renew the copy with `pmhmm.stan.copy_to`."
        )
    return not edited


def _with_header(build: Callable[..., Any], header: Path) -> Any:
    if " " not in str(header):
        return build(user_header=str(header))
    with TemporaryDirectory() as folder:  # make cannot take a path with spaces
        copy = Path(shutil.copytree(header.parent, Path(folder) / "pmhmm"))
        return build(user_header=str(copy / header.name))


def _digest(library: dict[str, Path], uses_header: bool) -> str:
    contents = b"".join(path.read_bytes() for path in library.values())
    return f"header={uses_header} {sha256(contents).hexdigest()}\n"
