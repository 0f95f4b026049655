"""The built-in variables, against exact values."""

import numpy as np
import pytest
from helpers import gather

import parrecov as pr

pytestmark = pytest.mark.mpi
G, C_P, R_D, N, SIZE = 9.81, 1004.5, 287.0, 0.01, 8e3
K = 2 * np.pi / SIZE


def hill(x, *_):
    return 300 * np.sin(K * x / 2) ** 2


MESHES = {
    "slice": lambda n: pr.slice_mesh(SIZE, SIZE, n, n, levels=lambda z: z * (z + 2 * SIZE) / (3 * SIZE)),
    "ridge": lambda n: pr.slice_mesh(SIZE, SIZE, n, n, walls=True, terrain=hill),
    "box": lambda n: pr.box_mesh(SIZE, SIZE, SIZE, n, n // 2, n, walls="y", terrain=hill),
}


def wind(x, y, z, name):
    """It crosses no wall, and is zero on the ground."""
    ground = 0 if name == "slice" else hill(x)
    bell = np.sin(np.pi * (z - ground) / (SIZE - ground))
    return (
        np.array([np.sin(K * x) * np.cos(K * y / 2), np.cos(K * x) * np.sin(K * y / 2), np.cos(K * x) + 0 * y]) * bell
    )


def exact(x, y, z, name):
    """With θ raised by 1% at fixed pressure. Derivatives are by the complex step."""
    exner = 1 - G**2 / (C_P * 300 * N**2) * (1 - np.exp(-(N**2) * z / G))
    d = [wind(*(c + 1e-20j * (axis == i) for i, c in enumerate((x, y, z))), name).imag / 1e-20 for axis in range(3)]
    is_slice = name != "box"
    horizontal = d[0][0] + (0 if is_slice else d[1][1])
    curl = {"vorticity_x": d[1][2] - d[2][1], "vorticity_y": d[2][0] - d[0][2], "vorticity_z": d[0][1] - d[1][0]}
    return {
        "pressure": 1e5 * exner ** (C_P / R_D),
        "temperature": 1.01 * 300 * np.exp(N**2 * z / G) * exner,
        "divergence": horizontal + d[2][2],
        "horizontal_divergence": horizontal,
        **({"vorticity": curl["vorticity_y"]} if is_slice else curl | {"vorticity": curl["vorticity_z"]}),
    }


@pytest.mark.parametrize("name", MESHES)
def test_derived_variables_are_of_second_order(name):
    def in_space(coordinates):
        return coordinates["x"], coordinates.get("y", 0 * coordinates["x"]), coordinates["z"]

    def errors(n):
        model = pr.CompressibleEuler(MESHES[name](n), pr.Stratified(300.0, N))
        model.perturb_theta(0.01, relative=True)
        places = model.velocity.coordinates
        model.velocity.values = {part: wind(*in_space(places[part]), name)["uvw".index(part)] for part in places}
        np.testing.assert_allclose(gather(model.variable("buoyancy")), 0.01 * G, rtol=1e-12)
        found = {}
        for variable in exact(0.0, 0.0, 0.0, name):
            field = model.variable(variable)
            reference = field.copy()
            reference.values = exact(*in_space(field.coordinates), name)[variable]
            found[variable] = field.errors(reference)["l2"]
        return found

    coarse, fine = errors(16), errors(32)
    for variable, error in fine.items():
        assert coarse[variable] / error > 3.5, variable
        assert error < (1e-4 if variable in ("pressure", "temperature") else 0.025), variable


def test_saturated_air_has_its_humidity_and_the_weight_of_its_water():
    model = pr.CompressibleEuler(pr.slice_mesh(4e3, 4e3, 4, 8), pr.Saturated())
    np.testing.assert_allclose(gather(model.variable("relative_humidity")), 1, rtol=1e-12)
    model.tracers["cloud"] += 0.01
    np.testing.assert_allclose(gather(model.variable("buoyancy")), G * (1.02 / 1.03 - 1), rtol=1e-12)
    # Half of the vapour, at the same pressure and virtual temperature
    r, before = gather(model.tracers["vapour"]) * 461 / 287, gather(model.variable("temperature"))
    model.tracers["vapour"] *= 0.5
    tetens = [np.exp(17.27 * (T - 273.15) / (T - 35.86)) for T in (before, before * (1 + r) / (1 + r / 2))]
    np.testing.assert_allclose(gather(model.variable("relative_humidity")), (1 + r) / (2 + r) * tetens[0] / tetens[1])


def test_a_users_own_names_and_defaults_stay_theirs():
    model = pr.CompressibleEuler(pr.slice_mesh(4e3, 4e3, 4, 2), pr.Isentropic())
    assert model.evaluate(lambda z, pressure=3.0: pressure).max() == 3
    assert model.evaluate(lambda pressure: pressure).min() > 6e4
    model.add_tracer("temperature", 5.0)
    assert model.evaluate(lambda temperature: temperature).max() == 5
    data = model.to_xarray(["temperature", "pressure"])
    assert "units" not in data.temperature.attrs and data.pressure.standard_name == "air_pressure"
    for call in (lambda: model.variable("presure")), (lambda: model.evaluate(lambda presure: 0)):
        with pytest.raises(pr.InputError, match="Did you mean 'pressure'"):
            call()
