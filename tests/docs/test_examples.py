"""Every Python example in the manual runs, as it is printed."""

import re

import pytest
from helpers import ROOT, datasets, summary

PAGES = [page.relative_to(ROOT).as_posix() for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]]


def examples(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page) and "tutorial" not in page])
def test_the_examples_of_a_page(launch, tmp_path, page):
    (tmp_path / "example.py").write_text("\n".join(examples(page)))
    output = launch("example.py").succeed().output
    if page == "README.md":
        assert re.search(r"^0\.00\d+ ", output, re.MULTILINE)  # the error after one round


def test_the_tutorial(launch, tmp_path):
    cold, additions, reading, cooling, test = examples("docs/tutorial.md")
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
