"""scripts/setup.sh, in a copy of the checkout, with stand-ins for all that would install something."""

import re
import shutil
import subprocess
import sys

import pytest
from helpers import ROOT, write_petsc4py

TOOLS = "bash cat cksum dirname env grep mkdir rm sed sort tail tr"
UBUNTU_22_04 = {
    "python3": "3.10.6-1~22.04",
    "python3-petsc4py": "3.15.1-1build1",
    "python3-numpy": "1:1.21.5-1ubuntu22",
}
slow = pytest.mark.slow


class Checkout:
    def __init__(self, folder):
        self.folder, self.commands = folder, folder / "commands"
        shutil.copytree(ROOT / "scripts", folder / "scripts")
        for name in "pyproject.toml", "environment.yml":
            shutil.copy(ROOT / name, folder)
        (folder / "parrecov").symlink_to(ROOT / "parrecov")
        self.commands.mkdir()
        for name in TOOLS.split():
            (self.commands / name).symlink_to(shutil.which(name))
        self.stand_in("id", "echo 1000")
        self.stand_in("python", f'PYTHONPATH={folder}/site exec {sys.executable} "$@"')

    def stand_in(self, name, script):
        """A command that also notes its arguments in calls.txt."""
        path = self.commands / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f'#!/bin/sh\necho "{path.name} $*" >>{self.folder}/calls.txt\n{script}\n')
        path.chmod(0o755)

    def with_venv(self, ready):
        """A .venv as release 0.1 left it, in which pip does nothing."""
        programs = self.folder / ".venv/bin"
        python = f'case $1 in -m | */list_requirements.py) ;; *) exec {self.commands}/python "$@" ;; esac'
        self.stand_in(programs / "python", python)
        self.stand_in("parrecov", "")
        (programs / "activate").write_text(
            "export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1\n"
            "export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe\n"
        )
        (self.folder / ".venv/ready").write_text(f"{ready}\n")

    def set_up(self, *extras, **environment):
        (self.folder / "calls.txt").write_text("")
        job = subprocess.run(
            [self.commands / "bash", self.folder / "scripts/setup.sh", *extras],
            env={"PATH": str(self.commands), "PYTHON": "python", **environment},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=100,
        )
        self.calls = (self.folder / "calls.txt").read_text()
        return job.returncode, job.stdout


@pytest.fixture
def checkout(tmp_path):
    return Checkout(tmp_path)


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        ({"scalar": "complex128"}, "complex"),
        pytest.param({"scalar": "float32"}, "single precision", marks=slow),
        pytest.param({"version": (3, 9, 4)}, r"3\.9\.4.*3\.18 or newer", marks=slow),
    ],
)
def test_each_route_says_why_it_does_not_serve(checkout, build, reason):
    write_petsc4py(checkout.folder / "site", **build)
    checkout.stand_in("mamba", "echo no network; exit 1")
    code, output = checkout.set_up()
    assert code != 0
    assert re.search(f"not using .*/python: .*{reason}", output)
    assert re.search("root or sudo.*mamba failed.\nno network.*no C compiler.*found no way", output, re.DOTALL)
    assert re.search("mamba create .* --override-channels --channel conda-forge python>=.* petsc4py>=", checkout.calls)


@slow
def test_an_old_numpy_or_python_is_passed_over(checkout):
    write_petsc4py(checkout.folder / "site")
    (checkout.folder / "site/sitecustomize.py").write_text("import numpy; numpy.__version__ = '1.21.5'")
    assert "its numpy is 1.21.5, and parrecov needs 1.24 or newer" in checkout.set_up()[1]
    checkout.stand_in("python", "echo 3.9.18")
    assert checkout.set_up()[1].count("its python is 3.9.18, and parrecov needs 3.10 or newer") == 2


@slow
def test_ubuntu_22_04_moves_on_and_installs_no_system_package(checkout):
    write_petsc4py(checkout.folder / "site", version=(3, 15, 5))
    checkout.with_venv("debian unfinished")
    cases = "".join(f"{name}) echo '  Candidate: {version}' ;; " for name, version in UBUNTU_22_04.items())
    checkout.stand_in("apt-cache", f"case $2 in {cases} esac")
    checkout.stand_in("id", "echo 0")
    checkout.stand_in("apt-get", "")
    checkout.stand_in("conda", "exit 1")
    assert "not using the system's packages: its petsc4py is 3.15.1" in checkout.set_up()[1]
    assert "conda create" in checkout.calls and not re.search("apt-get.* install", checkout.calls)


@slow
def test_a_petsc4py_that_would_hide_any_other_stops_the_search(checkout):
    write_petsc4py(checkout.folder / "site", scalar="complex128")
    checkout.stand_in("conda", "exit 1")
    code, output = checkout.set_up(PYTHONPATH=str(checkout.folder / "site"))
    assert code != 0 and "would hide any other" in output and "conda" not in checkout.calls


@slow
def test_a_venv_is_repaired_and_gains_each_extra_once(checkout):
    write_petsc4py(checkout.folder / "site")
    checkout.with_venv("existing 123 456")
    for extras, listed in [([], [""]), (["lint"], [" lint"]), (["test"], [" lint test"]), (["lint"], []), ([], [])]:
        code, output = checkout.set_up(*extras)
        assert code == 0, output
        assert re.findall(r"list_requirements\.py(.*)", checkout.calls) == listed
    assert "PRTE_MCA" not in (checkout.folder / ".venv/bin/activate").read_text()


@slow
def test_a_finished_venv_is_not_replaced_unasked(checkout):
    write_petsc4py(checkout.folder / "site", scalar="complex128")
    checkout.with_venv("existing 123 456")
    code, output = checkout.set_up()
    assert code != 0 and re.search("complex.*remove it", output) and (checkout.folder / ".venv/bin/python").exists()


@slow
@pytest.mark.parametrize("is_virtual", [False, True])
def test_the_systems_packages_stay_hidden_beneath_a_virtual_environment(checkout, is_virtual):
    write_petsc4py(checkout.folder / "site")
    real = f'PYTHONPATH={checkout.folder}/site exec {sys.executable} "$@"'
    checkout.stand_in("python", f"case $2 in venv) exit 1 ;; *base_prefix*) exit {int(not is_virtual)} ;; esac; {real}")
    checkout.set_up(ROUTE="existing")
    assert ("--system-site-packages" in re.search("-m venv.*", checkout.calls)[0]) != is_virtual


def test_environment_yml_has_what_a_run_needs_and_no_extra():
    project, environment = ((ROOT / name).read_text() for name in ("pyproject.toml", "environment.yml"))
    needs = re.findall(r'"(.+)"', re.search(r"^dependencies = \[(.*?)\]", project, re.DOTALL | re.MULTILINE)[1])
    python = "python" + re.search(r'requires-python = "(.*)"', project)[1]
    listed = re.findall(r"- (.+)", environment.partition("dependencies:")[2].replace("matplotlib-base", "matplotlib"))
    assert {*listed} == {*needs, python, "pip", "openmpi", "petsc=*=real*"}


def test_a_venv_whose_python_cannot_start_is_kept(checkout):
    checkout.with_venv("conda stamp")
    checkout.stand_in(checkout.folder / ".venv/bin/python", "exit 127")
    checkout.stand_in("micromamba", "exit 1")
    code, output = checkout.set_up()
    assert code and "Load the modules" in output and (checkout.folder / ".venv/ready").exists()
