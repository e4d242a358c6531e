import json
import os
import pty
import re
import subprocess
import sys
from pathlib import Path

import pytest

import diffusionbc as dbc
from diffusionbc_cli import _commands, main
from diffusionbc_cli._format import estimate, size_name

EXAMPLES = Path(__file__).parents[2] / "examples"
KLOSTER = EXAMPLES / "kloster.toml"
PROGRAM = [sys.executable, "-m", "diffusionbc_cli"]


@pytest.fixture(autouse=True)
def no_user_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(_commands, "set_up_jax", lambda: None)


@pytest.fixture
def command(capsys):
    def call(*arguments):
        main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert printed.err == ""
        return json.loads(printed.out) if "--json" in arguments else printed.out

    return call


def test_run_writes_everything_and_never_overwrites_unasked(command, tmp_path):
    file, out = tmp_path / "e.toml", tmp_path / "out"
    file.write_text(KLOSTER.read_text().replace("The paper's", "<script>alert(1)</script> [red]"))
    arguments = "run", file, "--out", out, "-N", "2^50", "1e6", "--rounds", "3e3", "--replicates", 6
    summary = command(*arguments, "--json")
    assert summary["fit"]["alpha0"]["value"] == pytest.approx(summary["front"]["alpha0"], rel=0.02)
    assert sorted(path.name for path in out.iterdir()) == sorted(summary["files"])
    assert dbc.read_trajectory(out / "simulate_N2pow50.nc").mean.shape == (6, 301)

    page = (out / "report.html").read_text()
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    assert re.findall(r'(?:src|href)="(.{5})', page) == ["data:"] * 8
    assert all(word in page for word in ("run.seed", "diffusionbc version", "2^50, 1e6"))

    (out / "report.html").write_text("mine")
    with pytest.raises(SystemExit, match="--overwrite"):
        command(*arguments)
    assert (out / "report.html").read_text() == "mine"
    assert re.search(r"speed, N = 1e6 +[\d.]+ +[-\d.]+ ± ", command(*arguments, "--overwrite"))
    assert (out / "report.html").read_text() == page

    refit = command("fit", out / "simulate_N2pow50.nc", out / "simulate_N1e6.nc", "--json")
    assert refit["fit"] == summary["fit"]
    from_csv = command("fit", out / "iterate_histograms.csv", "--json")["fit"]
    assert from_csv["gamma"]["value"] == pytest.approx(summary["front"]["gamma"], rel=0.03)


def test_run_on_the_measured_table(command, crp_effects, tmp_path):
    flags = "--effects", crp_effects, "-K", 4, "-N", "1e8", "--rounds", 400, "--replicates", 8
    summary = command("run", *flags, "--out", tmp_path / "out", "--json")
    assert summary["front"] == pytest.approx(
        {"alpha0": 2.81042, "gamma": 0.570777, "c0": -0.594872}, rel=2e-6
    )
    assert abs(summary["grid"]["c0_error"]) < 0.005
    assert "changes c₀ by" in (tmp_path / "out/report.html").read_text()


def test_a_run_too_short_to_fit_keeps_its_other_results(command, tmp_path):
    summary = command("run", KLOSTER, "--rounds", 3, "-N", 1, "--out", tmp_path / "out", "--json")
    assert summary["fit"] is None
    assert any(note.startswith("No fit") for note in summary["notes"])
    assert (tmp_path / "out/report.html").exists()


def test_theory_solve_and_simulate(command):
    flags = "--beneficial", 0.27, "--deleterious", 0.89, "-K", 1.2
    theory = command("theory", *flags, "-N", "2^600", "1e12", "--json")
    assert [one["population"] for one in theory["populations"]] == [2.0**600, 1e12]
    assert "N* at N = 1e12" in command("theory", EXAMPLES / "table.toml")
    exact = command("solve", *flags, "--method", "iterate", "--rounds", 2000, "--json")
    assert exact["mean"][-1] == pytest.approx(1.9487917)
    late = command("solve", *flags, "--rounds", "1e8", "--json")
    assert late["mean"][-1] / 1e8 == pytest.approx(theory["front"]["c0"], rel=1e-3)
    speed = command("simulate", *flags, "-N", 10, "--json")["populations"][0]["simulated_speed"]
    assert abs(speed["value"] - 0.11333) < 4 * speed["error"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("= 1.2", "= 0.2", "selection.amplification is 0.2, but must be above 1.\nIf .* = 5"),
        ("= 0.27", "= -1", "mutation.beneficial is -1"),
        ("= 0.27", "= nan", "mutation.beneficial is nan"),
        ("= 0.27", "= 0", "no beneficial mutation"),
        ("= 0.27", '= "many"', "mutation.beneficial is 'many', but must be a valid number"),
        (
            "amplification",
            "amplifcation",
            "selection.amplifcation is not a known key.\nDid you mean amplification",
        ),
        ("[selection]", "[selectoin]", "Did you mean selection"),
        ("[run]", "", r"belongs in the \[run\] section"),
        ("deleterious = 0.89", "", "mutation.deleterious is missing"),
        ("two-step", "twostep", "one of: 'two-step'"),
        ('"2^20"', "2^20", "in quotes"),
        ("2^20", "2^2000", "below 1e308"),
        ("20000", "0", "run.rounds is 0"),
        ("[run]", '[start]\nfile = "gone.csv"\n[run]', "gone.csv: no such file"),
    ],
)
def test_bad_experiments_get_one_message(command, tmp_path, old, new, message):
    (tmp_path / "e.toml").write_text(KLOSTER.read_text().replace(old, new, 1))
    with pytest.raises(SystemExit, match=message):
        command("run", tmp_path / "e.toml", "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("arguments", [["run", "gone.toml"], ["theory", "--bogus"], ["theory"]])
def test_the_program_exits_without_a_traceback(arguments):
    result = subprocess.run([*PROGRAM, *arguments], capture_output=True, text=True)
    assert result.returncode != 0
    assert result.stderr
    assert "Traceback" not in result.stderr


def test_help_loads_no_numerics():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", *PROGRAM[1:], "run", "--help"],
        capture_output=True,
        text=True,
    )
    assert "--population" in result.stdout
    assert not re.search(r"\| +(jax|numpy|pydantic|matplotlib)$", result.stderr, re.MULTILINE)


