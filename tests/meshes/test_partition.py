"""The ranks' shares of a mesh, and what depends on them."""

import numpy as np
import pytest
from conftest import CHECKOUT, world

from fdal.meshes.partition import bisected


@pytest.mark.mpi
@pytest.mark.parametrize("count", [2, 7, 64])
@pytest.mark.parametrize("grading", [1, 3])
def test_parts_are_even_and_compact(count, grading):
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 90)] * 2), axis=-1).reshape(-1, 2)
    own = slice(world().rank, None, world().size)
    parts = np.concatenate(world().allgather(bisected(1e-3 * grid[own] ** grading + 5, count, world())))
    grid = np.concatenate(world().allgather(grid[own]))
    assert np.ptp(np.bincount(parts, minlength=count)) <= 2
    boxes = [np.prod(np.ptp(grid[parts == part], axis=0)) for part in range(count)]
    assert sum(boxes) < 1.3  # They hardly overlap.


def test_the_work_does_not_grow_with_the_ranks(shell):
    for ranks in (1, 8):
        done = shell.fdal("solve", "--example", 3, "--refine", 5, "--no-fields", "--output", ranks, ranks=ranks)
        assert done.returncode == 0, done.stderr
    one, eight = shell.summary("1"), shell.summary("8")
    assert eight["linear_iterations"] <= 1.3 * one["linear_iterations"]
    assert eight["errors"]["u"] < 4e-3 and eight["objective"] == pytest.approx(one["objective"], rel=1e-7)


def test_adaptive_meshes_are_the_same_from_run_to_run(shell):
    words = "solve", CHECKOUT / "examples/hot-plate.toml", "--adapt", "--max-nodes", 9000, "--refine", 0, "--no-fields"
    for output in ("first", "second"):
        done = shell.fdal(*words, "--output", output, ranks=2)
        assert done.returncode == 0, done.stderr
    first, second = (shell.summary(output)["levels"] for output in ("first", "second"))
    assert len(first) > 3 and [level["nodes"] for level in first] == [level["nodes"] for level in second]
    assert first[-1]["objective"] == pytest.approx(second[-1]["objective"], rel=1e-9)
