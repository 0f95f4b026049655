"""Finding an earlier version, and running it and today's in jobs of their own."""

import shutil
import subprocess

import commits
import pytest
from bubbles import Bubble
from runs import BenchmarkError
from worker import Worker

from parrecov.runtime.launcher import launched_ranks

pytestmark = pytest.mark.skipif(bool(launched_ranks()), reason="starts jobs of its own")
BUBBLE = Bubble((16, 8), dx=1000.0, dt=5.0, steps_in_turn=2)


@pytest.fixture
def repository(tmp_path):
    """Its commits have no package, then an old one, and then a new one."""
    if not shutil.which("git"):
        pytest.skip("needs git")
    folder = tmp_path / "repository"
    (folder / "parrecov").mkdir(parents=True)
    git = ["git", "-C", folder, "-c", "user.name=test", "-c", "user.email=test@example.org", "-c", "commit.gpgsign=no"]
    subprocess.run([*git, "init", "--quiet"], check=True)
    for name, text in ("README", ""), ("parrecov/__init__.py", "old"), ("parrecov/__init__.py", "new"):
        (folder / name).write_text(text)
        subprocess.run([*git, "add", "."], check=True)
        subprocess.run([*git, "commit", "--quiet", "--message", name], check=True)
    return folder


def test_the_export_is_of_the_commit_that_was_named(repository, tmp_path):
    commits.export(commits.find("HEAD~1", repository), tmp_path, repository)
    assert (tmp_path / "parrecov/__init__.py").read_text() == "old"


@pytest.mark.parametrize(
    ("commit", "message"), [("typo", "no commit"), ("--all", "no commit"), ("HEAD~2", "no parrecov")]
)
def test_a_bad_commit_is_refused(commit, message, repository):
    with pytest.raises(BenchmarkError, match=message):
        commits.find(commit, repository)


def test_a_copy_inside_another_repository_is_no_checkout(repository):
    with pytest.raises(BenchmarkError, match="git checkout"):
        commits.find("HEAD", repository / "parrecov")
    assert commits.current(repository / "parrecov") is None


def test_the_installed_version_cannot_pass_for_the_earlier_one(tmp_path):
    with pytest.raises(BenchmarkError, match="but it imported"), Worker(BUBBLE, source=tmp_path):
        pass


def test_a_job_runs_its_source_and_its_failure_is_reported(tmp_path, capfd):
    (tmp_path / "parrecov").mkdir()
    (tmp_path / "parrecov/__init__.py").write_text("raise SystemExit('the earlier code ran')")
    with pytest.raises(BenchmarkError, match="failed"), Worker(BUBBLE, source=tmp_path):
        pass
    assert "the earlier code ran" in capfd.readouterr().err


@pytest.mark.slow
def test_two_ranks_share_the_bubble_of_one_and_keep_it_between_turns():
    with Worker(BUBBLE) as one, Worker(BUBBLE, ranks=2) as two:
        one.take_turn()
        two.take_turn()
        after_first_turn = one.diagnostics["w_max"]
        assert two.diagnostics["w_max"] == pytest.approx(after_first_turn, rel=1e-2)
        two.take_turn()
        assert two.diagnostics["w_max"] > 1.1 * after_first_turn
