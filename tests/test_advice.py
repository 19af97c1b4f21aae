"""Each case draws a message, does as it says, and checks the result against NumPy.

Advice on files that differ between sites is followed in data/test_agreeing.py, and advice on
resuming, keys and studies where those are tested.
"""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest

from omics import write_bed, write_h5ad
from support import genotypes, read_run, unlike_sites

TABLE = (10 * np.vstack(unlike_sites(rows=(60, 60, 60), features=5)) + 100).round()
HEADER = "a,b,c,d,e"
EXACT = "--components=2 --mu=0 --algorithm=nystrom"
PRIVATE = "--components=1 --mu=0 --epsilon=100 --bounds=0:200"
GAP = np.where(np.arange(TABLE.size).reshape(TABLE.shape) == 10, np.nan, TABLE)


def lines(table, header=HEADER, mark=","):
    return [header] * bool(header) + [mark.join(f"{x:g}" for x in row) for row in table]


def with_cell(text):
    """In the column `a` of the first site's third row."""

    def write(table, site):
        rows = lines(table)
        rows[3] = rows[3] if site else text + rows[3][rows[3].index(",") :]
        return rows

    return write


def thousands(table, _):
    return ["a\tb\tc\td\te", *("\t".join(f"1,{x:03g}" for x in row) for row in table)]


def genes_by_samples(table, site):
    rows = zip("abcde", lines(table.T, ""), strict=True)
    return ["gene," + ",".join(f"s{site}{i}" for i in range(60)), *map(",".join, rows)]


def bed(table, site):
    return write_bed(Path(f"{site}.bed"), table)


def cells(table, site):
    return write_h5ad(Path(f"{site}.h5ad"), table)


def sheets(table, site):
    from openpyxl import Workbook

    book = Workbook()
    for name, values in (("old", table[::-1] ** 2), ("new", table)):
        sheet = book.create_sheet(name)
        for row in [HEADER.split(","), *values.tolist()]:
            sheet.append(row)
    book.save(path := Path(f"{site}.xlsx"))
    return path


@dataclass
class Case:
    says: str
    then: str
    """The flags to add, and with a ! in front those to drop. Alternatives are separated by |."""
    flags: str = ""
    write: object = lambda table, _: lines(table)
    job: str = EXACT
    table: np.ndarray = field(default_factory=lambda: TABLE)
    gives: np.ndarray | None = None
    """The table that the advice leads to, if it is another."""


