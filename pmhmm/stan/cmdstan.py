"""Compiling a program with cmdstanpy."""

from os import PathLike, fspath
from typing import Any

from pmhmm.stan.files import include_path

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


def with_library(stanc_options: dict[str, Any] | None) -> dict[str, Any]:
    """Return cmdstanpy's `stanc_options` with the library's folder after any others."""
    options = dict(stanc_options or {})
    paths = options.get("include-paths", [])
    if isinstance(paths, str | PathLike):
        paths = fspath(paths).split(",")
    return options | {"include-paths": [*map(fspath, paths), str(include_path())]}


def compile_model(
    stan_file: str | PathLike[str], *, stanc_options: dict[str, Any] | None = None, **kwargs: Any
) -> Any:
    """Return a ``cmdstanpy.CmdStanModel`` that can include the library.

    Parameters
    ----------
    stan_file : path
        The executable is written beside it, so use `copy_to` for one of the library's programs.
    stanc_options, **kwargs
        As for ``CmdStanModel``.

    Raises
    ------
    ImportError, RuntimeError
        If cmdstanpy or CmdStan is missing. The message says how to install it.
    """
    find_cmdstan()
    from cmdstanpy import CmdStanModel

    options = with_library(stanc_options)
    return CmdStanModel(stan_file=fspath(stan_file), stanc_options=options, **kwargs)
