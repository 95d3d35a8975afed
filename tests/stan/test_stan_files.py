"""The Stan files as a user meets them, checked by stanc alone; and the Python layer."""

import inspect
import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from stan_harness import INCLUDE, stanc

import pmhmm
from pmhmm.stan.__main__ import main
from pmhmm.stan.cmdstan import with_library

ROOT, FOLDER = Path(__file__).parents[2], pmhmm.stan.include_path()
TOPICS = sorted((FOLDER / "pmhmm").rglob("*.stanfunctions"))
PROGRAMS = ["earthquakes", "panel", "semi_markov", "volatility"]
MANUAL = (ROOT / "docs" / "stan.md").read_text()
# What comes before each function, its type, its name and its arguments.
FUNCTIONS = [
    found
    for path in TOPICS
    for found in re.findall(r"(..)\n([a-z][^(\n]*) (\w+)\(([^{]*)\) {", path.read_text(), re.S)
]
PUBLIC = [found[1:] for found in FUNCTIONS if not found[2].startswith("pmhmm_")]


def assert_passes(program, tmp_path, *flags, **options):
    if isinstance(program, str):
        (path := tmp_path / "program.stan").write_text(program)
    done = stanc(
        path if isinstance(program, str) else program,
        *flags,
        f"--o={tmp_path / 'out.hpp'}",
        **options,
    )
    assert done.returncode == 0, done.stderr
    # Pedantic mode may remark on a program's own priors, but not on the library.
    assert not (re.search("stanfunctions|inside function", done.stderr) if flags else done.stderr)


@pytest.mark.parametrize("name", PROGRAMS)
@pytest.mark.parametrize("flags", [(), ("--O1",), ("--warn-pedantic",)])
def test_every_program_passes_stanc(name, flags, tmp_path):
    assert sorted(path.stem for path in FOLDER.glob("*.stan")) == PROGRAMS
    assert_passes(FOLDER / f"{name}.stan", tmp_path, *flags)


@pytest.mark.parametrize("name", PROGRAMS)
def test_every_program_has_its_data(name):
    declared = json.loads(stanc(FOLDER / f"{name}.stan", "--info").stdout)["inputs"]
    assert declared.keys() == json.loads((FOLDER / f"{name}.json").read_text()).keys()


def test_copying_the_folder_beside_a_program_is_enough(tmp_path):
    shutil.copytree(FOLDER / "pmhmm", tmp_path / "pmhmm")
    (tmp_path / "mine.stan").write_text((FOLDER / "earthquakes.stan").read_text())
    # The program's own folder is the include path that cmdstanpy and cmdstanr supply.
    info = json.loads(stanc(tmp_path / "mine.stan", "--info", include=tmp_path).stdout)
    expected = [tmp_path / "pmhmm/all.stanfunctions", *tmp_path.glob("*/*/**/*.stanfunctions")]
    assert sorted(map(Path, info["included_files"])) == sorted(expected)


def test_every_function_has_a_doc_comment_and_a_name_of_its_own():
    assert len(FUNCTIONS) == sum(path.read_text().count("\n}\n") for path in TOPICS)
    assert [name for before, _, name, _ in FUNCTIONS if before != "*/"] == []
    built_in = re.findall(r"^(\w+)\(", stanc("--dump-stan-math-signatures").stdout, re.M)
    assert "hmm_marginal" in built_in
    assert not {name for _, name, _ in PUBLIC} & set(built_in)


def types_of(arguments):
    return [" ".join(each.split()[:-1]) for each in re.split(r",\s", arguments) if each]


def test_every_released_signature_is_still_there():
    now = {f"{kind} {name}({', '.join(types_of(arguments))})" for kind, name, arguments in PUBLIC}
    assert set(Path(__file__).with_name("api.txt").read_text().splitlines()) - now == set()


