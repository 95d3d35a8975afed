"""Where the Stan files are, and getting them to a compiler."""

import re
from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path

HEADER = "pmhmm/pmhmm.hpp"
_LIBRARY = ("pmhmm/**/*.stanfunctions", "pmhmm/**/*.hpp")
_PROSE = r'//[^\n]*|/\*.*?\*/|"[^"\n]*"'  # comments and strings
_INCLUDE = re.compile(_PROSE + r'|#include\s+(?:"([^"\n]+)"|<([^>\n]+)>|(\S+))', re.DOTALL)
# In the library, only a function's first and last lines begin with a letter or a brace.
_FUNCTION = re.compile(r"^[a-z][^(\n]* (\w+)\(.*?^}\n", re.DOTALL | re.MULTILINE)


def include_path() -> Path:
    """Return the folder in which ``#include pmhmm/all.stanfunctions`` is found.

    It also holds the complete programs and their data.

    Examples
    --------
    >>> import pmhmm
    >>> (pmhmm.stan.include_path() / "earthquakes.stan").is_file()
    True
    """
    here = Path(__file__).resolve().parent
    in_wheel, in_clone = here / "library", here.parents[1] / "stan"
    for folder in (in_wheel, in_clone):
        if (folder / "pmhmm" / "all.stanfunctions").is_file():
            return folder
    raise FileNotFoundError(f"The Stan files are not in {in_wheel}. Install pmhmm again.")


def _installed(*patterns: str) -> list[str]:
    source = include_path()
    paths = (path for pattern in patterns for path in source.glob(pattern))
    return sorted(path.relative_to(source).as_posix() for path in paths)


def files_in_use(folders: Sequence[str]) -> dict[str, Path]:
    """Return where stanc finds each of the library's files, given its include paths in order."""
    places = [*(Path(folder).expanduser().resolve() for folder in folders), include_path()]
    return {
        name: next(place / name for place in places if (place / name).is_file())
        for name in _installed(*_LIBRARY)
    }


def copy_to(folder: str | PathLike[str], *, overwrite: bool = False) -> Path:
    """Copy the library, the programs and their data into a folder, and return that.

    Raises
    ------
    FileExistsError
        If that would change a file, unless `overwrite` is set. Nothing is then copied.
    """
    source, folder = include_path(), Path(folder).expanduser().resolve()
    contents = {
        folder / name: (source / name).read_bytes()
        for name in _installed(*_LIBRARY, "*.stan", "*.json")
    }
    stale = {
        path: content
        for path, content in contents.items()
        if not path.exists() or path.read_bytes() != content
    }
    if not overwrite and (clashes := [path for path in stale if path.exists()]):
        names = ", ".join(str(path.relative_to(folder)) for path in clashes)
        raise FileExistsError(
            f"{folder} has other contents in {names}. Choose another folder, or pass --overwrite "
            "(`overwrite=True` in Python)."
        )
    for path, content in stale.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    return folder


def inline_includes(program: str) -> str:
    """Return a program's text with the library's functions in place of its ``#include`` line.

    This is for PyStan, which has no include path. It gives Stan's compiler only one second, so
    functions that the program cannot reach are left out. Other includes are left as they are.

    Examples
    --------
    >>> import pmhmm
    >>> program = "functions { #include pmhmm/all.stanfunctions }"
    >>> program += "model { {1} ~ markov_chain([[1]]); }"
    >>> inlined = pmhmm.stan.inline_includes(program)
    >>> "real markov_chain_lpmf(" in inlined, "hsmm" in inlined
    (True, False)
    """
    names = filter(None, map(_included, _INCLUDE.finditer(program)))
    parts = {name: list(_FUNCTION.finditer(_expanded(name))) for name in names}
    calls = [(_stem(each[1]), _names(each[0])) for part in parts.values() for each in part]
    reached = _names(program)
    while more := {n for stem, called in calls if stem in reached for n in called} - reached:
        reached.update(more)

    def needed(name: str) -> str:
        return "\n" + "\n".join(each[0] for each in parts[name] if _stem(each[1]) in reached)

    return _with_includes(program, needed)


def _expanded(name: str) -> str:
    return _with_includes(_source(name), _expanded)


def _stem(name: str) -> str:
    return re.sub(r"_lu?p[dm]f$", "", name)


def _names(code: str) -> set[str]:
    return {_stem(name) for name in re.findall(r"\w+", re.sub(_PROSE, " ", code, flags=re.DOTALL))}


def _source(name: str) -> str:
    if not (path := include_path() / name).is_file():
        raise FileNotFoundError(f"The library has no {name}. Include pmhmm/all.stanfunctions.")
    return path.read_text(encoding="utf-8")


def _included(found: re.Match[str]) -> str | None:
    """Return the library's file that a match of `_INCLUDE` names, if it names one."""
    name = found[1] or found[2] or found[3] or ""
    return name if name.startswith("pmhmm/") else None


def _with_includes(code: str, contents: Callable[[str], str]) -> str:
    def replacement(found: re.Match[str]) -> str:
        return contents(name) if (name := _included(found)) else found[0]

    return _INCLUDE.sub(replacement, code)
