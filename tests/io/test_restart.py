"""Restart files, and the ParaView series of runs that stop and go on."""

import dataclasses
import functools
import json
import pickle
from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree

import jax
import jax.numpy as jnp
import meshio
import numpy as np
import pytest
from common import SPACE, cavity, first_quick

import jaxdd
from jaxdd.io.series import Series
from jaxdd.results.states import no_solution
from jaxdd.results.trend import Trend
from jaxdd.results.values import History

FIXTURES = Path(__file__).parent / "fixtures"
OLD = FIXTURES / "format1_2d.npz"
START = {"temperature": lambda x: 0.5 - x[0]}
# At (0.3, 0.6) or (0.3, 0.6, 0.2), as the release that wrote the files gave them; of a tensor, the first row.
STORED = {
    "format1_2d.npz": {
        "velocity": [0.8445934477, 1.9698410626],
        "pressure": 4.9920086016,
        "temperature": 0.2098519651,
        "concentration": 0.0483688859,
        "stress": [0.962231189, -2.3134968368],
        "strain": [2.618166929, -0.3641098282],
        "flux": [1.0105104031, 1.1568593225],
    },
    "format1_3d.npz": {
        "velocity": [-0.2270281696, 0.0047405513, 0.1513063169],
        "pressure": -20.2720252695,
        "temperature": 0.6928707843,
        "concentration": 0.1855246011,
        "stress": [18.9419657408, 0.1257955816, -0.4099018028],
        "strain": [-0.6596687166, 0.1339134468, -0.4093203856],
        "flux": [0.9989288531, 0.4996217259],
    },
    "format2_run.npz": {
        "velocity": [2.1057739375, 0.4490471539],
        "pressure": 2.227601435,
        "temperature": 0.4963424241,
        "concentration": -0.0009307311,
        "strain": [2.8136940347, -0.3016615562],
    },
    "format2_steady.npz": {
        "velocity": [2.755886896, -0.1585049326],
        "pressure": 14.8500398821,
        "temperature": 0.8575914964,
        "stress": [-17.7359642303, -0.4680380281],
    },
}


def run(initial, steps, scheme="bdf2", fails_after=np.inf, **options):
    """One time-dependent model for all tests. Its viscosity turns negative at `fails_after`."""

    def model(t):
        return cavity(gamma=10 + 100 * t, viscosity=jnp.sign(fails_after - t))

    return jaxdd.simulate(SPACE, model, initial, dt=0.01, steps=steps, scheme=scheme, **options)


def rewritten(path, header=(), **changes):
    with np.load(OLD) as archive:
        members = dict(archive)
    members["header"] = json.dumps(json.loads(str(members["header"])) | dict(header))
    np.savez(path, **{name: value for name, value in (members | changes).items() if value is not None})
    return path


def entries(path):
    """The times in a series, after checking that each has its file, and that there are no others."""
    listed = [(float(e.get("timestep")), e.get("file")) for e in ElementTree.parse(path).iter("DataSet")]
    assert sorted(file.name for file in path.parent.glob("*.vtu")) == [file for _, file in listed]
    for time, file in listed:
        assert meshio.read(path.parent / file).field_data["TimeValue"] == time
    return [time for time, _ in listed]


@pytest.mark.parametrize("name", STORED)
def test_stored_files_keep_their_values(name):
    solution = jaxdd.load(FIXTURES / name)
    point = [0.3, 0.6, 0.2][: solution.space.mesh.dim]
    for field, expected in STORED[name].items():
        found = solution.flux("left") if field == "flux" else np.asarray(getattr(solution, field)(point))
        np.testing.assert_allclose(found[0] if found.ndim == 2 else found, expected, atol=1e-9, err_msg=field)


def test_a_file_of_format_1_keeps_its_names_and_history():
    solution = jaxdd.load(OLD)
    mesh = solution.space.mesh
    assert list(mesh.boundaries) == ["left", "right", "bottom", "top"]
    assert (mesh.regions["clay"].tolist(), len(mesh.interfaces["seam"])) == ([0, 1, 5], 2)
    assert (solution.space.order, solution.time, solution.steps, solution.converged) == (1, 0.03, 30, True)
    assert (solution.history.dt, solution.history.origin) == (0.01, 0)
    assert 0 < abs(solution.history.state - solution.values.state).max() < np.inf


