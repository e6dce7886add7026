"""Start-up, refusals and interruptions, none of which needs the pricer."""

import os
import subprocess
import sys

import pytest

import cevjax
from cevjax.cli import example
from cevjax.cli.main import main

CONTRACT = ["--spot", "100", "--strike", "95", "--maturity", "1", "--sigma", "0.2", "--alpha", "-1/3"]


def test_help_imports_neither_jax_nor_pandas():
    code = """
import sys
from cevjax.cli.main import _COMMANDS, main
names = [[command.__name__.rpartition(".")[2]] for command in _COMMANDS]
assert [main([*name, "--help"]) for name in [[], *names]] == [0] * (len(names) + 1)
sys.exit(sorted({"jax", "pandas", "numpy"} & set(sys.modules)) or 0)
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")


def test_version(capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"cevjax {cevjax.__version__}\n"


def test_example_to_standard_output_or_a_file(capsys, tmp_path):
    assert main(["example", "book"]) == main(["example", "book", "-o", str(tmp_path / "book.csv")]) == 0
    assert capsys.readouterr().out == (tmp_path / "book.csv").read_text() != ""


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "COMMAND"),
        (["price", "missing.csv"], "missing.csv: No such file"),
        (["price", "."], "directory"),
        (["price", *CONTRACT], "for one contract --rate"),
        (["price", *CONTRACT, "--rate", "5.3"], "write 5.3% or 0.053"),
        (["price", *CONTRACT, "--rate", "rates.csv"], "neither a file nor a number"),
        (["price", *CONTRACT, "--rate", "0", "--kind", "pot"], "put or call"),
        (["price", *CONTRACT, "--rate", "0", "--expiry-time", "late"], "such as 16:00"),
        (["price", *CONTRACT, "--rate", "0", "--sigma", "20"], "write 0.2"),
        (["price", *CONTRACT, "--rate", "0", "--spot", "nan"], "not a number"),
        (["price", *CONTRACT, "--rate", "0", "--expiry", "2030-01-01"], "not both"),
        (["price", *CONTRACT, "--rate", "0", "--date", "soon"], "YYYY-MM-DD"),
        (["price", *CONTRACT, "--rate", "0", "--column", "strike"], "NAME=HEADER"),
        (["price", *CONTRACT, "--rate", "0", "--column", "stike=spot"], "cannot map 'stike'"),
        (["price", *CONTRACT, "--rate", "0", "-o", "missing/out.csv"], "missing/out.csv"),
        (["price", *CONTRACT, "--rate", "0", "-o", "out.xlsx"], "the output is CSV"),
    ],
)
def test_refusals(arguments, cause, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(arguments) == 2
    out, err = capsys.readouterr()
    assert out == ""
    assert cause in err


def test_interrupt_is_quiet(monkeypatch, capsys):
    def interrupt(args):
        raise KeyboardInterrupt

    monkeypatch.setattr(example, "run", interrupt)
    assert main(["example", "book"]) == 130
    assert capsys.readouterr() == ("", "")


def test_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    run = subprocess.run(
        [sys.executable, "-m", "cevjax", "example", "book"], stdout=writer, stderr=subprocess.PIPE
    )
    os.close(writer)
    assert (run.returncode, run.stderr) == (141, b"")
