"""Every Python example in the manual runs, as it is printed."""

import json
import re

import pytest
from helpers import ROOT, datasets, summary

PAGES = [page.relative_to(ROOT).as_posix() for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]]


def examples(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page) and not re.search("tutorial|experiments", page)]
)
def test_the_examples_of_a_page(launch, tmp_path, page):
    (tmp_path / "example.py").write_text("\n".join(examples(page)))
    output = launch("example.py").succeed().output
    if page == "README.md":
        assert re.search(r"^0\.00\d+ ", output, re.MULTILINE)  # the error after one round


def test_the_tutorial(launch, tmp_path):
    cold, additions, reading, cooling, _ensemble, test = examples("docs/tutorial.md")
    body, last_line = cold.rstrip().rsplit("\n", 1)
    scripts = {"cold.py": f"{body}\n{additions}{last_line}", "reading.py": reading, "test_cold.py": test}
    for name, text in (scripts | {"cooling.py": cooling}).items():
        (tmp_path / name).write_text(text)

    launch("cold.py", "--dx", 1600, "--no-plot", "--output", "out/cold").succeed()
    assert {"heat", "kinetic", "dye_mass"} < summary(tmp_path / "out/cold").keys()
    assert float(launch("reading.py").succeed().output.split()[-1]) < -1
    launch("-m", "pytest", "--with-mpi", "test_cold.py").succeed()

    assert len(cooling.splitlines()) < 25
    launch("cooling.py", "--dx", 2000, "--no-plot", "--output", "cooling").succeed()
    assert summary(tmp_path / "cooling")["warming"] < 0
    assert datasets(max(tmp_path.glob("cooling/snapshots/*.nc")))["theta_change"].min() < 0


def script(folder, page, index):
    text = examples(page)[index]
    assert len(text.splitlines()) < 30
    (folder / "script.py").write_text(text)
    return "script.py"


@pytest.mark.slow
def test_convection_from_noise(launch, tmp_path):
    flags = "--nx", 32, "--nz", 16, "--dt", 10, "--no-plot", "--output", "run"
    assert "warning" not in launch(script(tmp_path, "docs/experiments.md", 0), *flags).succeed().output
    last = datasets(max(tmp_path.glob("run/streams/profiles/*.nc")))
    assert 0.03 < last["heat_flux"].max() < 0.12 and last["heat_flux"].argmax() < 4  # Heating gives 0.1 K m/s.


@pytest.mark.slow
def test_flow_over_terrain_from_a_file(launch, tmp_path):
    flags = "--nx", 40, "--nz", 10, "--dt", 30, "--tmax", 600, "--no-plot", "--output", "run"
    launch(script(tmp_path, "docs/experiments.md", 1), *flags).succeed()
    assert summary(tmp_path / "run")["parameters"]["terrain"] == "0 to 400 m" and (tmp_path / "w.png").exists()
    assert 0.05 < datasets(max(tmp_path.glob("run/streams/aloft/*.nc")))["w"].max() < 1


@pytest.mark.parametrize("ranks", [[2], pytest.param([1, 3, 5], marks=pytest.mark.slow)])
def test_an_ensemble_of_four(launch, tmp_path, ranks):
    flags = "--dx", 1000, "--tmax", 100, "--no-plot", "--overwrite"
    jobs = (launch(script(tmp_path, "docs/tutorial.md", 4), *flags, ranks=count).succeed() for count in ranks)
    (peaks,) = {re.search("each member: (.*)", job.output)[1] for job in jobs}
    assert len(set(peaks.split())) == len(list(tmp_path.glob("out/ensemble/*/summary.json"))) == 4


@pytest.mark.slow
def test_the_notebook(launch, tmp_path):
    cells = json.loads((ROOT / "docs/notebook.ipynb").read_text())["cells"]
    (tmp_path / "cells.py").write_text(
        "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    )
    assert re.search(r"w passed 10\.\d m/s by t = 600 s", launch("cells.py", MPLBACKEND="agg").succeed().output)


@pytest.mark.parametrize("page", PAGES)
def test_links_and_paths_lead_somewhere(page):
    text = re.sub(r"```.*?```", "", (ROOT / page).read_text(), flags=re.DOTALL)
    for name, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", text):
        target = (ROOT / page).parent / name if name else ROOT / page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
    for path in re.findall(r"`(\w+/[\w/]+\.py)`", text):
        assert (ROOT / path).exists() or (ROOT / "parrecov" / path).exists(), path
