import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import expjax as ej

LAW, EXACT = ej.Gamma(3, 1), stats.gamma(3)


@pytest.fixture
def ax():
    from matplotlib.figure import Figure

    return Figure().subplots()


@pytest.mark.parametrize(
    ("plot", "exact"),
    [(ej.plot_pdf, EXACT.pdf), (ej.plot_cdf, EXACT.cdf), (ej.plot_tail, EXACT.sf)],
)
def test_curves_are_right_and_cover_the_bulk(ax, plot, exact):
    assert plot(LAW, ax, color="red") is ax
    x, y = ax.lines[0].get_data()
    assert_allclose(y, exact(x), rtol=1e-9)
    assert EXACT.cdf(x[0]) < 0.11 and EXACT.sf(x[-1]) < 0.01


def test_a_heavy_tail_gets_a_log_axis(ax):
    x, y = ej.plot_pdf(ej.HalfCauchy(1), ax).lines[0].get_data()
    assert ax.get_xscale() == "log"
    assert_allclose(y, x * stats.halfcauchy.pdf(x), rtol=1e-12)


def test_exponents(ax):
    assert_allclose(
        ej.plot_exponents(ej.Gamma(3, 2), ax).lines[0].get_data(), [[2], [0]], atol=1e-12
    )


def test_the_histogram_leaves_room_for_the_zeros(ax):
    ej.plot_fit(ej.Tweedie(1, 2, 1.5), [0, 1, 2, 4], ax)
    heights, edges, _ = ax.patches[0].get_data()
    assert_allclose(heights @ np.diff(edges), 0.75)
    assert [text.get_text() for text in ax.get_legend().texts] == [
        "data (25.0% zeros)",
        "model (36.8% zeros)",
    ]


def test_a_notebook_shows_a_small_plot():
    assert ej.Cauchy(0, 1)._repr_png_().startswith(b"\x89PNG")
    assert ej.Gamma([1, 2], 1)._repr_png_() is None


def test_plots_on_the_whole_line(ax):
    x, y = ej.plot_fit(ej.Normal(-3, 1), [-4.0, -3.0, 0.5], ax).lines[0].get_data()
    assert_allclose(y, stats.norm.pdf(x, -3))
    assert ej.plot_tail(ej.Normal(-3, 1), ax).lines[-1].get_xdata()[0] < -4
