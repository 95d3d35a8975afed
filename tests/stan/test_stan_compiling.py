"""What `compile_model` asks of cmdstanpy, and with CmdStan, what comes of it."""

import pytest
from stan_harness import INCLUDE, require_cmdstan

import pmhmm
from pmhmm.inputs.errors import PmhmmWarning

cmdstanpy = pytest.importorskip("cmdstanpy")
FOLDER = pmhmm.stan.include_path()
PROGRAM = f"""{INCLUDE}}}
parameters {{ real mu; }}
model {{ [0.5, -1]' ~ normal_hmm([[0.9, 0.1], [0.2, 0.8]], [mu, 1]', [1, 2]'); mu ~ std_normal(); }}
generated quantities {{ int uses_header = hmm_uses_header(), series = series_count({{1, 1, 2}}); }}
"""


@pytest.fixture
def program(tmp_path):
    (tmp_path / "mine.stan").write_text(PROGRAM)
    return tmp_path / "mine.stan"


@pytest.fixture
def asked(monkeypatch):
    """Make `compile_model` return the arguments that it gives to cmdstanpy."""
    monkeypatch.setattr(cmdstanpy, "cmdstan_path", lambda: "cmdstan")
    monkeypatch.setattr(cmdstanpy, "CmdStanModel", dict)
    return pmhmm.stan.compile_model


def edit_the_copy(folder):
    path = pmhmm.stan.copy_to(folder) / "pmhmm" / "hmm" / "panels.stanfunctions"
    path.write_text(path.read_text().replace("return count;", "return 100 * count;"))


def test_the_header_is_used_unless_there_is_a_reason(asked, program):
    assert asked(program)["user_header"] == str(FOLDER / "pmhmm" / "pmhmm.hpp")
    assert "user_header" not in asked(program, header=False)
    assert asked(program, user_header="own.hpp")["user_header"] == "own.hpp"
    assert "user_header" not in asked(program, cpp_options={"USER_HEADER": "own.hpp"})
    assert "user_header" not in asked(program, stanc_options={"allow-undefined": True})
    with pytest.raises(ValueError, match=r"one user header.*#include .*pmhmm\.hpp"):
        asked(program, header=True, user_header="own.hpp")
    with pytest.raises(ValueError, match=r"no file .*absent\.stan"):
        asked(program.with_name("absent.stan"))


def test_a_copy_beside_the_program_comes_first(asked, program, tmp_path):
    folder = pmhmm.stan.copy_to(tmp_path)
    call = asked(program, stanc_options={"include-paths": "own"})
    assert call["stanc_options"]["include-paths"] == ["own", str(folder), str(FOLDER)]
    assert call["user_header"] == str(folder / "pmhmm" / "pmhmm.hpp")


def test_the_header_never_hides_an_edit_unasked(asked, program, tmp_path):
    edit_the_copy(tmp_path)
    with pytest.warns(PmhmmWarning, match=r"panels\.stanfunctions differs.*header=True"):
        assert "user_header" not in asked(program)
    assert "user_header" in asked(program, header=True)


def test_another_library_or_choice_of_header_is_compiled_again(asked, program, tmp_path):
    def compiles(header):
        return asked(program, header=header).get("force_compile", False)

    assert [compiles(each) for each in (True, True, False, False)] == [True, False, True, False]
    edit_the_copy(tmp_path)
    assert [compiles(False), compiles(False)] == [True, False]


def test_a_header_that_does_not_compile_leaves_pure_stan(asked, program, monkeypatch):
    def model(**arguments):
        if "user_header" in arguments:
            raise ValueError("the compiler's message")
        return "pure"

    monkeypatch.setattr(cmdstanpy, "CmdStanModel", model)
    with pytest.warns(PmhmmWarning, match="header did not compile"):
        assert asked(program) == "pure"
    with pytest.raises(ValueError, match="the compiler's message"):
        asked(program, header=True)


@pytest.mark.stan
@pytest.mark.slow
def test_with_cmdstan_in_a_folder_with_spaces(tmp_path):
    require_cmdstan()
    folder = pmhmm.stan.copy_to(tmp_path / "my project")
    (program := folder / "mine.stan").write_text(PROGRAM)
    fast = pmhmm.stan.compile_model(program, header=True, stanc_options={"O1": True})
    first = fast.optimize(seed=1).stan_variables()
    edit_the_copy(folder)
    with pytest.warns(PmhmmWarning, match="differs"):
        second = pmhmm.stan.compile_model(program).optimize(seed=1).stan_variables()
    assert (first["uses_header"], first["series"]) == (1, 2)
    assert (second["uses_header"], second["series"]) == (0, 200)
    assert first["mu"] == pytest.approx(second["mu"], abs=1e-5)
