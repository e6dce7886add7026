"""The figures and the report."""

import dataclasses
import io
from html.parser import HTMLParser

import numpy as np
import pytest

import cevjax
from cevjax import plots


class Page(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(markup)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_smiles_show_each_expiry_in_percent(example_fit):
    panels = plots.smiles(example_fit).axes
    assert [panel.get_title()[:10] for panel in panels] == [
        "2024-02-16",
        "2024-04-19",
        "2024-07-19",
        "2025-01-17",
    ]
    strikes, volatilities = next(line for line in panels[0].lines if line.get_label() == "Model").get_data()
    assert (abs(volatilities - 30 * (np.asarray(strikes) / 100) ** -0.75) < 0.5).all()


def test_the_report_is_self_contained_and_keeps_text_as_text(example_by_expiry, tmp_path):
    text = "<script>$x^$</script> & co"
    dropped = example_by_expiry.dropped.assign(reason=text, kind=text)
    result = dataclasses.replace(
        example_by_expiry,
        underlying=text,
        notes=(text,),
        warnings=(text,),
        dropped=dropped,
        dropped_counts={text: len(dropped)},
    )
    plots.write_report(result, tmp_path / "fit.html")
    page = Page((tmp_path / "fit.html").read_text(encoding="utf-8"))
    assert "script" not in page.tags and page.text.count(text) == 7 + len(dropped)
    assert [link[:15] for link in page.links] == ["data:image/png;"] * 3
    assert f"{result.fits[2].alpha:.3f}" in page.text


def test_a_surfaces_report_adds_its_figures_and_cevs_smile(smile_fit, example_fit, tmp_path):
    plots.write_report(smile_fit, tmp_path / "fit.html")
    page = Page((tmp_path / "fit.html").read_text(encoding="utf-8"))
    assert len(page.links) == 5 and "Implied densities" in page.text
    assert [text.get_text() for text in plots.smiles(smile_fit).legends[0].texts][-2:] == ["Surface", "CEV"]
    moneyness, percent = plots.local_volatility(smile_fit).axes[1].lines[1].get_data()
    assert np.allclose(percent, 100 * smile_fit.model().volatility(0.1, 100 * moneyness))
    with pytest.raises(ValueError, match="has no surface"):
        plots.densities(example_fit)


def test_figures_of_one_expiry_without_dates_or_spreads(exact_prices):
    option, model = cevjax.Option([90, 100, 110], 1.0, exercise="european"), cevjax.CEV(100, 0.3, -1, 0.05)
    result = cevjax.calibrate(option, exact_prices(option, model), model, alpha=-1)
    for draw in (plots.residuals, plots.parameters):
        figure = draw(result)
        figure.savefig(io.BytesIO(), dpi=30)
        assert all(panel.get_xlabel() and panel.get_ylabel() for panel in figure.axes)
    assert [text.get_text() for text in plots.smiles(result).legends[0].texts] == ["Market puts", "Model"]