def test_a_file_of_format_2_keeps_its_mesh_its_fluxes_and_its_history():
    solution = jaxdd.load(FIXTURES / "format2_run.npz")
    mesh, history = solution.space.mesh, solution.history
    assert (solution.space.flow, mesh.joined, solution.time) == ("darcy", (("left", "right"),), 0.01)
    np.testing.assert_array_equal(mesh.cell_data["unit"], np.arange(32) % 3)
    np.testing.assert_array_equal(mesh.point_data["depth"], 1 - mesh.points[:, 1])
    np.testing.assert_allclose(solution.flux("top"), [2.7825346323, 3.8627334237], atol=1e-9)
    np.testing.assert_allclose(solution.flux("layer", total=True), [-0.0418007679, -0.0716984031], atol=1e-9)
    assert min(history.dt, history.trend.next_dt) > 0


def revolved_run(initial, steps, flow):
    """As the fixtures of format 3 were made, in two steps from rest."""
    scalars = {
        "dye": jaxdd.Scalar(0.3, walls={"right": 1.0}, alpha=50.0),
        "rust": jaxdd.Scalar(0.0, source=jaxdd.Law(lambda at: at["dye"]), carried=False),
    }
    model = cavity(temperature={"right": 1.0}, concentration={}, scalars=scalars)
    space = jaxdd.Space(jaxdd.rectangle(3, 3).axisymmetric(), flow=flow)
    return jaxdd.simulate(space, model, initial, dt=0.01, steps=steps, scheme="bdf2").final


@pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")
@pytest.mark.parametrize("flow", first_quick("conservative", "pseudostress"))
def test_a_run_of_format_3_goes_on_with_its_scalars_round_its_axis(flow):
    saved = jaxdd.load(FIXTURES / f"format3_{flow}.npz")
    assert saved.space.mesh.is_axisymmetric
    assert (list(saved.space.names)[2:], saved.space.names.immobile) == (["dye", "rust"], ("rust",))
    resumed, unbroken = revolved_run(saved, 2, flow), revolved_run({}, 4, flow)
    for name in ("velocity", "stress", "dye", "rust"):
        assert resumed[name].error(unbroken[name]) < 1e-8 * unbroken[name].norm()


def limited_run(initial, steps):
    """As the nodal fixture was made, in three steps from rest."""
    space = jaxdd.Space(jaxdd.rectangle(6, 3), flow="nodal", transport="bounded")
    walls = {"velocity": {"left": (1.0, 0.0), "right": jaxdd.Open(0.0)}, "concentration": {"left": 1.0}}
    model = jaxdd.Model(1.0, None, (0.0, 1.0), (1.0, 1e-4), storage=0.1, **walls)
    return jaxdd.simulate(space, model, initial, dt=0.2, steps=steps, scheme="split").final


@pytest.mark.filterwarnings("ignore::jaxdd.AccuracyWarning")
def test_a_split_run_of_format_3_goes_on_with_its_limited_fluxes():
    resumed, unbroken = limited_run(jaxdd.load(FIXTURES / "format3_nodal.npz"), 2), limited_run({}, 5)
    for name in ("pressure", "concentration"):
        assert resumed[name].error(unbroken[name]) < 1e-7 * unbroken[name].norm()


def test_format_1_keeps_the_hydrostatic_pressure_of_each_part():
    solution, points = jaxdd.load(FIXTURES / "format1_two_parts.npz"), [[0.3, 0.6], [2.3, 1.6]]
    np.testing.assert_allclose(solution.pressure(points), [1440.4419966998, -3060.9911577876], rtol=1e-12)
    np.testing.assert_allclose(
        solution.stress(points)[:, 1, 1], [-1440.6703467675, 3061.0508789744], rtol=1e-12
    )


