"""Fields and terrain from users' data, and a model from another's snapshot."""

import numpy as np
import pytest
import xarray
from helpers import ALONE, MESHES, WORLD, bubble_model, gather
from hypothesis import given, strategies

import parrecov as pr
from parrecov.data import reading
from parrecov.data.weights import cell_means, interpolate, polynomial
from parrecov.runtime.errors import on_first_rank

pytestmark = pytest.mark.mpi
X, Y, Z = np.linspace(0, 4e3, 9), np.linspace(-500, 3500, 7), np.array([0, 100, 500, 1200, 2e3])


def plane(x, y, z):
    return 1 + 2 * x - 3 * y + 5 * z + x * z / 1e3


def box(**options):
    return pr.box_mesh(4e3, 3e3, 2e3, 7, 5, 4, walls=True, **options)


def data():
    z, y, x = np.meshgrid(Z, Y, X, indexing="ij")
    return xarray.DataArray(plane(x, y, z), {"z": Z, "y": Y, "x": X}, name="q")


@pytest.mark.parametrize("space", ["rho", "theta", "dg1"])
@pytest.mark.parametrize(
    "assign",
    [
        lambda field: field.assign(data()),
        lambda field: field.assign(data().transpose("x", "z", "y")[::-1, ::-1].expand_dims(time=[3.0])),
        lambda field: field.assign(
            data().rename(x="xh").assign_coords(xh=("xh", np.float32(X / 1e3), {"units": "km"}))
        ),
        lambda field: field.assign(data().values.T[:, ::-1].astype(int).tolist(), z=Z, x=X, y=Y[::-1]),
    ],
    ids=["plain", "reordered", "km", "lists"],
)
def test_data_on_any_grid_are_interpolated(space, assign):
    field = pr.Field(box(terrain=lambda x, y: x / 20), space)
    assign(field)
    np.testing.assert_allclose(field.values, plane(*field.coordinates.values()), atol=1.0, rtol=0)
    assert not np.array_equal(field.values, np.round(field.values))


def test_a_periodic_mesh_wraps_its_data_and_a_profile_fills_it():
    def wave(x):
        return np.sin(2 * np.pi * x / 4e3)

    mesh, x = pr.slice_mesh(4e3, 2e3, 50, 4), np.arange(20) * 200.0
    velocity = pr.Field(mesh, "velocity", (xarray.DataArray(wave(x), {"x": x}), xarray.DataArray(Z, {"height": Z})))
    np.testing.assert_allclose(
        velocity.values["u"], wave(velocity.coordinates["u"]["x"]), atol=(2 * np.pi / 20) ** 2 / 8
    )
    np.testing.assert_allclose(velocity.values["w"], velocity.coordinates["w"]["z"], atol=1e-9)


def test_the_sphere_takes_longitudes_and_latitudes_in_degrees():
    def function(longitude, latitude):
        return np.sin(longitude) * np.cos(latitude)

    grid = xarray.Dataset(coords={"lat": np.arange(89, -90, -2), "lon": np.arange(0, 360, 2)})
    field = pr.Field(pr.sphere_mesh(6e6, 5), "rho", function(np.radians(grid.lon), np.radians(grid.lat)))
    np.testing.assert_allclose(field.values, function(*field.coordinates.values()), atol=4e-4)


