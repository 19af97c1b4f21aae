"""What a job discloses, in words, before it is run."""

from collections.abc import Sequence

from fedsparse.algorithms.peers.graph import Graph
from fedsparse.describing import guarantee
from fedsparse.observer import Observer
from fedsparse.preparation import steps
from fedsparse.protocol.job import Job
from fedsparse.protocol.session import Standardise
from fedsparse.tables.base import Values
from fedsparse.text import counted, listing

_MATRIX = "matrix of feature-by-feature products"


def announce(job: Job, observer: Observer) -> None:
    """Tell whoever launches the job what they should know of it."""
    if job.peers:
        graph = Graph(len(job.sites), job.peers.edges)
        lead = f"; {job.sites[0]!r} takes the server's steps, and learns the pooled sums"
        gap = f", spectral gap {graph.spectral_gap:.3f}"
        observer.notice(f"{len(graph.edges)} links{lead if job.relayed else gap}")
    for caution in cautions(job):
        observer.warning(caution)
    for limit in limits(job):
        observer.notice(limit)


def describe(job: Job) -> str:
    if job.nonzeros:
        how = f" of at most {', '.join(map(str, job.nonzeros))} columns"
    elif job.sparsity is not None:
        how = f" with {job.sparsity:.0%} zeros"
    else:
        how = "" if job.mu is None else f" with mu {job.mu:g}"
    guards = protections(job)
    if privacy := job.privacy:
        guards.append(
            f"differential privacy (epsilon {privacy.epsilon:g}, delta {privacy.delta:g}, against "
            f"{counted(privacy.colluders, 'colluding site')})"
        )
    clauses = [
        f"They look for {counted(job.components, 'component')}{how}",
        f"by the method {job.algorithm}",
        f"in at most {job.round_limit:,} rounds",
    ]
    if job.relayed:
        clauses[-1] += " and up to five more to greet and to check"
    clauses += filter(None, (step.summary(job) for step in steps.of(job)))
    if job.reference:
        clauses.append(
            f"starting from the table {job.reference.name!r} (SHA-256 {job.reference.digest})"
        )
    return (
        f"The sites are {listing(job.sites, 20)}. {', '.join(clauses)}. "
        f"Protection: {' and '.join(guards) or 'none'}."
    )


def protections(job: Job) -> list[str]:
    """Those that make attacks harder, and limit nothing."""
    masks = ["secure aggregation"] if job.secure_aggregation else []
    return masks + [step.protection for step in steps.of(job) if step.protection]


def cautions(job: Job) -> list[str]:
    if job.gossips:
        return [
            f"peers' messages cannot be securely summed, and a site's neighbours can rebuild its "
            f"{_MATRIX}. --algorithm nystrom prevents that, with or without --topology."
        ]
    if job.privacy:
        if guarantee.protects_membership(job.privacy):
            return []
        return [guarantee.on_membership(job.privacy, job.person).replace("At", "at", 1)]
    if not job.secure_aggregation:
        remedy = "Drop --no-secure-aggregation" if len(job.sites) > 1 else "Add sites"
        return [
            f"without secure aggregation the server sees each site's own numbers, and can rebuild "
            f"its {_MATRIX}. {remedy} to prevent that."
        ]
    found = []
    if not job.capabilities.sums_over_rows:
        found.append(
            f"secure aggregation hides each message, but {job.algorithm}'s sums can still give "
            "single sites away. With --algorithm nystrom they depend on the pooled data alone."
        )
    if len(job.sites) == 2:
        found.append(
            "with two sites, each can subtract its own part from a sum and learn the other's. "
            "Add a site, or use --epsilon."
        )
    return found


def limits(job: Job) -> list[str]:
    """Where an option does less than its name may suggest."""
    found = []
    if job.privacy and job.adjust:
        found.append(
            "With --epsilon, --adjust sends nothing of the covariates. They only decide which of a "
            "site's people are compared, so a part of their effects can stay."
        )
    if job.centre == "site" and not job.privacy:
        found.append(
            "With --centre site, a site's own means are not sent. But where values have few "
            "decimals, as genotypes do, anyone who reads the result may work out each site's size "
            "and exact means from the last digits of the pooled spreads."
        )
    if job.common_columns:
        found.append(
            "With --common-columns, whoever leads the run names the columns that all sites have. "
            "A site cannot check that, so any of its columns may be left out."
        )
    return found