def test_format_1_has_mean_fluxes_on_facets_and_none_through_interfaces():
    solution = jaxdd.load(OLD)
    points, inflows = solution.local_flux("left")
    lengths = np.sqrt(3) * np.diff(points[:, 1])[::2]  # two Gauss points on each facet
    np.testing.assert_allclose(lengths @ inflows[::2], solution.flux("left"))
    with pytest.raises(ValueError, match="stored without the fluxes through interfaces"):
        solution.flux("seam")


def test_a_run_of_format_1_goes_on_as_it_did_in_its_release():
    old = jaxdd.load(OLD)
    final = jaxdd.simulate(old.space, cavity(), old, dt=0.01, steps=2, scheme="bdf2").final
    assert final.time == 0.05
    np.testing.assert_allclose(final.flux("left"), [1.0301265592, 0.8989123416], rtol=1e-8)
    np.testing.assert_allclose(final.velocity([0.3, 0.6]), [1.1001077994, 2.5005988877], rtol=1e-8)
    assert final.pressure([0.3, 0.6]) == pytest.approx(0.6689140004, rel=1e-7)
    assert np.isfinite(final.flux("seam")).all()


def assert_same(loaded, solution):
    for name in (
        "points",
        "cells",
        "joined",
        "boundaries",
        "regions",
        "interfaces",
        "cell_data",
        "point_data",
    ):
        found, expected = (getattr(each.space.mesh, name) for each in (loaded, solution))
        np.testing.assert_equal(*(dict(x) if isinstance(x, Mapping) else x for x in (found, expected)))
    assert repr(loaded.space) == repr(solution.space)
    numbers = (dataclasses.replace(each, space=None) for each in (loaded, solution))
    jax.tree.map(functools.partial(np.testing.assert_array_equal, strict=True), *numbers)


@pytest.mark.parametrize("kind", ["stepped", "steady", "interpolated"])
def test_round_trip_to_the_exact_path(tmp_path, kind):
    old = jaxdd.load(OLD)
    mesh = old.space.mesh.mark(**{'../"paroi chaude" \0é': lambda x: x[0] < 1e-9, "": lambda x: x[1] < 0.5})
    solution = dataclasses.replace(
        old, space=jaxdd.Space(mesh), history=old.history if kind == "stepped" else None
    )
    if kind == "interpolated":
        solution = dataclasses.replace(solution, values=dataclasses.replace(old.values, inflow=None))
    solution.save(tmp_path / "state.1")
    assert [file.name for file in tmp_path.iterdir()] == ["state.1"]
    assert_same(jaxdd.load(str(tmp_path / "state.1")), solution)


@pytest.mark.parametrize("order", range(5))
@pytest.mark.parametrize("flow", ["pseudostress", "conservative", "darcy"])
def test_round_trip_of_a_periodic_moved_space_with_data(tmp_path, flow, order):
    plain, rng = jaxdd.box(2, 1, 1) if order % 2 else jaxdd.rectangle(3, 2), np.random.default_rng(order)
    data = {"cell_data": {"layer": np.arange(len(plain.cells))}, "point_data": {"a/b": plain.points > 0.5}}
    mesh = jaxdd.Mesh(plain.points, plain.cells, plain.boundaries, **data).periodic("left", "right")
    space = jaxdd.Space(mesh, order, flow=flow, transport="bounded" if order == 1 else "galerkin")
    space = space.moved(mesh.points * np.arange(1, mesh.dim + 1))
    blank = no_solution(space)
    start = History.at_start(space.tables, np.zeros(space.tables.size), 0.0)
    numbers = (
        blank.values,
        dataclasses.replace(start, trend=Trend.unknown(space.tables) if order else None),
    )
    values, history = jax.tree.map(lambda leaf: rng.random(np.shape(leaf)), numbers)
    solution = dataclasses.replace(
        blank, status=np.int32(0), time=np.array(2.0), values=values, history=history
    )
    solution.save(tmp_path / "state")
    loaded = jaxdd.load(tmp_path / "state")
    assert_same(loaded, solution)
    assert space.matches(loaded.space)
    assert loaded.space.mesh.points[:, 1].max() == 2


