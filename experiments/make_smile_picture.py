"""Draws the README's picture: a surface and CEV fitted to the synthetic chain `cevjax example smile`.

python -m experiments.make_smile_picture [docs/images/fitted-smile.png]
"""

import argparse
from dataclasses import replace
from importlib.resources import files
from pathlib import Path

import cevjax
from cevjax import plots
from experiments.smile import RATE


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", type=Path, default=Path("docs/images/fitted-smile.png"))
    path = parser.parse_args().path
    fit = cevjax.calibrate(files("cevjax") / "examples" / "smile.csv", rate=RATE, surface=True)
    figure = plots.smiles(replace(fit, expiries=fit.expiries.iloc[[1, 3, 5]]))
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110, metadata={"Software": None})


if __name__ == "__main__":
    main()
