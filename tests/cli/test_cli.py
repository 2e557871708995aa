import errno
import io
import json
import os
import signal
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from rankreg import Sample, cli, csranks, datasets, fit, monotonicity_test
from rankreg.cli.arguments import build_parser
from rankreg.plan.options import OPTION_NAMES
from tests.support import HEADLINE

FORMULA = "r(child) ~ r(father) + sex"


@pytest.fixture
def command(families, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    families.assign(sex=families.sex.map({"f": "f", "m": "50% & <b>|"})).to_csv(
        "data.csv", index=False
    )
    Path("scores.csv").write_text(
        "name,estimate,se,votes\n=a,9.5,0.2,310\nb,9.4,0.2,262\nc,6,0.2,96\n"
    )

    def call(*arguments, status=0):
        assert cli.main(arguments) == status
        return capsys.readouterr()

    return call


def test_the_headline_command(command):
    assert command("fit", HEADLINE, "example:mobility") == (
        fit(HEADLINE, datasets.mobility()).summary() + "\n",
        "",
    )
    assert "Chernozhukov" in command("explain", HEADLINE, "--link", "probit").out


def test_every_option_of_fit_has_a_flag():
    assert set(build_parser().parse_args(["fit", "", ""]).option_names) == set(OPTION_NAMES)


def test_results_go_to_stdout_and_warnings_to_stderr(command, families):
    out, err = command(
        "fit",
        "r(child) ~ r(father)",
        "data.csv",
        "--cluster",
        "region",
        "--omega",
        "0.5",
        "--format",
        "json",
    )
    record = json.loads(out)
    with pytest.warns(UserWarning, match="Very few clusters"):
        expected = fit("r(child) ~ r(father)", families, cluster="region", omega=0.5).tidy()
    assert_allclose(pd.DataFrame(record["coefficients"]).T, expected)
    assert (record["format_version"], record["nobs"]) == (1, 300)
    assert err == f"Warning: {record['warnings'][0]}\n"


@pytest.mark.parametrize(
    ("name", "escaped"),
    [
        ("a.md", r"50% &amp; &lt;b&gt;\|"),
        ("a.tex", r"50\% \& \textless{}b"),
        ("a.html", "&amp; &lt;b&gt;"),
        ("a.csv", "<b>|"),
    ],
)
def test_output_files(name, escaped, command):
    assert command("fit", FORMULA + " - 1", "data.csv", "--output", name) == ("", "")
    assert escaped in Path(name).read_text(encoding="utf-8")


def test_the_other_commands(command, families):
    out = command(
        "monotonicity", "child ~ father", "data.csv", "--format", "json", "--plot", "a.png"
    ).out
    assert json.loads(out)["p_value"] == monotonicity_test("child ~ father", families).p_value
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    table = pd.read_csv(
        io.StringIO(command("ranks", "scores.csv", "--label", "name", "--format", "csv").out)
    )
    assert table.label.tolist() == ["'=a", "b", "c"]
    assert table.upper.tolist() == csranks([9.5, 9.4, 6], se=[0.2] * 3).upper.tolist()
    assert "binomial" in command("ranks", "scores.csv", "--counts", "votes", "--which", "2").out


def test_run_reports_through_its_exit_status(command):
    Path("a.toml").write_text(
        f'data = "data.csv"\n[[models]]\nname = "odd"\nformula = "{FORMULA} + nope"'
    )
    assert "nope" in command("run", "a.toml", "--check", status=2).err
    out, err = command("run", "a.toml", status=1)
    assert "failed: 'odd'" in out
    assert "[1/1] odd: failed" in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "r(child) ~ r(fathr)", "data.csv"], "Did you mean 'father'"),
        (["fit", FORMULA, "date.csv"], "Did you mean 'data.csv'"),
        (["fit", FORMULA, "."], "directory"),
        (["fit", FORMULA, "example:x"], "example:galton"),
        (["fit", FORMULA, "data.csv", "--output", "./data.csv"], "overwrite an input"),
        (["fit", FORMULA, "data.csv", "--output", "no/a.txt"], "folder that exists"),
        (["fit", FORMULA, "data.csv", "--plot", "a.doc"], ".png"),
        (["fit", FORMULA, "data.csv", "--link", "probit"], "would be ignored"),
        (["ranks", "data.csv"], "--estimate must name"),
        (["ranks", "scores.csv", "--correction", "holm"], "would be ignored"),
        (["run", "data.csv"], "not a config"),
    ],
)
def test_a_mistake_gives_a_message_and_status_2(arguments, message, command):
    out, err = command(*arguments, status=2)
    assert not out
    assert message in err


def imported_by(*arguments):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *arguments], capture_output=True, text=True, check=True
    )
    return {line.split("|")[-1].strip() for line in done.stderr.splitlines()}