def test_a_failed_save_keeps_the_older_file(tmp_path, monkeypatch):
    def fill_the_disk(file, **_):
        file.write(b"PK")
        raise OSError("No space left on device")

    solution = jaxdd.load(OLD)
    solution.save(tmp_path / "state")
    monkeypatch.setattr(np, "savez_compressed", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        solution.save(tmp_path / "state")
    assert [jaxdd.load(file).time for file in tmp_path.iterdir()] == [0.03]


def test_truncated_files_are_refused(tmp_path):
    data = OLD.read_bytes()
    for size in (0, 2, 100, len(data) // 2, len(data) - 1):
        (tmp_path / "cut").write_bytes(data[:size])
        with pytest.raises(ValueError, match="truncated or damaged"):
            jaxdd.load(tmp_path / "cut")


def test_a_changed_byte_never_gives_other_numbers(tmp_path):
    data, original, refused = OLD.read_bytes(), jax.tree.leaves(jaxdd.load(OLD)), 0
    for place in [*range(0, len(data) - 1200, 211), *range(len(data) - 1200, len(data), 7)]:
        (tmp_path / "bad").write_bytes(data[:place] + bytes([data[place] ^ 0xFF]) + data[place + 1 :])
        try:
            loaded = jax.tree.leaves(jaxdd.load(tmp_path / "bad"))
        except ValueError:
            refused += 1
        else:
            assert all(np.array_equal(a, b, equal_nan=True) for a, b in zip(loaded, original, strict=True))
    assert refused > 50


def test_foreign_newer_and_inconsistent_files_are_refused(tmp_path):
    (tmp_path / "pickle").write_bytes(pickle.dumps({"state": 1}))
    np.savez(tmp_path / "arrays.npz", state=np.ones(3))
    np.savez(tmp_path / "titled.npz", header="Results")
    cases = {
        tmp_path / "pickle": "not a jaxdd restart file",
        tmp_path / "arrays.npz": "not a jaxdd restart file",
        tmp_path / "titled.npz": "not a jaxdd restart file",
        rewritten(tmp_path / "newer.npz", {"format": 4}): "format 4, from a newer jaxdd.*Upgrade",
        rewritten(tmp_path / "order.npz", {"order": 2}): "damaged.*state has shape",
        rewritten(tmp_path / "missing.npz", dt=None): "damaged.*'dt' is missing",
        rewritten(tmp_path / "object.npz", time=np.array({})): "damaged.*pickle",
    }
    for path, message in cases.items():
        with pytest.raises(ValueError, match=message):
            jaxdd.load(path)
    with pytest.raises(FileNotFoundError, match="no restart file"):
        jaxdd.load(tmp_path / "absent")


@pytest.mark.parametrize("scheme", ["bdf2", pytest.param("euler", marks=pytest.mark.slow)])
def test_a_restarted_run_equals_the_unbroken_one(tmp_path, scheme):
    series = {"scheme": scheme, "output": tmp_path / "run.pvd", "output_every": 2}
    run(START, 2, **series).final.save(tmp_path / "state")
    unbroken = run(START, 7, **series).final
    assert entries(series["output"]) == pytest.approx([0, 0.02, 0.04, 0.06, 0.07])

    saved = jaxdd.load(tmp_path / "state")
    restarted = run(saved, 5, **series).final
    assert restarted.time == unbroken.time
    np.testing.assert_allclose(restarted.values.state, unbroken.values.state, atol=1e-6)
    np.testing.assert_allclose(restarted.flux("left"), unbroken.flux("left"), rtol=1e-8)
    last = meshio.read(tmp_path / "run_000004.vtu")
    expected = unbroken.temperature(last.points[:, :2])
    np.testing.assert_allclose(last.point_data["temperature"], expected, atol=1e-8)

    # Without its history BDF2 takes an Euler step, which the tolerance above would show.
    forgetful = run(dataclasses.replace(saved, history=None), 5, **series).final
    assert np.allclose(forgetful.flux("left"), unbroken.flux("left"), rtol=1e-5) == (scheme == "euler")
    run(saved, 3, **series)
    assert entries(series["output"]) == pytest.approx([0, 0.02, 0.04, 0.05])


@pytest.mark.parametrize(
    "flow",
    ["darcy", *(pytest.param(flow, marks=pytest.mark.slow) for flow in ("pseudostress", "conservative"))],
)
def test_a_switch_falls_on_the_same_step_however_a_run_is_cut(tmp_path, flow):
    """Three sums of 3 × 0.1 exceed 9 × 0.1, so a clock that started anew would turn the heater off early."""

    def heater(t):
        bottom = lambda x: jnp.where(t <= 0.9, 1.0, 0.0) * (1 + 0.5 * jnp.sin(2 * np.pi * x[0]))  # noqa: E731
        return cavity(alpha=(-100.0, 0.0), temperature={"bottom": bottom, "top": 0.0}, concentration=None)

    space, state = jaxdd.Space(SPACE.mesh.periodic("left", "right"), flow=flow), {"temperature": 0.0}
    unbroken = jaxdd.simulate(space, heater, state, dt=0.1, steps=9, scheme="bdf2").final
    for _ in range(3):
        jaxdd.simulate(space, heater, state, dt=0.1, steps=3, scheme="bdf2").final.save(tmp_path / "state")
        state = jaxdd.load(tmp_path / "state")
        space = state.space
    assert state.time == unbroken.time == 0.9
    assert state.temperature.mean() == pytest.approx(0.5, abs=0.02)
    np.testing.assert_allclose(state.history.bounds, unbroken.history.bounds, atol=1e-9)
    for name in ("bottom", "left"):
        np.testing.assert_allclose(state.flux(name, total=True), unbroken.flux(name, total=True), rtol=1e-7)
    for name in ("velocity", "pressure", "temperature"):
        assert getattr(state, name).error(getattr(unbroken, name)) < 1e-7 * getattr(unbroken, name).norm()


def test_a_run_that_fails_leaves_its_series_up_to_there(tmp_path):
    with pytest.raises(ValueError, match=r"t = 0\.04 failed") as failure:
        run(START, 8, fails_after=0.035, output=tmp_path / "run.pvd", output_every=2)
    assert entries(tmp_path / "run.pvd") == pytest.approx([0, 0.02, 0.03])
    failure.value.result.last.save(tmp_path / "state")
    run(jaxdd.load(tmp_path / "state"), 2, output=tmp_path / "run.pvd", output_every=2)
    assert entries(tmp_path / "run.pvd") == pytest.approx([0, 0.02, 0.03, 0.05])


def test_a_series_is_valid_after_every_append_and_after_a_crash(tmp_path, monkeypatch):
    path, solution = tmp_path / "new" / 'a & "b" (1).pvd', jaxdd.load(OLD)
    steps = [(0.1, [0.1]), (0.3, [0.1, 0.3]), (0.4, [0.1, 0.3, 0.4]), (0.1 + 0.2, [0.1, 0.1 + 0.2])]
    for time, expected in steps:
        Series(path).append(dataclasses.replace(solution, time=time))
        assert entries(path) == expected
    monkeypatch.setattr("jaxdd.io.series.write", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        Series(path).append(dataclasses.replace(solution, time=0.2))
    assert entries(path) == [0.1]


def test_a_series_harms_no_other_files(tmp_path):
    path, solution = tmp_path / "run.pvd", jaxdd.load(OLD)
    with pytest.raises(ValueError, match=r"must end in \.pvd"):
        Series(tmp_path / "run.vtu")
    path.write_text("notes")
    with pytest.raises(ValueError, match="not a ParaView time series"):
        Series(path).append(solution)
    assert path.read_text() == "notes"
    path.write_text('<VTKFile><Collection><DataSet timestep="5" file="mine.vtu"/></Collection></VTKFile>')
    (tmp_path / "mine.vtu").touch()
    Series(path).append(solution)
    assert (tmp_path / "mine.vtu").exists()
