import io

import matplotlib
import matplotlib.pyplot
import numpy as np
import pytest
from builders import awkward_data, every_object, make_data, nested
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import maxr
from maxr import pl

PLOTS = {
    "arrayview": ("RawData", {"array": "Array2"}),
    "riplot": ("MAData", {"array": "Array2"}),
    "gridcheck": ("RawData", {"other": "Array2"}),
    "transform": ("RawData", {"after": "linlog", "array": ["Array1", "Array2"]}),
    "resiplot": ("MAFit", {"array": "Array2"}),
    "varplot": ("MAFit", {}),
    "geneprofile": ("MAFit", {"term": "Treatment"}),
    "volcano": ("MATest", {"contrast": "A - B"}),
    "pvalues": ("MATest", {"contrast": "A - B"}),
    "consensus": ("ConsensusTree", {}),
    "fom": ("MAFit", {}),
    "iqroq": ("IQRoQ", {}),
    "polish": ("MedianPolish", {}),
    "operator": ("MedianPolish", {}),
}


def draw(name, **more):
    kind, options = PLOTS[name]
    thing = every_object()[kind]
    return getattr(pl, name)(thing.fom("Treatment", n_groups=3) if name == "fom" else thing, **options, **more)


def rendered(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=40)
    return figure


@pytest.mark.parametrize("name", pl.__all__)
def test_plots_are_labelled_and_leave_no_global_state(name):
    before = dict(matplotlib.rcParams)
    figure = rendered(draw(name))
    assert isinstance(figure, Figure)
    assert (figure.get_supxlabel() or figure.axes[0].get_xlabel()) and (
        figure.get_supylabel() or figure.axes[0].get_ylabel()
    )
    assert dict(matplotlib.rcParams) == before and not matplotlib.pyplot.get_fignums()
    with pytest.raises(ValueError, match="This plot draws"):
        getattr(pl, name)("text", **PLOTS[name][1])


@pytest.mark.parametrize("name", sorted(set(pl.__all__) - {"gridcheck", "transform", "polish"}))
def test_one_panel_goes_into_given_axes(name):
    ax = Figure().add_subplot()
    assert draw(name, ax=ax) is ax.figure and ax.has_data()


def test_a_panel_an_array_or_a_contrast():
    things = every_object()
    assert [ax.get_title() for ax in pl.riplot(things["RawData"]).axes] == [f"Array{k + 1}" for k in range(24)]
    assert [ax.get_title() for ax in pl.volcano(things["MATest"]).axes] == ["A - B, Fs", "A - C, Fs", "B - C, Fs"]
    assert len(pl.volcano(things["MATest"], ["F1", "Fs"]).axes) == 6
    assert len(rendered(pl.consensus(things["ConsensusGroups"])).axes) == len(
        set(things["ConsensusGroups"].group.values)
    )
    with pytest.raises(ValueError, match="24 panels, but ax= holds one"):
        pl.riplot(things["RawData"], ax=Figure().add_subplot())


def test_quality_plots_show_the_dyes_ratio_or_the_median_array():
    raw = every_object()["RawData"]
    red, green = np.log2(raw.intensity.values[1])
    assert_allclose(draw("riplot").axes[0].lines[1].get_xydata().T, [(red + green) / 2, red - green])
    assert_allclose(draw("arrayview").axes[0].images[0].get_array()[0, :2], (red - green - np.median(red - green))[:2])
    one = maxr.datasets.simulate("one-dye", 16)
    logs = np.log2(one.intensity.values[:, 0])
    assert_allclose(pl.riplot(one, "Array3").axes[0].lines[1].get_ydata(), logs[2] - np.median(logs, axis=0))
    assert len(rendered(pl.gridcheck(one)).axes) == 4 and len(rendered(pl.riplot(awkward_data())).axes) == 11
    with pytest.raises(ValueError, match="no grid columns"):
        pl.arrayview(awkward_data())


def test_dollar_signs_stay_text():
    fit = make_data(nested(["$\\bad{$", "B"])).fit("~ group")
    assert rendered(pl.geneprofile(fit, "group")).axes[0].get_xticklabels()[0].get_text() == r"\$\bad{\$"
