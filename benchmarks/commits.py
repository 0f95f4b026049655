"""Earlier versions of parrecov, from the git history."""

import shutil
import subprocess
from pathlib import Path

from runs import ROOT, BenchmarkError

LAST_RELEASE = "a34b60a"


def _git(repository: Path, *arguments: str) -> str | None:
    """What git prints, or None if it fails."""
    job = subprocess.run(["git", "-C", repository, *arguments], capture_output=True, text=True)
    return None if job.returncode else job.stdout.strip()


def is_checkout(repository: Path) -> bool:
    # Left to itself, git would take any repository further up for ours.
    return shutil.which("git") is not None and (repository / ".git").exists()


def find(commit: str, repository: Path = ROOT) -> str:
    """The short hash of a commit that holds parrecov."""
    if not is_checkout(repository):
        raise BenchmarkError(f"to compare with '{commit}', git must be installed and {repository} a git checkout.")
    found = _git(repository, "rev-parse", "--verify", "--short", "--end-of-options", f"{commit}^{{commit}}")
    if found is None:
        raise BenchmarkError(
            f"git finds no commit '{commit}' in {repository}. Give --against one from 'git log'. "
            "A shallow clone needs 'git fetch --unshallow' first."
        )
    if _git(repository, "cat-file", "-e", f"{found}:parrecov/__init__.py") is None:
        raise BenchmarkError(f"commit '{commit}' has no parrecov package. Give --against a later one.")
    return found


def export(commit: str, folder: Path, repository: Path = ROOT) -> None:
    """Write the commit's `parrecov/` into `folder`."""
    archive = subprocess.check_output(["git", "-C", repository, "archive", commit, "parrecov"])
    subprocess.run(["tar", "-x", "-f", "-", "-C", folder], input=archive, check=True)


def current(repository: Path = ROOT) -> str | None:
    """The commit of today's code, marked if it has been edited since."""
    return _git(repository, "describe", "--always", "--dirty") if is_checkout(repository) else None
