"""With --epsilon, of two files that differ by one person, either one is refused whatever the
job, or each job gets the same answer from both, and every other row is the same."""

import io
import json
import os
import sys
import zlib
from contextlib import redirect_stdout
from functools import cache
from unittest import mock

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from fedsparse.admission import reader
from fedsparse.clients import advice
from fedsparse.clients.site import Site
from fedsparse.errors import InputError, RefusedError
from fedsparse.formats import packages, packages_child
from fedsparse.formats.options import FileOptions
from fedsparse.identity.authority import Authority
from fedsparse.protocol.guarantee import Bound, Privacy, Range, ReleasePlan
from fedsparse.protocol.job import Job
from fedsparse.tables.base import dense
from fedsparse.trusted import options
from fedsparse.trusted.policy import Policy
from neighbours import CODE, DAY, FORMS, Raw, awkward_person, ordinary_people

IDENTITY = Authority.create().issue("north")
# For a longer search than the suite has time for.
EFFORT = int(os.environ.get("FEDSPARSE_TEST_EFFORT", "1"))


def private_job(names=(), **options):
    ranges = {"bounds": tuple(Bound(column=name, low=0, high=100) for name in names)}
    ranges = ranges if names else {"common": Range(low=0, high=100)}
    privacy = Privacy(epsilon=1, colluders=1, releases=ReleasePlan(), **ranges)
    return Job(sites=("north", "south"), algorithm="private", privacy=privacy, **options)


@cache
def requests(names):
    """What a server may ask for, each with the columns that the site's policy allows."""
    return [
        (private_job(names), None),
        (private_job(names[1:], missing="drop"), None),
        (private_job(common_columns=True), None),
        (private_job(exclude=("3-4",)), None),
        (private_job(exclude=(names[0], "a_0"), transform="log-cpm"), None),
        (private_job(exclude=(names[0], "a_0")), None),
        (private_job(columns=("2", "3")), None),
        (private_job(), tuple(names)),
    ]


def offered(table, job, allowed=None, *, advised=True):
    """The offer and the rows behind it, or None if the site refuses."""
    policy = Policy.matching(job).model_copy(update={"min_rows": 1, "columns": allowed})
    on_sealing = advice.on_sealing if advised else lambda *_: None
    try:
        with mock.patch.object(advice, "on_sealing", on_sealing):
            sealed = Site(IDENTITY, table, policy, None).seal(job)
    except (InputError, RefusedError):
        return None
    values = options.to_rows(job, sealed, sealed.offered).function(sealed.values)
    return (sealed.offered, sealed.alleles), [repr(row) for row in dense(values).tolist()]


def offers(form, folder, people, seed):
    """None if the reader, which is given no job, refuses the file."""
    path = folder / f"table{form.suffix}"
    form.write(path, people, np.random.default_rng(seed))
    try:
        table = reader.read(path, FileOptions(**{"na": (CODE,), **form.options}))
    except InputError:
        return None
    # The advice to the operator takes most of the time and returns nothing. So that it is still
    # seen to change nothing, the requests get it in turn.
    asked = requests(tuple(form.names))
    return [offered(table, *each, advised=k == seed % len(asked)) for k, each in enumerate(asked)]


@pytest.fixture
def no_child(monkeypatch):
    """These files are undamaged, so the child's own code can run here, a hundred times quicker."""

    def parse(content, kind, encoding):
        stdin = io.TextIOWrapper(io.BytesIO(content))
        with mock.patch.object(sys, "stdin", stdin), redirect_stdout(io.StringIO()) as output:
            packages_child.main(packages._FORMATS[kind][1], encoding or "")
        return json.loads(output.getvalue())

    monkeypatch.setattr(packages, "_parse", parse)


def reads_as_a_header(form, person, place):
    """The documented exception: without --no-header, a first line of words is the header."""
    words = [isinstance(cell, str | bool) or cell == DAY for cell in person if cell is not None]
    return place == 0 and "header" not in form.options and len(person) > 1 and all(words[1:3])


def is_two_people(form, person):
    """A bare delimiter in every line of a transposed file makes two columns of one."""
    split = (isinstance(cell, Raw) and "," in cell for cell in person)
    return "transpose" in form.options and len(person) > 2 and all(split)


@pytest.mark.usefixtures("no_child")
@pytest.mark.parametrize("name", FORMS)
@pytest.mark.slow
def test_one_person_changes_neither_the_offer_nor_another_row(tmp_path, name):
    form, rng, compared = FORMS[name], np.random.default_rng(zlib.crc32(name.encode())), 0
    for pair in range(form.pairs * EFFORT):
        if pair % 5 == 0:
            people = ordinary_people(rng)
            without = offers(form, tmp_path, people, pair)
        person = awkward_person(rng)
        if pair % 5 == 0:
            # Alone in each column that nobody else has.
            sole = (DAY, 7.25, True)[pair // 5 % 3]
            person = [7.0 if any(cells) else sole for cells in zip(*people, strict=True)]
        place = (0, len(people), rng.integers(len(people)))[rng.integers(3)]
        if ("unsaid" in name and reads_as_a_header(form, person, place)) or is_two_people(
            form, person
        ):
            continue
        more = [*people[:place], person, *people[place:]]
        if without is None or (with_them := offers(form, tmp_path, more, pair)) is None:
            continue
        for k, both in enumerate(zip(without, with_them, strict=True)):
            case = f"request {k}, with {person} at {place} among {people}"
            if None in both:
                assert both == (None, None), case
                continue
            (offer, rows), (new_offer, new_rows) = both
            assert offer == new_offer, case
            others = (new_rows[:j] + new_rows[j + 1 :] for j in range(len(new_rows) + 1))
            assert rows in others, case
            compared += 1
    # A reader that refused everything would pass all of the above.
    assert compared >= form.pairs / 2


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_an_empty_date_column_is_left_out_like_a_filled_one(tmp_path, kind):
    formats = {"seen": "%td" if kind == "dta" else "DATE11"}
    for dates in ([np.nan] * 4, [1.4e4, 1.4e4, np.nan, np.nan]):
        frame = pd.DataFrame({"a": [1.5, 2, 3, 5], "b": [2.5, 1, 7, 4], "seen": dates})
        getattr(pyreadstat, f"write_{kind}")(frame, tmp_path / "table", variable_format=formats)
        (columns, _), _ = offered(reader.read(tmp_path / "table", FileOptions()), private_job())
        assert columns == ("a", "b")


def test_a_short_first_line_of_a_transposed_file_shifts_nobody(tmp_path):
    (path := tmp_path / "a.csv").write_text("1,2,3,4\n5,6,7,8,9\n10,11,12,13,14\n")
    with pytest.raises(InputError, match=r"row 1 has one cell fewer|has 4 cells"):
        reader.read(path, FileOptions(transpose=True, header=False))


def test_nor_can_one_person_of_a_transposed_file_change_the_delimiter(tmp_path):
    (path := tmp_path / "a.csv").write_text("a,1,2,3,1;2\nb,4,5,6,1;2\nc,7,8,9,1;2\n")
    with pytest.raises(InputError, match="two possible delimiters"):
        reader.read(path, FileOptions(transpose=True))
