"""The supercell of Weisman and Klemp (1982), as CM1 and parrecov each run it."""

import re
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import cm1
import numpy as np
from runs import BenchmarkError, run_driver

from parrecov.pictures.sections import nearest_snapshot
from parrecov.runtime.reading import open_hdf5

WIDTH, HEIGHT = 84e3, 20e3  # m
COLUMNS, LAYERS = 84, 40  # The columns are counted along each side.
DURATION = 3600.0  # s
MAP_HEIGHT = 5e3  # m
CFL = 4.0  # the most that parrecov accepts. CM1's adaptive step aims at 1, which its namelist cannot change.
CM1_LONGEST_STEP = 60.0  # s. The background wind alone holds it to less.


class Storm(NamedTuple):
    """A whole run. Its maps are (y, x) at the end, in the frame that moves with the storm."""

    wall: float  # s
    cpu: float  # s
    times: np.ndarray  # s, at the start and after each step
    greatest_w: np.ndarray  # m/s, at those times
    rain_fallen: float  # kg
    w: np.ndarray  # m/s, at MAP_HEIGHT
    rainfall: np.ndarray  # kg/m²


def map_level() -> int:
    return round(MAP_HEIGHT / HEIGHT * LAYERS)


def namelist(duration: float) -> str:
    """CM1 has the sounding, the wind and the bubble built in. It takes what is left out as zero."""
    groups: dict[str, dict[str, Any]] = {
        "param0": {"nx": COLUMNS, "ny": COLUMNS, "nz": LAYERS, "timeformat": 1},
        "param1": {
            **{"dx": WIDTH / COLUMNS, "dy": WIDTH / COLUMNS, "dz": HEIGHT / LAYERS},
            **{"dtl": CM1_LONGEST_STEP / 2, "timax": duration, "run_time": -1.0},  # The step may grow to twice `dtl`.
            # Statistics follow every step, since it would shorten its steps to land on any given times.
            **{"statfrq": -1.0, "tapfrq": duration, "rstfrq": -1.0, "prclfrq": cm1.NEVER},
        },
        "param2": {
            **{"adapt_dt": 1, "psolver": 3},  # In flat cells, explicit acoustic steps would be 2.4 times as many.
            **{"eqtset": 2, "apmasscon": 1},  # the moist equations that conserve mass and energy
            **cm1.FIFTH_ORDER,
            **{"advwenos": 2, "weno_order": 5},  # WENO for scalars, in the last stage of a step
            **{"cm1setup": 1, "sgsmodel": 2, "tconfig": 1, "bcturbs": 1, "doimpl": 1},  # Smagorinsky's closure
            **{"imoist": 1, "ptype": 1},  # Kessler's rain
            **cm1.PERIODIC_WITH_FREE_SLIP,
            **{"isnd": 5, "iwnd": 2, "iinit": 1, "iorigin": 2},  # the sounding, the quarter circle and the bubble
            **{"irdamp": 1, "imove": 1},
        },
        "param3": {**cm1.DAMPING_OF_SOUND, "rdalpha": 1 / 300, "zd": 15e3, "umove": 12.5, "vmove": 3.0},
        "param8": {},
        "param9": {"output_format": 1, "output_filetype": 2, "output_rain": 1, "output_w": 1},
        "param10": {"stat_w": 1},
        "param12": {"initsfc": 1},  # A moving frame needs uniform ground.
    }
    return cm1.namelist_text(groups)


def cm1_series(lines: list[cm1.Line]) -> np.ndarray:
    """Rows of the time in s and the greatest w in m/s. CM1 prints a step's w before its time."""
    greatest_w, rows = np.nan, []
    for line in lines:
        if w := re.match(r"WMAX\s*:\s*(\S+)", line.text):
            greatest_w = np.nan if "*" in w[1] else float(w[1])  # Stars stand for too large a number.
        elif step := re.fullmatch(r"\d+\s+(\d+\.\d+)\s+sec", line.text):
            rows.append((float(step[1]), greatest_w))
    return np.array(rows).reshape(-1, 2)


def cm1_map(path: Path, record: int) -> np.ndarray:
    """Its files are bare horizontal planes of 4-byte numbers, whatever its own precision."""
    return np.fromfile(path, np.float32).reshape(-1, COLUMNS, COLUMNS)[record].astype(float)


def run_cm1(executable: Path, duration: float) -> tuple[Storm, str]:
    """The storm after `duration` in s, and the executable's precision."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "namelist.input").write_text(namelist(duration))
        lines, wall, cpu = cm1.watch(executable, Path(folder))
        times, greatest_w = cm1_series(lines).T
        has_ended = any("Program terminated normally" in line.text for line in lines)
        if not (has_ended and len(times) and times[-1] > duration - 0.01):  # It ends with code 0 when it gives up.
            raise cm1.failure(executable, "stopped early", lines)
        if not 0 < greatest_w.max() < 150:
            raise cm1.failure(executable, "computed no storm", lines)
        try:
            w = cm1_map(Path(folder, "cm1out_000002_w.dat"), map_level())
            rainfall = 10 * cm1_map(Path(folder, "cm1out_000002_s.dat"), 0)  # from cm
        except (OSError, ValueError, IndexError):
            raise cm1.failure(executable, "did not write its last fields", lines) from None
    storm = Storm(wall, cpu, times, greatest_w, rainfall.mean() * WIDTH**2, w, rainfall)
    return storm, cm1.precision(executable, lines)


def read_output(folder: Path) -> dict[str, Any]:
    """What a `Storm` needs from parrecov's time series and last snapshot."""
    series = np.genfromtxt(folder / "timeseries.csv", delimiter=",", names=True)
    with open_hdf5(nearest_snapshot(folder, DURATION)) as file:
        if file["w"].shape[1:] != (LAYERS + 1, COLUMNS, COLUMNS):
            raise BenchmarkError(f"drivers/supercell.py must have {COLUMNS} × {COLUMNS} × {LAYERS} cells, as CM1 has.")
        maps = {"w": file["w"][0, map_level()], "rainfall": file["rainfall"][0]}
    return {"times": series["time"], "greatest_w": series["w_max"], **maps}


def run_parrecov(duration: float) -> Storm:
    """The storm after `duration` in s."""
    run = run_driver("supercell", f"--tmax {duration:g} --cfl {CFL} --no-plot", read_output)
    return Storm(*(run[name] for name in Storm._fields))