def test_a_terminal_gets_progress_bars():
    ours, theirs = pty.openpty()
    arguments = [*PROGRAM, "simulate", KLOSTER, "-N", "100", "--rounds", "100", "--json"]
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(
        arguments, stdout=subprocess.PIPE, stderr=theirs, env=environment
    ) as child:
        os.close(theirs)
        shown = b""
        try:
            while chunk := os.read(ours, 4096):
                shown += chunk
        except OSError:  # how Linux reports that the other end has closed
            pass
        assert json.load(child.stdout)["populations"][0]["population"] == 100
    os.close(ours)
    assert b"simulate N = 100" in shown


def test_numbers_are_shown_to_their_precision():
    def shown(value, error):
        return estimate(
            {"value": value, "error": error, "interval": (value - error, value + error)}
        )

    assert shown(0.123456, 0.00234) == "0.1235 ± 0.0023"
    assert shown(1.23456e12, 2.3e10) == "1.235e+12 ± 2.3e+10"
    assert [size_name(n) for n in (10, 2**20, 1e8, 1e8 + 1)] == ["10", "2^20", "1e8", "100000001"]


def test_finite_length_from_a_file(command, tmp_path):
    summary = command(
        "run", EXAMPLES / "mismatch.toml", "-T", 0.01, "--out", tmp_path / "out", "--json"
    )
    assert summary["populations"][1]["final_mean"] == pytest.approx(86.684, abs=0.1)
    assert summary["predictions"]["equilibrium_estimate"] == pytest.approx(89.2, abs=1)
    assert "equilibrium threshold, upper bound" in (tmp_path / "out/report.html").read_text()


def test_fixed_fitness_from_a_file(command, tmp_path):
    summary = command(
        "run", EXAMPLES / "thermal.toml", "--rounds", 300, "--out", tmp_path / "out", "--json"
    )
    for one in summary["populations"]:
        assert one["speed"] == pytest.approx(one["simulated_speed"]["value"], rel=0.1)
    assert "thermal_N1e8.nc" in summary["files"]
    assert "high temperature" in (tmp_path / "out/report.html").read_text()
    assert "high temperature" in command("theory", KLOSTER, "-K", 2**25, "-T", 1, "-N", "1e8")


def test_sensitivity(command, tmp_path):
    (tmp_path / "t.csv").write_text("mutation,effect,rate\n=A1+$x^$,-1,0.27\nloss,1,0.89\n")
    printed = command(
        "sensitivity", "--effects", tmp_path / "t.csv", "-K", 2, "--out", tmp_path / "out"
    )
    assert "rates[loss]" in printed
    assert "\nrates[=A1+$x^$]," in (tmp_path / "out/sensitivity.csv").read_text()
    assert "<svg" in (tmp_path / "out/sensitivity.svg").read_text()
    rows = command("sensitivity", KLOSTER, "--grid", "amplification=2,4", "--json")["rows"]
    assert [row["elasticity"] for row in rows if row["parameter"] == "step"] == pytest.approx(
        [1, 1]
    )


def test_fitting_a_protocol_to_a_users_table(command, tmp_path):
    run = dbc.iterate(dbc.Protocol(dbc.TwoStep(0.4, 0.89), 1.2), 6)
    lines = [
        f"{time:g};{-energy:g};{round(1e6 * share)}"
        for time, *bins in zip(
            run.histogram_time.tolist(),
            run.histogram_energy.tolist(),
            run.histogram_count.tolist(),
            strict=True,
        )
        for energy, share in zip(*bins, strict=True)
    ]
    (tmp_path / "d.csv").write_text("\n".join(["Cycle;Score;Reads", *lines]))
    columns = "--column", "round=Cycle", "--column", "energy=Score", "--column", "count=Reads"
    options = "--higher-is-better", "-N", "1e12", "--protocol", KLOSTER, "--vary", "beneficial"
    fit = command("fit", tmp_path / "d.csv", *columns, *options, "--json")["fit"]
    assert fit["beneficial"]["value"] == pytest.approx(0.4, rel=1e-3)