def calling_every_public_function():
    plain = {"real": "x", "vector": "v", "matrix": "M", "int": "1"}
    examples = plain | {f"array[] {kind}": "{" + each + "}" for kind, each in plain.items()}
    examples |= {f"array[,] {kind}": "{{" + each + "}}" for kind, each in plain.items()}
    model, generated = "", ""
    for _, name, arguments in PUBLIC:
        values = [examples[each] for each in types_of(arguments)]
        line = f"print({name}({', '.join(values)}));\n"
        if name.endswith("_rng"):
            generated += line
        elif name.endswith(("_lpdf", "_lpmf")):
            model += line.replace(", ", " | ", 1)
            model += f"{values[0]} ~ {name[:-5]}({', '.join(values[1:])});\n"
        else:
            model += line
    program = f"{INCLUDE}}}\nparameters {{ real x; vector[2] v; matrix[2, 2] M; }}\n"
    return program + f"model {{\n{model}}}\ngenerated quantities {{\n{generated}}}"


def test_the_oldest_stanc_takes_a_call_of_every_public_function(tmp_path):
    if not (oldest := os.environ.get("OLDEST_STANC")):
        pytest.skip("OLDEST_STANC does not name the stanc of Stan 2.32")
    assert "v2.32" in subprocess.check_output([oldest, "--version"], text=True)
    assert_passes(calling_every_public_function(), tmp_path, binary=oldest)


def test_no_name_has_a_suffix_that_was_special_in_stan_2_32():
    assert [name for _, _, name, _ in FUNCTIONS if name.endswith("_log")] == []


def test_the_core_is_all_that_any_other_part_needs(tmp_path):
    def included(path):
        return re.findall(r"^#include (\S+)", (FOLDER / path).read_text(), re.M) or [path]

    parts = [path.relative_to(FOLDER).as_posix() for path in TOPICS]
    parts = [
        each for each in parts if re.fullmatch(r"pmhmm/(generated/)?(?!all|hs?mm_)[^/]+", each)
    ]
    whole = included("pmhmm/all.stanfunctions")
    assert sorted(name for part in parts for name in included(part)) == sorted(whole)
    for part in parts:
        names = dict.fromkeys(["pmhmm/core.stanfunctions", part])
        assert_passes(
            "functions {\n" + "".join(f"#include {n}\n" for n in names) + "}\nmodel { print(1); }",
            tmp_path,
        )


def test_inlining_takes_from_one_part_what_another_needs(tmp_path):
    program = (
        "functions {\n#include pmhmm/core.stanfunctions\n#include pmhmm/counts.stanfunctions\n}"
    )
    inlined = pmhmm.stan.inline_includes(program + "model { {1, 2} ~ poisson_inar(0.5, 1); }")
    assert "hsmm" not in inlined
    assert_passes(inlined, tmp_path, include=tmp_path)


def test_a_call_of_every_public_function_passes_pedantic_mode(tmp_path):
    program = calling_every_public_function()
    assert_passes(program, tmp_path, "--warn-pedantic")
    assert_passes(pmhmm.stan.inline_includes(program), tmp_path, include=tmp_path)


def test_the_generated_files_are_current(tmp_path):
    subprocess.run([sys.executable, FOLDER / "generator", tmp_path], check=True)
    assert contents(tmp_path) == contents(FOLDER / "pmhmm" / "generated"), "python stan/generator"


@pytest.mark.parametrize("block", re.findall(r"```stan\n(.*?)```", MANUAL, re.S))
def test_the_programs_in_the_manual_pass_stanc(block, tmp_path):
    assert_passes(block, tmp_path)


def test_the_manual_names_every_public_function():
    # The manual gives these prefixes and suffixes once, for a whole table.
    prefixes = "hs?mm_|transitions_|(poisson|negative_binomial)_(?=in|n?dar|branching)"
    suffixes = "(_hs?mm)?(_lp[dm]f|_forecast_rng|_rng|_log_emission|_transitions|_grid|_posterior)"
    stems = {re.sub(f"^({prefixes})|{suffixes}$", "", name) for _, name, _ in PUBLIC}
    assert {stem for stem in stems if not re.search(rf"[`_ ]{stem}[`_(]", MANUAL)} == set()