@pytest.mark.parametrize(
    ("given", "axes", "message"),
    [
        (data().where(data().x != 4e3), {}, "'q'.* NaN"),
        (data().where((data().x != 4e3) | (data().z != 100)), {}, "NaN"),
        (data()[:, :, 2:], {}, "'q'.* do not cover the mesh. They begin at x = 1000"),
        (data().rename(y="j"), {}, "the axis 'j' is not one of the mesh's x, y, z"),
        (data().rename(y="xf"), {}, "'xf' and 'x' cannot be told apart"),
        (data().drop_vars("y"), {}, "'y' has no values"),
        (data().assign_coords(z=("z", Z, {"units": "hPa"})), {}, "'z' is in hpa"),
        (np.ones((5, 5)), {"x": X[::2], "z": Z}, "x and z cannot be told apart"),
        (np.ones((5, 8)), {"x": X, "z": Z}, r"shape \(5, 8\)"),
        (np.ones((5, 8)), {}, "does not say where its values lie"),
    ],
)
def test_bad_data_are_refused_by_name_and_change_nothing(given, axes, message):
    field = pr.Field(box(), "theta", 7.0)
    with pytest.raises(pr.InputError, match=message):
        field.assign(given, **axes)
    assert field.min() == field.max() == 7


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_terrain_comes_from_a_file_of_which_a_rank_reads_its_own_part(folder, monkeypatch, format):
    grid = xarray.Dataset(coords={"y": np.arange(3e3, -1, -100), "x": np.arange(-20e3, 20e3, 100)})
    heights = (grid.x / 20 + grid.y / 50).assign_attrs(standard_name="surface_altitude")
    path, packed = folder.with_name("terrain.nc"), {"dem": {"dtype": "i2", "scale_factor": 0.1, "_FillValue": -32768}}
    on_first_rank(
        WORLD,
        lambda: (
            xarray.Dataset({"mask": heights * 0, "dem": heights})
            .pipe(lambda d: d.assign(mask=d.mask.drop_attrs()))
            .to_netcdf(path, format=format, encoding=packed)
        ),
    )
    sizes, read_window = [], reading.read_window

    def noted(*arguments):
        sizes.append((found := read_window(*arguments))[0].size)
        return found

    monkeypatch.setattr(reading, "read_window", noted)
    mesh = box(terrain=path)
    np.testing.assert_allclose(mesh.ground, mesh.coordinates @ [1 / 20, 1 / 50], atol=1e-9)
    assert 0 < max(sizes) <= 41 * 31 * (1 if WORLD.size == 1 else 0.8)
    with pytest.raises(pr.InputError, match=r"terrain\.nc.* do not cover"):
        pr.box_mesh(30e3, 3e3, 5e3, 7, 5, 4, walls=True, terrain=path)
    with pytest.raises(pr.InputError, match="No such file"):
        box(terrain="missing.nc")


@given(strategies.integers(0, 2**31), strategies.integers(1, 9), strategies.integers(1, 20), strategies.booleans())
def test_the_divergence_of_what_is_interpolated_is_the_interpolated_divergence(seed, coarse, fine, is_periodic):
    random = np.random.default_rng(seed)
    edges, targets = (np.cumsum([0, *random.dirichlet(np.full(count, 20.0))]) for count in (coarse, fine))
    u, period = random.normal(size=coarse + 1), 1.0 if is_periodic else None
    u[-1], faces = u[0], edges[:-1] if is_periodic else edges
    on_faces = interpolate(u, [polynomial(faces, targets, 4, period, 1e-13)]).values
    means = interpolate(
        np.diff(u) / np.diff(edges), [cell_means(faces, targets[:-1], targets[1:], period, 1e-13)]
    ).values
    np.testing.assert_allclose(np.diff(on_faces) / np.diff(targets), means, atol=1e-9)


def ridge(x, *_):
    return 600 * np.sin(np.pi * x / 20e3) ** 4


def stirred(mesh, background):
    model = pr.CompressibleEuler(mesh, background)
    model.add_tracer("dye", pr.Noise(1))
    model.perturb_theta(pr.Noise(2))
    model.step(5.0)
    return model