def few_rows(job: Job, rows: int, features: int) -> str | None:
    if job.privacy or rows > features + 1:
        return None
    return (
        f"the study has only {rows} rows for {features} columns. Whoever gets its pooled {_MATRIX} "
        "can tell who took part, and may rebuild everyone's record. Only --epsilon limits what is "
        "learned."
    )


def warn_site(
    observer: Observer, job: Job, names: Sequence[str], table: Values, rule: Standardise | None
) -> None:
    """What the job exposes of the people at this site. With no `rule`, by its own rows alone."""
    if job.privacy:
        return
    if rule is None and len(table) <= len(names):
        observer.warning(
            f"this file has only {len(table)} rows for {len(names)} columns. Unless the sites "
            "together have more rows than columns, the study's records may be rebuilt whole. Only "
            "--epsilon limits what is learned."
        )
    if rule and (caution := few_rows(job, rule.rows, rule.features)):
        observer.caution(caution)
    for step in steps.STEPS:
        step.warn_site(observer, job, names, table, rule)


def disclosures(job: Job, rows: int, columns: int) -> list[str]:
    """For one site with this many rows and columns."""
    lines = _disclosures(job, rows, columns)
    if not job.relayed:
        return lines
    lines = [line.replace("the server", f"the first site, {job.sites[0]!r},") for line in lines]
    check = "To every site: the pooled matrix times the final loadings, to check them. "
    check += "With few columns, that gives away the whole matrix."
    lines = [line.replace(",:", ":") for line in lines]
    return lines if job.privacy else [*lines, check]


def _disclosures(job: Job, rows: int, columns: int) -> list[str]:
    lines = [f"The site's name and certificate, and the names of its {columns} columns."]
    if job.privacy:
        what = f"To the server: one noisy release of the count, sums and {_MATRIX}, at"
        if job.privacy.releases:
            what = (
                f"To the server: up to {job.round_limit - 3} noisy sums of clipped rows, in all at"
            )
        return [
            *lines,
            *_of_the_steps(job),
            f"{what} epsilon {job.privacy.epsilon:g} and delta {job.privacy.delta:g} for each "
            f"{guarantee.unit(job.person)}.",
            *_within_the_budget(job),
            "To all parties: the result, which is worked out from the noisy sums"
            + (" and the reference." if job.reference else " alone."),
            f"{guarantee.on_membership(job.privacy, job.person)} "
            f"{guarantee.on_rebuilding(job.privacy)}",
            "Whether the site could take part at all, which the noise does not cover.",
        ]
    if job.secure_aggregation:
        lines += [
            f"To the server: the pooled row count, means, variances and {_MATRIX}.",
            "To the server together with all other sites: the same for this site alone.",
        ]
        if not job.capabilities.sums_over_rows:
            lines += ["To the server, possibly: this site's own matrix, worked out from the sums."]
    else:
        whom = "its neighbours" if job.peers else "the server"
        lines += [f"To {whom}: this site's own row count, means, variances and {_MATRIX}."]
    lines += _of_the_steps(job)
    lines += ["To the other sites: the pooled count, means, variances and each round's loadings."]
    lines += [
        "To whoever gets a matrix: whole records, as where rows are few, or a row has a rare "
        "value, a gap or an imputed value. Without --epsilon there is no limit to that."
    ]
    if rows < columns:
        lines += [
            "With fewer rows than columns, this site's matrix shows whether a given record is "
            "among its rows. So does the pooled one, if all rows together are that few."
        ]
    return [*lines, "The difference between two runs can reveal the records that differ."]


def _within_the_budget(job: Job) -> list[str]:
    lines = []
    if job.may_adapt:
        lines.append(
            "To the server, within that limit and only for a wide table: a few columns that this "
            "site picks, by chance, among those that have close partners in its rows."
        )
    if job.within_sites:
        lines.append(
            "The sums are over differences between this site's people, with more noise to match."
            + " The limit covers their covariates too." * bool(job.adjust)
        )
    if job.reference:
        lines.append(
            "The reference's own rows are not protected. The limit holds whatever it contains."
        )
    return lines


def _of_the_steps(job: Job) -> list[str]:
    return [*(line for step in steps.of(job) for line in step.disclosures(job)), *limits(job)]
