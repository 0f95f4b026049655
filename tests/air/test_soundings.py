"""Soundings. weisman_klemp.txt tabulates the formulas of Weisman and Klemp (1982), with no wind."""

import re

import numpy as np
import pytest
from helpers import ALONE, ROOT, WORLD, gather, run_driver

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
        TEXT.replace("\n", "  7.5 0\n"),
        "12 UTC 3 May 1999\n" + TEXT.replace("\n", "  7.5 0\n"),
        "2011 05 24\n" + TEXT.replace("\n", " sfc\n", 1),
        TEXT.replace("\n", " (m, K, g/kg)\n"),
        TEXT.replace("\n", "/\n"),
        commas.replace("\n", ",1,2\n"),
        re.sub(r"(?m) +0\.0+ +0\.0+$", " 2*0.", TEXT),
        re.sub(r"(?m) +0\.0+ +0\.0+$", "\n 0.0 0.0", TEXT),
        TEXT + "99999 900.",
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
    ("faulty", "mended", "note"),
    [
        ("4000 310 -1e-4 8 1", "4000 310 0 8 1", "vapour is just below zero on line 4, down to -0.0001"),
        ("4000 310 1.0-100 8 1 top", "4000 310 1e-100 8 1", "further columns or words on line 4 are ignored"),
        ("3750 310 1 8 1", "3750 310 1 8 1\n4000 311.55555555556 0.55555555556 8 1", "end at 3750 m.* lid at 4000 m"),
        ("3750 305 0 8 1", "3750 305 0 8 1\n4000 306 0 8 1", "extrapolated"),
        ("1500 299 5 8 1\n4000 310 1 8 1", "1500.000001 299 5 8 1\n4000 310 1 8 1", "repeated on line 4.* a jump"),
        ("1496 299 5 8 1\n4000 310 1 8 1", "4000 310 1 8 1", "below an earlier one is left out, on line 4"),
        ("#REF! 299 5 8 1\n4000 310 1 8 1", "4000 310 1 8 1", "spreadsheet's error is left out, on line 4"),
        ("3999.9999 310 1 8 1", "3999.9999 310 1 8 1\n4000 310.00000056 0.99999984 8 1", ""),
    ],
)
def test_what_cm1_and_wrf_read_is_repaired_with_a_note(tmp_path, capsys, faulty, mended, note):
    models = []
    for rows, expected in (faulty, note), (mended, ""):
        models.append(model_from(tmp_path, SHORT.replace("4000 310 1 8 1", rows)))
        said = capsys.readouterr().out
        assert re.fullmatch(f"note: .*input_sounding.*{expected}.*\n" if expected else "", said)
    for name, field in models[0].state.items():
        np.testing.assert_allclose(gather(field), gather(models[1].state[name]), rtol=1e-11, atol=1e-13)


def test_round_off_in_the_wind_does_not_blow_through_a_wall(tmp_path):
    mesh = pr.box_mesh(4e3, 4e3, 4e3, 3, 3, 4, walls="y", comm=ALONE)
    model = model_from(tmp_path, re.sub(r"(?m) -?1$", " -3.5e-7", SHORT), mesh)
    assert model.velocity.max()[0] == pytest.approx(8)


def test_humidity_is_interpolated_as_in_cm1(tmp_path):
    """The reference follows CM1's base.F, with its constants and Bolton's saturation pressure."""
    path = tmp_path / "input_sounding"
    path.write_text("1000 300 16\n4000 315 3 0 0\n8000 330 0.2 0 0\n")
    heights, theta, vapour = np.array([[0, 300, 16e-3], [4e3, 315, 3e-3], [8e3, 330, 2e-4]]).T

    def saturation(pressure, temperature):
        partial = 611.2 * np.exp(17.67 * (temperature - 273.15) / (temperature - 29.65))
        return 287.04 / 461.5 * partial / (pressure - partial)

    virtual, exner = theta * (1 + vapour * 461.5 / 287.04) / (1 + vapour), [1.0]
    for k in 1, 2:
        exner.append(exner[-1] - 9.81 * 4e3 / (1005.7 * (virtual[k] + virtual[k - 1]) / 2))
    rows = 1e5 * np.array(exner) ** (1005.7 / 287.04), theta * exner
    z = np.linspace(0, 8e3, 9)
    humidity, *between = (np.interp(z, heights, values) for values in (vapour / saturation(*rows), *rows))
    mesh = pr.slice_mesh(1e3, 8e3, 1, 8, comm=ALONE)
    linear, as_in_cm1 = (
        pr.CompressibleEuler(mesh, pr.Sounding(path, interpolate=what, comm=ALONE)) for what in ("vapour", "humidity")
    )
    found = gather(as_in_cm1.tracers["vapour"])
    np.testing.assert_allclose(found, humidity * saturation(*between), rtol=3e-3)
    np.testing.assert_allclose(found[::4], vapour, rtol=1e-14)
    assert gather(linear.tracers["vapour"])[2] > 1.2 * found[2]
    assert linear.parameters["background"] != as_in_cm1.parameters["background"]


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
        ("1500", "1,500", "line 3 has too many columns, or a comma within a number"),
        ("1500", "400", "do not rise: line 3 has 400 m after 500 m"),
        ("4000", "3740", "ends at 3740 m, on line 4, below the middle of the top layer at 3750 m"),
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
    summary = run_driver(name, folder, *flags, *["--interpolate", "humidity"] * (name == "moist_bubble"))
    assert summary["parameters"]["background"].endswith("humidity") == (name == "moist_bubble")
    assert summary["parameters"]["background"].startswith("sounding")
    assert ("water_drift" in summary) == (name == "moist_bubble") and summary["w_max"] > 0.1


def test_a_faulty_first_row_is_not_taken_for_the_surface(tmp_path):
    (path := tmp_path / "sounding").write_text("1000 300 14 sfc\n400 301 13 NaN NaN\n900 303 12 1 0\n9000 330 0 1 0\n")
    with pytest.raises(pr.InputError, match="line 2"):
        pr.Sounding(path)


@pytest.mark.mpi
def test_only_the_first_rank_need_see_the_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # which differs between ranks
    if WORLD.rank == 0:
        (tmp_path / "sounding").write_text("990 300 14\n500 301 13 0 0\n9000 330 0 1 0\n")
    assert pr.Sounding("sounding").surface_pressure == 99000
