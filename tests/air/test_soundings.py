"""Soundings. weisman_klemp.txt tabulates the formulas of Weisman and Klemp (1982), with no wind."""

import re

import numpy as np
import pytest
from helpers import ALONE, ROOT, gather, run_driver

import parrecov as pr

PATH = ROOT / "tests" / "weisman_klemp.txt"
TEXT = PATH.read_text()
SHORT = "950 290 8\n500 292 7 4 -1\n1500 296 5 8 1\n4000 310 1 8 1\n"


def model_from(tmp_path, content, mesh=None, **options):
    (tmp_path / "input_sounding").write_bytes(content if isinstance(content, bytes) else content.encode())
    mesh = mesh or pr.slice_mesh(4e3, 4e3, 4, 8, comm=ALONE)
    return pr.CompressibleEuler(mesh, pr.Sounding(tmp_path / "input_sounding", comm=ALONE), **options)


@pytest.mark.parametrize("moist", [True, False])
def test_weisman_and_klemps_profile_stays_at_rest(moist):
    model = pr.CompressibleEuler(pr.slice_mesh(6e3, 20e3, 6, 37), pr.Sounding(PATH), moist=moist)
    for _ in range(10):
        model.step(20.0)
    assert model.velocity.norm(np.inf) < 1e-9
    assert model.theta.min() == pytest.approx(300 * (1 + moist * 0.014 * 461 / 287))


def test_every_ordinary_spelling_gives_the_same_state(tmp_path):
    commas = re.sub(r"(?<=\d) +", ",", TEXT)
    spellings = [
        re.sub(" +", "\t", TEXT),
        commas,
        commas.replace(",", ", ").replace("\n", ",,\n", 1),
        TEXT.replace("\n", "\r\n") + "\x1a",
        TEXT.replace("\n", "\r"),
        "\n" + TEXT.replace("\n", "  \n \n"),
        TEXT.rstrip(),
        *(TEXT.replace("\n", "\r\n").encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
        *(
            f"{title}\n{TEXT}"
            for title in (
                "Weisman and Klemp",
                "1982 WK, 14 g/kg",
                "12 UTC 3 May 1999",
                "# 1 2 3",
                "2011 05 24",
                "72357",
            )
        ),
        f"Météo, 20 °C\n{TEXT}".encode("latin-1"),
        TEXT.replace("1000.00", "1.0D+03").replace("300.000", ".3d3").replace("14.0000", "+1.4E1"),
    ]
    expected = model_from(tmp_path, TEXT)
    for content in spellings:
        model = model_from(tmp_path, content)
        assert model.parameters == expected.parameters
        assert all((gather(field) == gather(expected.state[name])).all() for name, field in model.state.items())


def test_pressure_wind_and_excess_vapour(tmp_path):
    mesh = pr.box_mesh(4e3, 4e3, 4e3, 3, 3, 400, comm=ALONE)
    model = model_from(tmp_path, SHORT.replace("296 5", "296 30"), mesh)
    z, u, v, _ = model.velocity.profile()
    np.testing.assert_allclose([u, v], [np.minimum(2 + z / 250, 8), np.minimum(z / 500 - 2, 1)], atol=1e-12)
    pressure = model.evaluate(lambda rho, theta: 1e5 * (rho * 287 * theta / 1e5) ** 1.4).max()
    assert pressure == pytest.approx(95e3 - 5 * 9.81 * 1.008 * model.rho.max(), abs=0.1)
    assert model.tracers["cloud"].max() > 0.02
    model.step(5.0)
    assert model.velocity.max()[2] < 1e-9
    assert model_from(tmp_path, SHORT.replace("1500", "501")).velocity.min()[0] == pytest.approx(2)
    with pytest.raises(pr.InputError, match="through a side wall"):
        model_from(tmp_path, SHORT, pr.slice_mesh(4e3, 4e3, 4, 4, walls=True, comm=ALONE))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("296 5 8 1", "296 5 8", "line 3 lacks a column"),
        ("296 5 8 1", "296,,8,1", "line 3 lacks a column"),
        ("950 290 8", "950 290", "line 1 lacks a column"),
        ("950 290 8\n", "", "line 1 has too many columns"),
        ("296", "296,5", "line 3 has too many columns"),
        ("296", "warm", "line 3 has 'warm' where a number belongs"),
        ("290", "29O", "line 1 has '29O'"),
        ("292", "nan", "line 2 has 'nan'"),
        ("1500", "500", "do not rise: line 3"),
        ("4000", "3999", "ends at 3999 m, on line 4, below the lid"),
        ("950", "95000", "line 1, the surface pressure .* hPa"),
        ("310", "36.85", "line 4, θ .* not °C"),
        ("310", "230", "line 4, θ is 50 K below"),
        ("296 5", "296 -5", "line 3, the vapour of -5 is negative"),
        ("4 -1", "-9999 -1", "line 2, u of -9999"),
        (SHORT, "", "no rows"),
        (SHORT, "\x89PNG\x00\x01", "no rows"),
        pytest.param("\n", " " * 2_000_000 + "\n", "far more than any sounding", id="huge"),
    ],
)
def test_a_bad_sounding_is_refused_with_its_line(tmp_path, old, new, message):
    with pytest.raises(pr.InputError, match=f"input_sounding.*{message}"):
        model_from(tmp_path, SHORT.replace(old, new))


@pytest.mark.parametrize("name", ["bubble", "moist_bubble"])
def test_the_drivers_take_a_sounding(folder, name):
    flags = "--sounding", PATH, "--dx", 1000, "--tmax", 20, "--no-plot"
    summary = run_driver(name, folder, *flags)
    assert summary["parameters"]["background"].startswith("sounding")
    assert ("water_drift" in summary) == (name == "moist_bubble") and summary["w_max"] > 0.1
