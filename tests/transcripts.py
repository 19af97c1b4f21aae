"""What a hostile server sees of two files that differ by one person. It runs on release 0.3 too.

As a script, it prints the kinds of case in which the two transcripts differ in shape.
"""

import json
import sys
from pathlib import Path

import numpy as np

from fedsparse.clients.gate import Gate
from fedsparse.clients.site import Site
from fedsparse.formats.options import FileOptions
from fedsparse.identity.authority import Authority
from fedsparse.protocol import wire
from fedsparse.protocol.dictionary import Level, Variable
from fedsparse.protocol.job import Bound, Job, Privacy, Range, ReleasePlan
from fedsparse.protocol.private import Begin, SumCovariances, SumRows, SumSquares
from fedsparse.protocol.session import Finish, Invite, Release

try:
    from fedsparse.clients.data_file import DataFile
    from fedsparse.trusted.policy import Policy
except ImportError:
    from fedsparse.clients.policy import Policy
    from fedsparse.data.reader import read_table as DataFile

HEADER = ["id", "age", "height", "count", "clinic_id"]
TARGET = [99, 47, 201.3, 1, 1]
# Each can stand in a well-formed line, so that no file here is refused whatever the job.
ODD_CELLS = ["", "NA", "other", "<0.1", "inf", "-1e300", "1e101", "-7", "0", "none", "12 kg", "2.5"]
AUTHORITY = Authority.create()
IDENTITY = AUTHORITY.issue("north")


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def draw_people(rng):
    """The usual ones, and one more. Often the usual ones all lack some column."""
    people = np.c_[np.arange(9), rng.integers(20, 40, 9), rng.integers(150, 180, 9)]
    people = np.c_[people, rng.integers(3, size=(9, 2))].astype(object)
    if rng.random() < 0.3:
        people[:, rng.integers(1, 5)] = pick(rng, "", "other")
    person = list(TARGET)
    for column in rng.permutation(5)[: rng.integers(3)]:
        person[column] = pick(rng, *ODD_CELLS)
    if rng.random() < 0.2:
        person[-1] = "other"
    return people.tolist(), person


def draw_job(rng):
    """Of a server that knows the one person, and asks so that only they could make a difference."""
    algorithm, names = pick(rng, "gram", "private"), HEADER[1 : rng.integers(2, 5)]
    job = {"missing": pick(rng, "mean", "drop"), "common_columns": pick(rng, False, True)}
    job["transform"] = pick(rng, None, None, "log1p", "log-cpm")
    bounds = {"common": Range(low=-5, high=5)}
    match rng.integers(5):
        case 0:
            job["dictionary"] = (
                Variable(name="age", low=46.9, high=47.1),
                Variable(name="height", low=201.2, high=201.4, missing=(pick(rng, *ODD_CELLS),)),
            )
        case 1:
            levels = Level(code=pick(rng, "other", "none", "0")), Level(code="1")
            job["dictionary"] = (Variable(name=pick(rng, *HEADER), levels=levels),)
        case 2:
            bounds = {"bounds": tuple(Bound(column=name, low=0, high=9) for name in names)}
        case 3:
            job["columns"] = (pick(rng, *HEADER, "2", "4-5"),)
    plan = ReleasePlan() if algorithm == "private" else None
    privacy = Privacy(epsilon=1, colluders=0, releases=plan, **bounds)
    alone = {"sites": ("north",), "secure_aggregation": False, "components": 1}
    return Job(algorithm=algorithm, privacy=privacy, **alone, **job)


def with_a_person(rng, job, people, person):
    """The server names any column, and the site's policy may name `id`. Gives the job, what the
    policy says, the others' rows and the one person's."""
    named = pick(rng, "id", "id", *HEADER, "ID ", "absent", "1", None)
    insisted = pick(rng, None, "id")
    people = [
        [pick(rng, k % 6, k % 6, k % 6, f"p{k}", ""), *row[1:]] for k, row in enumerate(people)
    ]
    people += [[f"q{k}", *people[k][1:]] for k in range(pick(rng, 0, 5))]
    own = pick(rng, 99, "099", "x", 1e30, "")
    rows = [[own, *person[1:]], *([own, *TARGET[1:]] for _ in range(pick(rng, 0, 1, 30)))]
    return job.model_copy(update={"person": named}), insisted, people, rows


