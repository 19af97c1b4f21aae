"""Advice that quotes a column's name works when it is pasted into a shell, whatever the name."""

import re
import shlex

import numpy as np
import pytest

from fedsparse.storage import save_csv

TABLE = np.random.default_rng(0).normal(100, 10, (40, 3)).round(1)
ODD_NAMES = ["Body weight (kg)", "Weight, kg", '5" mark, left']


@pytest.fixture
def check(cli, tmp_path):
    def call(name, first_column, *flags):
        rows = np.c_[first_column, TABLE[:, 1:]].tolist()
        save_csv(path := tmp_path / "a.csv", [[name, "b", "c"], *rows])
        outcome = cli("check", path, "--components=1", *flags)
        return outcome.out + outcome.err

    return call


@pytest.mark.parametrize("name", ODD_NAMES)
def test_on_zeros(check, name):
    column = np.r_[0, 0, TABLE[2:, 0]]
    flags = shlex.split(re.search("pass (--na=.*), or give", check(name, column))[1])
    assert f" {TABLE[2:, 0].mean():.6g} " in check(name, column, *flags)


def test_on_zeros_under_a_dictionarys_name(check, tmp_path):
    column, path = np.r_[0, 0, TABLE[2:, 0]], tmp_path / "d.csv"
    path.write_text("name,aliases,missing\nweight,a,\nb,,")
    said = check("a", column, "--dictionary", path)
    assert ("missing codes in the --dictionary" in said, "--na" in said) == (True, False)
    path.write_text("name,aliases,missing\nweight,a,0\nb,,")
    assert f" {TABLE[2:, 0].mean():.6g} " in check("a", column, "--dictionary", path)


def test_on_a_name_that_a_list_has_cut_in_two(check):
    said = check("Weight, kg", TABLE[:, 0], "--exclude", "Weight, kg")
    (entry,) = shlex.split(re.search(r"Write it as (.*)\.", said)[1])
    assert "and 2 columns" in check("Weight, kg", TABLE[:, 0], "--exclude", entry)


@pytest.mark.parametrize("name", ODD_NAMES)
def test_on_a_sites_own_codes(check, tmp_path, name):
    save_csv(path := tmp_path / "d.csv", [["name", "levels"], [name, "0|1"], ["b", ""]])
    column, job = np.repeat([1, 2], [10, 30]), ("--dictionary", path)
    advice = re.search(r"with (--recode .*)\. In `run`", check(name, column, *job))[1]
    assert " 0.25 " in check(name, column, *job, *shlex.split(advice.replace("OWN=AGREED", "2=0")))