@pytest.mark.parametrize("name", PROGRAMS)
def test_inlined_programs_need_no_include_path(name, tmp_path):
    program = pmhmm.stan.inline_includes((FOLDER / f"{name}.stan").read_text())
    assert "inar" not in program
    assert_passes(program, tmp_path, include=tmp_path)


def test_inlining_leaves_comments_and_other_files_alone():
    program = '// #include pmhmm/all.stanfunctions\n#include mine.stan\nprint("#include pmhmm/x");'
    assert pmhmm.stan.inline_includes(program) == program
    assert "int series_count(" in pmhmm.stan.inline_includes(
        '#include "pmhmm/all.stanfunctions"\nseries_count(s)'
    )
    with pytest.raises(FileNotFoundError, match=r"no pmhmm/hmm\.stan\."):
        pmhmm.stan.inline_includes("#include pmhmm/hmm.stan")


def test_the_wheel_holds_the_files_and_the_command_finds_them(tmp_path):
    builder = pytest.importorskip("hatchling.builders.wheel").WheelBuilder(str(ROOT))
    (wheel,) = builder.build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site := tmp_path / "site")
    assert not (site / "stan").exists()
    assert not list(site.rglob("generator"))
    command = [sys.executable, "-W", "error::RuntimeWarning", "-m", "pmhmm.stan"]
    environment = os.environ | {"PYTHONPATH": str(site)}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    found = Path(done.stdout.strip())
    assert found.is_relative_to(site.resolve())
    copied = pmhmm.stan.copy_to(tmp_path / "copy")
    assert contents(found) == contents(copied)


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def test_the_command_prints_copies_and_spares_edits(tmp_path, capsys):
    main([])
    assert capsys.readouterr().out == f"{ROOT.resolve() / 'stan'}\n"
    for _ in range(2):
        main([str(tmp_path / "new")])
    original = contents(tmp_path / "new")
    assert len(original) == len(contents(FOLDER / "pmhmm")) + 2 * len(PROGRAMS)
    (edited := tmp_path / "new" / "panel.stan").write_text("mine")
    with pytest.raises(SystemExit, match="1"):
        main([str(tmp_path / "new")])
    assert re.search(r"panel\.stan.*--overwrite", capsys.readouterr().err)
    assert edited.read_text() == "mine"
    main([str(tmp_path / "new"), "--overwrite"])
    assert contents(tmp_path / "new") == original


def test_without_cmdstan_the_message_says_how_to_install_it(tmp_path, monkeypatch):
    pytest.importorskip("cmdstanpy")
    monkeypatch.setenv("CMDSTAN", str(tmp_path / "absent"))
    with pytest.raises(RuntimeError, match=r"CmdStan was not found.*cmdstanpy\.install_cmdstan"):
        pmhmm.stan.compile_model(FOLDER / "earthquakes.stan")


def test_without_cmdstanpy_the_message_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "cmdstanpy", None)
    with pytest.raises(ImportError, match=r"pip install cmdstanpy.*install_cmdstan"):
        pmhmm.stan.compile_model(FOLDER / "earthquakes.stan")


def test_cmdstanpy_accepts_the_options(tmp_path):
    cmdstanpy = pytest.importorskip("cmdstanpy")
    assert {"stan_file", "stanc_options"} <= inspect.signature(
        cmdstanpy.CmdStanModel
    ).parameters.keys()
    for paths in (tmp_path, str(tmp_path), [tmp_path]):
        given = {"include-paths": paths, "O1": True}
        options = cmdstanpy.compilation.CompilerOptions(stanc_options=with_library(given))
        options.validate()
        assert options.compose_stanc(None) == [
            f"--include-paths={tmp_path.as_posix()},{FOLDER.as_posix()}",
            "--O1",
        ]
        assert given["include-paths"] is paths
