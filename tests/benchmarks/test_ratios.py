"""Turns, ratios, and what is made of them."""

import itertools

import cost_model
import machine
import pytest
from turns import ratio, take_turns


def test_a_machine_that_slows_favours_neither_contender():
    clock = itertools.count(100)
    seconds = take_turns({"first": lambda: next(clock), "second": lambda: next(clock)}, rounds=4)
    assert seconds == {"first": [100, 103, 104, 107], "second": [101, 102, 105, 106]}


def test_a_ratio_pairs_the_turns_of_each_round():
    """A slow spell covers two rounds and one turn of a third. The ratio of the medians would be 20."""
    found = ratio([2, 2, 20, 20, 20], [1, 1, 1, 10, 10])
    assert (found["lower_quartile"], found["median"], found["upper_quartile"]) == (2, 2, 2)


def timed(cells, seconds):
    return {"cells": cells, "two_ranks": {"median": seconds}}


def test_the_cost_model_finds_the_fixed_cost_and_that_of_a_cell():
    assert cost_model.fit(timed(200, 3 + 100 * 0.5), timed(800, 3 + 400 * 0.5)) == pytest.approx((3, 0.5))


def test_a_mesh_that_lies_in_cache_gives_no_negative_fixed_cost():
    assert cost_model.fit(timed(200, 10), timed(800, 200)) == pytest.approx((0, 0.5))


def test_the_processor_is_named_with_its_widest_lanes():
    text = "cpu family\t: 6\nmodel\t\t: 85\nmodel name\t: Brand: X\npower:\nflags\t\t: avx2 avx512f\n"
    assert machine.describe(text) == "Brand: X (cpu family 6, model 85, AVX-512)"
    assert machine.describe("")