def test_help_and_import_stay_light():
    assert not {"pandas", "numpy"} & imported_by("-m", "rankreg", "fit", "--help")
    loaded = imported_by("-c", "from rankreg import *")
    assert "pandas" in loaded
    assert not {"matplotlib", "scipy.stats"} & loaded


@pytest.mark.parametrize("style", ["csv", "markdown", "latex"])
def test_a_bare_table_sends_the_summary_s_notes_to_stderr(style, command):
    out, err = command("fit", "r(child_school) ~ r(father_school)", "data.csv", "--format", style)
    assert "Ties matter" in err
    assert "Ties matter" not in out


def test_sampling_designs(command, families):
    flags = ["--cluster", "family", "--cluster", "child", "--frequency", "age", "--format", "json"]
    record = json.loads(command("fit", "r(child) ~ r(father) + fe(region)", "data.csv", *flags).out)
    m = fit(record["formula"], families, cluster=["family", "child"], frequency="age")
    assert record["coefficients"]["r(father)"]["std_error"] == pytest.approx(m.se().iloc[0])


def test_a_second_sample(command, families):
    families[:200].to_csv("census.csv", index=False)
    flags = ["--against", "census.csv", "--against-weights", "weight", "--percentiles"]
    record = json.loads(command("fit", FORMULA, "data.csv", *flags, "--format", "json").out)
    m = fit(FORMULA, families, against=Sample(families[:200], weights="weight"), percentiles=True)
    assert record["coefficients"]["r(father)"]["std_error"] == pytest.approx(m.se()["r(father)"])
    assert "without --against" in command("fit", FORMULA, "data.csv", *flags[2:], status=2).err
    command("fit", FORMULA, "data.csv", *flags, "--output", "census.csv", status=2)


@pytest.mark.parametrize(
    "arguments",
    [
        ["fit", FORMULA, "data.csv", "--output", "LONG.txt"],
        ["fit", FORMULA, "data.csv", "--plot", "LONG.png"],
        ["fit", FORMULA, "LONG.csv", "--output", "scores.csv"],
        ["table", "LONG.json"],
        ["table", "a.json", "--output", "LONG.tex"],
        ["run", "LONG.toml"],
        ["run", "long_output.toml"],
    ],
    ids=" ".join,
)
@pytest.mark.skipif(sys.platform == "win32", reason="Windows words this error differently")
def test_a_name_that_is_too_long_gives_a_message(arguments, command):
    name = "a" * 300
    Path("long_output.toml").write_text(
        f'data = "data.csv"\noutput = "{name}"\n[[models]]\nname = "a"\nformula = "{FORMULA}"'
    )
    assert "too long" in command(*(word.replace("LONG", name) for word in arguments), status=2).err


class FullStream(io.TextIOWrapper):
    """A stream onto a full disk."""

    def write(self, text):
        raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize(
    "arguments", [["fit", FORMULA, "data.csv"], ["explain", FORMULA], ["--version"]], ids=" ".join
)
def test_every_result_reports_a_full_stdout(arguments, command):
    with redirect_stdout(FullStream(io.BytesIO())):
        assert "cannot write the result to stdout" in command(*arguments, status=2).err


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
@pytest.mark.parametrize("unbuffered", ["1", ""])
def test_a_stdout_that_takes_only_a_part_gives_status_2(unbuffered, tmp_path):
    script = (
        "import resource, sys; from rankreg.cli import main;"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)); sys.exit(main(['--help']))"
    )
    with (tmp_path / "out").open("w") as out:
        done = subprocess.run(
            [sys.executable, "-B", "-c", script],
            stdout=out,
            stderr=subprocess.PIPE,
            text=True,
            env=os.environ | {"PYTHONUNBUFFERED": unbuffered},
        )
    assert done.returncode == 2
    assert done.stderr.startswith("RankregError: cannot write the result to stdout")
    assert len(done.stderr.splitlines()) == 1


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX pipes")
def test_a_reader_that_leaves_early_changes_neither_the_work_nor_the_status(command):
    Path("a.toml").write_text(
        f'data = "data.csv"\n[[models]]\nname = "a"\nformula = "{FORMULA} + nope"\n'
        f'[[models]]\nname = "b"\nformula = "{FORMULA}"'
    )
    read_end, write_end = os.pipe()
    os.close(read_end)
    with open(write_end, "w") as pipe, redirect_stdout(pipe), redirect_stderr(pipe):
        command("run", "a.toml", status=1)
    assert set(pd.read_csv("results/coefficients.csv").model) == {"b"}


def test_sigterm_ends_a_command_in_order(command, monkeypatch):
    def terminate(_):
        assert signal.getsignal(signal.SIGTERM) != signal.SIG_DFL  # That would end the tests.
        signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(os, "fsync", terminate)
    before = set(Path().iterdir())
    assert (
        command("fit", FORMULA, "data.csv", "--output", "a.txt", status=143).err == "Terminated.\n"
    )
    assert set(Path().iterdir()) == before
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