@pytest.mark.parametrize(
    ("make", "background"),
    [
        (lambda: pr.slice_mesh(20e3, 6e3, 9, 5, terrain=ridge), pr.Saturated()),
        (lambda: pr.box_mesh(4e3, 3e3, 2e3, 5, 4, 3, walls="x"), pr.Stratified()),
    ],
    ids=["moist ridge", "box"],
)
def test_a_model_as_xarray_is_its_snapshot_and_goes_back_to_the_bit(folder, make, background):
    model = stirred(make(), background)
    pr.Simulation(model, dt=5, stop_time=10, output=folder, plot=False).run()
    data, before = model.to_xarray(), {name: gather(field) for name, field in model.state.items()}
    with reading.open_netcdf(max(folder.glob("snapshots/*.nc"))) as snapshot:
        xarray.testing.assert_identical(data, snapshot.drop_attrs(deep=False))
        xarray.testing.assert_identical(model.theta.to_xarray(), snapshot.theta.isel(time=0, drop=True))
    model.start_from(data)
    model.velocity.assign(data)
    model.theta.assign(data.theta)
    assert all(gather(field).tobytes() == before[name].tobytes() for name, field in model.state.items())
    other = stirred(make(), background)
    other.start_from(folder, time=10)
    assert other.time == 10
    for name, field in other.state.items():
        np.testing.assert_allclose(gather(field), before[name], rtol=1e-15, atol=1e-9 if name == "velocity" else 0)


@pytest.mark.parametrize("background", [pr.Stratified(), pr.Saturated()], ids=["dry", "moist"])
def test_air_at_rest_stays_so_on_finer_terrain(background):
    coarse = pr.CompressibleEuler(pr.slice_mesh(20e3, 6e3, 8, 5, terrain=ridge), background)
    fine = pr.CompressibleEuler(
        pr.slice_mesh(20e3, 6e3, 19, 8, terrain=ridge, levels=lambda z: z * (z + 6e3) / 12e3), background
    )
    fine.start_from(coarse.to_xarray())
    assert fine.variable("pressure_prime").norm(np.inf) < 1e-7 and fine.variable("theta_prime").norm(np.inf) < 1e-9


def test_a_finer_mesh_takes_a_bubble_on_any_ranks_with_no_new_divergence():
    coarse = bubble_model(20, 10)
    for _ in range(10):
        coarse.step(20.0)
    fine, alone = (bubble_model(50, 21, comm=comm) for comm in (WORLD, ALONE))
    for model in fine, alone:
        model.start_from(coarse.to_xarray())
    for name in fine.state:
        np.testing.assert_allclose(gather(fine.state[name]), gather(alone.state[name]), rtol=1e-13, atol=1e-9)
    assert fine.time == 200
    for name in "divergence", "pressure_prime", "w":
        assert fine.variable(name).norm() == pytest.approx(coarse.variable(name).norm(), rel=0.15)


def test_a_gmsh_mesh_takes_a_snapshot_of_another():
    def model_on(name):
        return pr.CompressibleEuler(pr.gmsh_mesh(MESHES / name, 1e3, 2), pr.Stratified())

    coarse, fine = model_on("square-20.msh"), model_on("square-40.msh")
    for model in coarse, fine:
        model.add_tracer("dye", 0.0)
    width = coarse.mesh.bounds["x"][1]
    coarse.perturb_theta(lambda x, y, z: (x + y) / width)
    fine.start_from(coarse.to_xarray())
    x, y, _ = fine.theta.coordinates.values()
    assert np.median(abs(fine.variable("theta_prime").values - (x + y) / width)) < 1e-9


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.drop_vars("rho"), "lacks rho"),
        (lambda data: data.assign(w=data.w * np.nan), "w has NaN"),
        (lambda data: data.assign(vapour=data.theta, cloud=data.theta), "is moist"),
        (lambda data: data.assign_coords(z_face=data.z_face * 2), "its lid is at 20000 m"),
        (lambda data: data.isel(x=slice(4), x_face=slice(5)), "do not cover"),
        (lambda data: data.theta, "no snapshot"),
        (lambda data: ".", "holds no run"),
    ],
)
def test_a_snapshot_that_does_not_fit_is_refused(change, message):
    model = bubble_model(12, 5)
    before = gather(model.theta)
    with pytest.raises(pr.InputError, match=message):
        model.start_from(change(bubble_model(8, 4).to_xarray()))
    np.testing.assert_array_equal(gather(model.theta), before)