DOSES = genotypes(90, 12)
CASES = [
    # Reading a file.
    Case("mark it as missing with --na", "--na=n.d.", write=with_cell("n.d."), gives=GAP),
    Case("out with --exclude", "--exclude=a", write=with_cell("n.d."), gives=TABLE[:, 1:]),
    Case("pass --na=9999", "--na=9999", write=with_cell("9999"), gives=GAP),
    Case("Pass --decimal . or --decimal ,", "--decimal=.", write=thousands),
    Case("Pass --header or --no-header", "--header", write=lambda t, _: lines(t, "a,1,2,3,4")),
    Case("--skip-rows", "--skip-rows=1", write=lambda t, _: ["1,2,3,4,5,6,7", *lines(t)]),
    Case("pass --delimiter", "!--delimiter=, --delimiter=;", "--delimiter=,",
         lambda t, _: [*lines(t[:-1], "a;b;c;d;e", ";"), lines(t[-1:], "", ";")[0] + ",0"]),
    Case("pass --transpose", "--transpose", write=genes_by_samples),
    Case("Try --encoding cp1252", "!--encoding=western --encoding=cp1252", "--encoding=western"),
    Case("Pick one with --sheet", "--sheet=new", write=sheets),
    Case("leave them out with --exclude", "--exclude=a", write=lambda t, _: lines(t, "a,A,c,d,e"),
         gives=TABLE[:, 2:]),
    Case("Pass --missing mean", "!--missing=error --missing=mean", "--missing=error",
         with_cell(""), gives=GAP),
    Case("Use --missing drop", "--missing=drop", write=with_cell(""), gives=np.delete(TABLE, 2, 0)),
    Case("Drop the option", "!--raw", "--raw"),
    Case("Drop the option", "!--gene-names=id", "--gene-names=id"),
    Case("Drop the option", "!--alleles-from=a.bim", "--alleles-from=a.bim"),
    Case("Drop the option", "!--transpose", "--transpose", bed, table=DOSES),
    Case("X, which needs no option", "!--layer=counts", "--layer=counts", cells),
    Case("Give --gene-names one of '_index'", "!--gene-names=id --gene-names=_index",
         "--gene-names=id", cells),
    Case("Add it there", "!--recode=a:no=0 --na=n.d.", "--recode=a:no=0", with_cell("n.d."),
         gives=GAP),
    # The same with --epsilon, where nothing is guessed.
    Case("Pass --decimal . or", "!--bounds=0:200 --bounds=1000:1200 --decimal=.", "", thousands,
         PRIVATE),
    Case("as missing with --na", "--na=n.d.", "", with_cell("n.d."), PRIVATE),
    Case("--header or --no-header", "--header", "", lambda t, _: lines(t, "a,1,2,3,4"), PRIVATE),
    Case("Pass --encoding", "--encoding=cp1252", "",
         lambda t, _: "\n".join(lines(t, "â,b,c,d,e")).encode("cp1252"), PRIVATE),
    Case("--skip-rows", "--skip-rows=1", "", lambda t, _: ["1,2,3,4,5,6,7", *lines(t)], PRIVATE),
    Case("Pass --delimiter", "--delimiter=,", "",
         lambda t, _: [f"x;y,{row}" for row in lines(t)[:1]] + lines(np.c_[t[:, 0] ** 2, t], ""),
         f"{PRIVATE} --exclude=x;y"),
    # Columns.
    Case("Pass --common-columns to use the 4", "--common-columns",
         write=lambda t, k: lines(t, f"a,b,c,d,e{k}"), gives=TABLE[:, :4]),
    Case("Drop --transform", "!--transform=log1p", "--transform=log1p", bed, table=DOSES),
    Case("Drop --transform log1p", "!--transform=log1p", "--transform=log1p", table=TABLE - 100),
    Case("Drop --min-frequency", "!--min-frequency=0.1", "--min-frequency=0.1"),
    Case("Ease that", "--min-frequency=0", "--min-frequency=0.499", bed, table=DOSES),
    Case("Pass --components 5 or fewer", "--components=5", "--components=9"),
    Case("Pass --components 2 or fewer", "--components=2", "--components=3",
         table=TABLE[:, [0, 1, 0, 1, 1]]),
    Case("Drop --no-scale", "!--no-scale", "--no-scale", table=TABLE * 1e90),
    # Options that do not go together.
    Case("Drop --mu and --sparsity", "!--mu=0.1", "--mu=0.1",
         job="--components=2 --algorithm=rextra"),
    Case("use nystrom or gram", "--algorithm=nystrom | --algorithm=gram",
         job="--components=2 --algorithm=dssal1 --nonzeros=5"),
    Case("drop --no-secure-aggregation", "!--no-secure-aggregation",
         "--topology=ring --no-secure-aggregation"),
    Case("pass --algorithm private", "--algorithm=private", "--algorithm=nystrom", job=PRIVATE),
    Case("drop --screen", "!--screen", "--screen", job=PRIVATE),
    Case("needs --epsilon", "--epsilon=100", job="--components=1 --mu=0 --algorithm=private"),
    Case("without --epsilon. Add it", "--epsilon=100", job="--components=1 --mu=0 --bounds=0:200"),
    Case("pass --colluders 2", "--colluders=2", "--no-secure-aggregation --colluders=1",
         job=PRIVATE),
    Case("--missing is mean or drop", "--missing=mean", "--missing=error", job=PRIVATE),
    Case("Pass --bounds LOW:HIGH", "--bounds=0:200",
         job="--components=1 --mu=0 --epsilon=100 --max-rounds=20"),
    Case("is for peers. Pass --algorithm", "--algorithm=rextra", "--topology=ring --batch=1",
         job="--components=2"),
    # Results that disappoint.
    Case("Raise --max-rounds", "--max-rounds=5000", "--algorithm=dssal1 --max-rounds=8"),
    Case("try --algorithm nystrom", "--algorithm=nystrom", "--algorithm=dssal1 --max-rounds=8"),
    Case("Lower --mu", "--mu=0", "--mu=50"),
    Case("a larger --epsilon", "--epsilon=100", "--epsilon=0.5", job=PRIVATE),
]  # fmt: skip


def written(case):
    for site, table in enumerate(np.split(case.table, 3)):
        content = case.write(table, site)
        if not isinstance(content, Path):
            text = content if isinstance(content, bytes) else "\n".join(content).encode()
            (content := Path(f"{site}.csv")).write_bytes(text)
        yield content


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.says)
def test_the_advice_leads_to_the_right_result(cli, tmp_path, monkeypatch, case):
    monkeypatch.chdir(tmp_path)
    run = ["run", *written(case), "--in-process", "--overwrite", "--out=out"]
    flags = f"{case.job} {case.flags}".split()
    said = cli(*run, *flags).err
    assert case.says in said
    table = case.table if case.gives is None else case.gives
    table = np.where(np.isnan(table), np.nanmean(table, axis=0), table)
    best = np.linalg.eigvalsh(np.corrcoef(table, rowvar=False))[-1] / table.shape[1]
    for changes in map(str.split, case.then.split(" | ")):
        kept = [flag for flag in flags if f"!{flag}" not in changes]
        outcome = cli(*run, *kept, *(flag for flag in changes if flag[0] != "!"))
        assert (outcome.status, case.says in outcome.err) == (0, False), outcome.err
        result = read_run(tmp_path / "out")[0]
        error = 0.15 if result["algorithm"] == "private" else 1e-5
        assert result["explained_variance_ratio"][0] == pytest.approx(best, abs=error)
