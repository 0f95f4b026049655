"""The drivers' numbers, against an independent serial implementation of the paper, and their flags."""

import numpy as np
import pytest
from helpers import run_driver
from PIL import Image

import parrecov as pr

slow = pytest.mark.slow
# L2 errors at N = 50, 100 and 200.
ERRORS = {
    "rotation": {
        "rho": [7.796e-3, 1.820e-3, 4.388e-4],
        "u": [3.683e-3, 8.837e-4],
        "theta": [3.660e-3, 8.818e-4, 2.178e-4],
        "r": [4.318e-3, 9.368e-4, 2.215e-4],
        "r_paper_limiter": [1.752e-2, 4.113e-3, 9.177e-4],
    },
    "deformation": {
        "rho": [2.808e-2, 8.675e-3, 2.162e-3],
        "u": [1.414e-2, 3.159e-3],
        "theta": [2.122e-2, 7.436e-3, 2.037e-3],
        "r": [2.021e-2, 7.234e-3, 2.018e-3],
        "r_paper_limiter": [3.569e-2, 1.472e-2, 3.775e-3],
    },
    "boundary": {
        "rho": [1.971e-3, 7.878e-4, 1.949e-4],
        "rho_star": [2.915e-3, 1.509e-3, 6.046e-4],
        "u": [2.001e-3, 7.899e-4],
        "theta": [8.249e-5, 1.546e-5, 3.565e-6],
        "r": [7.654e-5, 1.681e-5, 3.768e-6],
        "r_paper_limiter": [4.085e-3, 2.183e-3, 6.380e-4],
    },
}
CHANGED_LIMITER = {"rotation": [6.37e-3, 1.45e-3], "deformation": [], "boundary": [3.16e-4, 3.64e-5]}


def assert_errors(result, case):
    for name, expected in ERRORS[case].items():
        for error, reference in zip(result["errors"][name].values(), expected, strict=False):
            assert error == pytest.approx(reference, rel=0.02), name
    for error, reference in zip(result["errors"]["r_limited"].values(), CHANGED_LIMITER[case], strict=False):
        assert error < 1.1 * reference


def assert_picture(path):
    with Image.open(path) as image:
        assert image.info["format_version"] == "1" and len(image.getcolors(2**24)) > 100


@pytest.mark.parametrize("case", ["boundary"])
def test_slice_errors(case, folder):
    flags = "--cells", 50, "--no-plot", "--fields", *ERRORS[case], "r_limited"
    assert_errors(run_driver("convergence", folder, case, *flags), case)


@pytest.mark.slow
def test_slope_and_figures(folder):
    result = run_driver("convergence", folder, "rotation", "--cells", 25, 50, "--fields", "v")
    assert result["slopes"]["v"] > 1.8
    # The two components are transported apart, and their errors are those of u and of θ.
    assert result["errors"]["v"]["50"] == pytest.approx(np.hypot(3.683e-3, 3.660e-3), rel=0.02)
    assert_picture(folder / "fields.png")
    assert_picture(folder / "errors.png")


@slow
@pytest.mark.parametrize("case", ERRORS)
def test_slice_convergence(case, folder):
    result = run_driver("convergence", folder, case)
    assert_errors(result, case)
    assert min(result["slopes"][name] for name in ("rho", "v", "theta", "r")) >= 1.8
    assert all(slope < 1.5 for name, slope in result["slopes"].items() if name.endswith("_star"))


@pytest.mark.parametrize(
    ("tilt", "errors"),
    [
        pytest.param(0.0, [0.3204, 0.1179, 0.03467], marks=slow),
        pytest.param(np.pi / 4, [0.3248, 0.1049], marks=slow),
    ],
)
def test_sphere(tilt, errors, folder):
    result = run_driver("convergence", folder, "sphere", "--tilt", tilt, "--cells", *[32, 64, 128][: len(errors)])
    assert list(result["errors"]["rho"].values()) == pytest.approx(errors, rel=0.02)
    assert len(errors) == 1 or result["slopes"]["rho"] > 1.5


@pytest.mark.slow
def test_stability(folder):
    result = run_driver("stability", folder)
    assert result["critical_courant"] == pytest.approx({"A": 0.9079, "B": 1.5, "C": 0.36, "DG1": 0.4096}, abs=1e-4)
    assert result["largest_difference"] < 1e-12
    at_quarter_turns = {
        "A": [0.987471163968, 0.894431166223],
        "B": [0.998940645014, 0.974621978],
        "C": [1.000421924998, 0.966338335045],
    }
    for case, expected in at_quarter_turns.items():
        assert result["amplification"]["measured"][case]["0.4"][3:7:3] == pytest.approx(expected, abs=1e-9)
    assert_picture(folder / "amplification.png")