def script(job, hello, rng):
    columns = hello.columns[: rng.integers(1, 5)] if job.common_columns else hello.columns
    ones, size = np.ones(len(columns)), pick(rng, 1, 0, 1e-300, 1e280)
    if job.algorithm == "gram":
        yield Release(members=(hello.member,), columns=columns)
    else:
        rule = {"centre": pick(rng, 47, 0, -1e280) * ones, "scales": size * ones}
        scoring = {"directions": ones[:, None], "gains": ones[:1], "offsets": ones[:1]}
        yield Begin(members=(hello.member,), columns=columns)
        yield SumRows(**rule, parts=4000)
        yield SumSquares(**rule, parts=3000)
        yield SumCovariances(**rule, **scoring, measured=1, radius=size, parts=3000)
    figures = {"means": 1e280 * ones, "scales": size * ones, "explained_variance_ratio": ones[:1]}
    yield Finish(loadings=ones[:, None], converged=True, **figures)


def shape(reply):
    """All but the noisy values, and the keys and signatures that are new in each run."""
    header = json.loads(reply.header)
    header["fields"].pop("member", None)
    return header, len(reply.arrays)


def transcript(file, reading, job, policy, seed):
    rng, seen = np.random.default_rng(seed), []
    try:
        gate = Gate(Site(IDENTITY, DataFile(file, reading), policy, None))
        reply = gate.handle(wire.encode(1, Invite(run="ab" * 32, job=job, certificate="")))
        seen.append(shape(reply))
        if (hello := wire.decode(reply)[1]).kind == "hello":
            for number, request in enumerate(script(job, hello, rng), 2):
                seen.append(shape(gate.handle(wire.encode(number, request))))
    except Exception as error:
        seen.append(type(error).__name__)
    return seen


def spend_on_a_lookalike(folder, person):
    """Another site's name has used up the budget, on a table that has this person's values."""
    file = write(folder / "earlier.csv", [person] * 5)
    privacy = Privacy(epsilon=1, colluders=0, common=Range(low=0, high=9))
    job = Job(
        sites=("south",), algorithm="gram", privacy=privacy, secure_aggregation=False, components=1
    )
    policy = Policy.matching(job).model_copy(update={"budget_folder": folder / "spent"})
    gate = Gate(Site(AUTHORITY.issue("south"), DataFile(file, FileOptions()), policy, None))
    invite = Invite(run="cd" * 32, job=job, certificate="")
    if (hello := wire.decode(gate.handle(wire.encode(1, invite)))[1]).kind == "hello":
        gate.handle(wire.encode(2, Release(members=(hello.member,), columns=hello.columns)))
    return folder / "spent"


def write(path, people):
    path.write_text("\n".join(",".join(map(str, row)) for row in [HEADER, *people]))
    return path


def compared(folder, cases, *, persons=False):
    """For each case, its job and the two transcripts."""
    for seed in range(cases):
        rng, own = np.random.default_rng(seed), folder / str(seed)
        own.mkdir()
        (people, person), job = draw_people(rng), draw_job(rng)
        reading = FileOptions(recode=pick(rng, (), ("clinic_id:other=9", "count:2=0")))
        policy = Policy.matching(job)
        if seed % 10 == 0:
            spent = spend_on_a_lookalike(own, TARGET)
            person, policy = TARGET, policy.model_copy(update={"budget_folder": spent})
        rows = [person]
        if persons:
            job, insisted, people, rows = with_a_person(rng, job, people, person)
            policy = policy.model_copy(update={"person": insisted})
        tables = people, list(people)
        for row in rows:
            tables[1].insert(rng.integers(len(tables[1]) + 1), row)
        files = (write(own / f"{len(table)}.csv", table) for table in tables)
        yield job, [transcript(file, reading, job, policy, seed) for file in files]


def how_they_differ(one, other):
    first = next(
        pair for pair in zip([*one, "end"], [*other, "end"], strict=False) if pair[0] != pair[1]
    )
    said = [
        each if isinstance(each, str) else each[0]["fields"].get("rule", each[0]["kind"])
        for each in first
    ]
    return " or ".join(sorted(said))


if __name__ == "__main__":
    pairs = (pair for _, pair in compared(Path(sys.argv[1]), int(sys.argv[2])))
    print(json.dumps(sorted({how_they_differ(*pair) for pair in pairs if pair[0] != pair[1]})))