def test_leveque_in_brief(folder):
    schemes = run_driver("leveque", folder, "--cells", 30, "--dt", 0.002)["schemes"]
    for name, result in schemes.items():
        assert (result["min"] >= -1e-13 and result["max"] <= 1 + 1e-13) == ("limit" in name or "conservative" in name)
        assert abs(result["mass_change"]) < 1e-13
    assert schemes["dg1_limited"]["error"] < schemes["r_limited"]["error"] < schemes["r_paper_limiter"]["error"] < 0.2
    assert_picture(folder / "leveque.png")


@slow
def test_leveque(folder):
    schemes = run_driver("leveque", folder)["schemes"]
    for name, extrema in {"r_paper_limiter": (0, 0.924), "r": (-0.156, 1.185), "theta": (-0.100, 1.142)}.items():
        assert (schemes[name]["min"], schemes[name]["max"]) == pytest.approx(extrema, abs=1e-3)
    assert schemes["r_paper_limiter"]["error"] == pytest.approx(0.0950, rel=0.002)
    assert schemes["r_limited"]["error"] < 1.1 * 0.0914
    assert schemes["r_conservative"]["error"] < schemes["r_paper_limiter"]["error"]


@pytest.mark.parametrize(
    ("dx", "tmax", "expected"),
    [
        (400, 500, [-0.10245, 2.08496, -5.4777, 11.3669]),
        pytest.param(400, 1000, [-0.24483, 1.51548, -7.058, 12.122], marks=slow),
        pytest.param(200, 1000, [-0.16149, 2.14132, -7.90322, 12.69161], marks=slow),
        pytest.param(100, 1000, [-0.13253, 2.31952, -8.74471, 14.05822], marks=slow),
    ],
)
@pytest.mark.parametrize("is_papers", [False, pytest.param(True, marks=slow)])
def test_bubble(dx, tmax, expected, is_papers, folder):
    """The reference transports in both outer iterations. After 1000 s, that shows by up to 0.02 m/s at single nodes."""
    flags = ["--paper-iteration"] if is_papers else []
    result = run_driver("bubble", folder, "--dx", dx, "--tmax", tmax, *flags)
    extrema = [result[f"{name}_{end}"] for name in ("theta_prime", "w") for end in ("min", "max")]
    assert extrema == pytest.approx(expected, abs=0.005 if is_papers or tmax == 500 else 0.02)
    assert abs(result["mass_drift"]) < 1e-13
    assert result["u_max"] == pytest.approx(-result["u_min"], abs=1e-3)
    assert_picture(folder / "final.png")


def parse(text):
    return pr.CaseParser("", width=20e3, height=10e3, dx=100, dt=1, tmax=1000, output_every=100).parse_args(
        text.split()
    )


@pytest.mark.parametrize(
    ("text", "nx", "dt"),
    [("", 200, 1), ("--dx 25", 800, 0.25), ("--nx 61 --nz 47", 61, 2), ("--dx 400 --dt 3 -si_ksp_rtol 1e-3", 50, 3)],
)
def test_the_step_scales_with_the_mesh(text, nx, dt):
    assert (parse(text).make_mesh().parameters["nx"], parse(text).simulation["dt"]) == (nx, dt)


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("90", 5400), ("1:30", 90), ("1:02:03", 3723), ("2-3", 183600), ("1-0:1", 86460), ("1-0:0:1", 86401)],
)
def test_walltime_takes_slurms_formats(text, seconds):
    assert parse(f"--walltime {text}").walltime == seconds


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *(
            (f"{flag}={value}", f"{flag}: must be a finite")
            for flag in ("--dx", "--dt", "--tmax")
            for value in (0, -1, "nan", "inf")
        ),
        ("--nx 0 --nz 4", "--nx: must be a whole number"),
        ("--nx 10", "both --nx and --nz"),
        ("--dx 100 --nx 10 --nz 10", "either --dx"),
        ("--dx 300", "does not divide.*--nx 67 --nz 33"),
        ("--tma 5", "did you mean --tmax"),
        ("-dx 100", "did you mean --dx"),
        ("--walltime 1h", "must be a time"),
        ("--walltime 0:00", "must be a time"),
    ],
)
def test_bad_flags_are_refused(text, message):
    with pytest.raises(pr.InputError, match=message):
        parse(text)


def test_too_long_a_step_is_refused_before_the_folder_is_touched(folder):
    with pytest.raises(pr.InputError, match="Courant number"):
        run_driver("convergence", folder, "rotation", "--cells", 20, "--dt", 0.1)
    assert not folder.exists()
