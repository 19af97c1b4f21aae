"""methods.txt: what a run did, as a paragraph for a paper, and the papers to cite."""

from collections.abc import Iterator

from fedsparse import __version__
from fedsparse.protocol.job import Job
from fedsparse.protocol.result import Result
from fedsparse.stored import citations
from fedsparse.text import counted, percent, shortened

FILE = "methods.txt"

# The options that the paragraph tells of, or that need no telling. Any other is listed as it
# stands, so that the paragraph never passes over a step.
_ACCOUNTED_FOR = {
    *("sites", "algorithm", "components", "mu", "sparsity", "nonzeros", "penalty", "paper_rules"),
    *("seed", "tol", "max_rounds", "dictionary", "columns", "exclude", "names_only"),
    *("common_columns", "transform", "missing", "centre", "max_missing", "min_frequency"),
    *("top_variable", "scale", "screen", "secure_aggregation", "privacy", "peers", "person"),
    "adjust",
    "reference",
    "long",
}
_LONGEST_OPTION = 200
_TOO_FEW_TO_NOMINATE = 100
_TRANSFORMS = {
    "log1p": "Each value x was replaced by ln(1 + x).",
    "log-cpm": "Each count was replaced by ln(1 + counts per million of its row's total).",
}
_PENALTIES = {"l1": "an l1 penalty", "l21": "an l2,1 penalty, which drops whole features,"}
_STOPS = {
    "max-rounds": "reached its limit",
    "stalled": "stalled",
    "diverged": "diverged",
}


class _References:
    """Numbers the papers in the order in which they are first cited."""

    def __init__(self) -> None:
        self.papers: list[str] = []

    def cite(self, paper: str) -> str:
        if paper not in self.papers:
            self.papers.append(paper)
        return f"[{self.papers.index(paper) + 1}]"


def describe(result: Result) -> str:
    """The paragraph is on one line, so that it can be pasted."""
    references = _References()
    sentences = [
        *_study(result, references),
        *_preparation(result),
        *_solving(result, references),
        *_protection(result.job, len(result.features), references),
        *_outcome(result, references),
    ]
    listed = [f"[{number}] {paper}" for number, paper in enumerate(references.papers, 1)]
    return "\n".join([" ".join(sentences), "", "References", *listed, ""])


def _study(result: Result, references: _References) -> Iterator[str]:
    job = result.job
    is_sparse = job.algorithm in citations.ALGORITHMS and (result.mu > 0 or job.nonzeros)
    components = counted(job.components, f"{'sparse ' if is_sparse else ''}principal component")
    rows = f"{result.n_samples:,} people" if job.person else counted(result.n_samples, "row")
    if job.privacy:
        rows = f"about {rows} (a noisy count)"
    software = f"fedsparse {__version__}"
    if not job.peers:
        software += f", which is built on Flower {references.cite(citations.FLOWER)}"
    yield (
        f"We computed {components} of {counted(result.n_features_used, 'feature')} from {rows} "
        f"held at {counted(len(job.sites), 'site')}, using {software}."
    )
    if job.peers:
        links = counted(len(job.peers.edges), "link")
        yield f"There was no server: sites exchanged messages with their neighbours over {links}."
    if job.relayed:
        yield "The first site acted as the coordinator."


def _preparation(result: Result) -> Iterator[str]:
    job = result.job
    if job.long:
        yield f"Each measurement named in the column {job.long[0]!r} became one feature."
    if job.dictionary:
        yield "Columns were matched and coded by an agreed data dictionary."
    if job.common_columns:
        yield "Only columns that every site had were used."
    if job.transform:
        yield _TRANSFORMS[job.transform]
    if job.person:
        yield (
            f"Each site averaged the rows of each person (by the column {job.person!r}) into one, "
            "passing over missing values. What follows applies to those averages."
        )
    if job.missing == "drop":
        what = "feature" if job.privacy and job.adjust else "value"
        yield f"Any row with a missing {what} was left out."
    elif job.privacy and job.within_sites:
        yield "A difference with a missing value counted as zero."
    elif job.missing == "mean":
        yield f"Any missing value was replaced by {_filling(job)}."
    if job.adjust:
        yield _adjusting(job)
    yield from _left_out(result)
    means = "each site's own means" if job.within_sites else "the pooled means"
    scaled = "scaled to unit pooled variance" if job.scale else "not scaled"
    estimated = ", as far as noisy sums showed them" if job.privacy else ""
    if job.privacy and job.within_sites:
        yield (
            "Each site's means were removed by taking differences between its people. Features "
            f"were {scaled}{' within sites' * job.scale}{estimated * job.scale}."
        )
    else:
        yield f"Features were centred on {means}{estimated}, and {scaled}."
    if job.reference:
        owed = ", ".join(f"{share:.0%}" for share in result.reference_share)
        yield (
            f"The search started from a public reference table (SHA-256 {job.reference.digest})"
            + f", which accounted for about {owed} of the components in turn" * bool(owed)
            + "."
        )
    for name, value in job:
        if name not in _ACCOUNTED_FOR and value != type(job).model_fields[name].default:
            setting = shortened(str(value), _LONGEST_OPTION)
            yield f"The option --{name.replace('_', '-')} was set to {setting}."


def _adjusting(job: Job) -> str:
    covariates = ", ".join(map(repr, job.adjust))
    if job.privacy:
        return (
            f"To adjust for {covariates}, people were compared only with others of their site who "
            "shared each category and were next to them in an ordering by the quantities."
        )
    intercept = "an intercept for each site" if job.within_sites else "an intercept"
    return (
        f"Each feature was replaced by its residuals from a pooled least-squares regression on "
        f"{covariates}, with {intercept} and indicators for categories, fitted on its observed "
        "values."
    )


def _filling(job: Job) -> str:
    if job.adjust and not job.privacy:
        return "its fitted value, or in a covariate by the mean"
    if not job.privacy:
        return "the site's own mean" if job.centre == "site" else "the pooled mean"
    if job.privacy.releases:
        return "the current estimate of its column's centre"
    return "the middle of its column's public range"


def _left_out(result: Result) -> Iterator[str]:
    job = result.job
    filters = []
    if job.max_missing is not None:
        filters.append(f"at most {100 * job.max_missing:g}% missing values")
    if job.min_frequency is not None:
        filters.append(f"a minor allele frequency of at least {job.min_frequency:g}")
    if job.top_variable:
        filters.append(f"a pooled variance among the {job.top_variable:,} highest")
    if filters:
        removed = counted(len(result.filtered_features), "column")
        yield f"Features had to have {' and '.join(filters)}, which removed {removed}."
    if job.screen:
        yield (
            "A screen for columns in which one row holds over a fifth of the pooled sum of squares "
            f"removed {len(result.screened_features):,}."
        )
    if result.constant_features:
        yield f"We left out {counted(len(result.constant_features), 'constant column')}."
    if result.unmeasured_features:
        yield (
            f"Of the {len(result.features):,} columns, {len(result.unmeasured_features):,} were "
            "not measured within the privacy budget, and have zero loadings."
        )


def _solving(result: Result, references: _References) -> Iterator[str]:
    job = result.job
    rounds = f"{counted(result.rounds, 'round')} of communication"
    if job.algorithm not in citations.ALGORITHMS:
        # Nothing is known of what it minimises, or of when it stops.
        yield (
            f"The components were computed in {rounds} with the algorithm {job.algorithm!r} "
            "[describe and cite it here]."
        )
        return
    how, paper = citations.ALGORITHMS[job.algorithm]
    cited = f" {references.cite(paper)}" if paper else ""
    rules = ""
    if paper and not job.capabilities.keeps_basis:
        rules = ", as implemented in fedsparse"
    if job.paper_rules:
        rules += " (option --paper-rules)"
    yield f"The components were computed {how}{cited}{rules}."
    yield from _objective(result, references)
    residual = f"a stationarity residual of {result.residual:.1e}"
    if job.privacy:
        residual += " on the noisy matrix"
    run = f"The run (seed {job.seed})"
    if result.refit_of:
        loss = " or loss of privacy" if job.privacy else ""
        outcome = "converged" if result.converged else "did not converge"
        yield (
            f"This is a refit: it used the recorded sums of an earlier run of {rounds}, with no "
            f"further communication{loss}. The refit (seed {job.seed}) {outcome}, with {residual}."
        )
    elif result.converged:
        yield f"{run} converged after {rounds}, with {residual}."
    else:
        stop = _STOPS.get(result.stop_reason, "stopped")
        yield f"{run} did not converge: it {stop} after {rounds}, with {residual}."


def _objective(result: Result, references: _References) -> Iterator[str]:
    job = result.job
    if job.nonzeros:
        counts = ", ".join(f"{count:,}" for count in job.nonzeros)
        each = "each" if len(job.nonzeros) == 1 else "respectively"
        yield (
            f"They were orthogonal, and limited to {counts} non-zero loadings {each}, by a local "
            f"search from truncated power iterations {references.cite(citations.TRUNCATED_POWER)}."
        )
    elif result.mu > 0:
        choice = "set beforehand" if job.mu is not None else "chosen automatically"
        if job.mu is not None and result.refit_of:
            choice = "set for the refit"
        if job.sparsity is not None:
            choice = f"tuned towards {100 * job.sparsity:g}% zero loadings"
        yield (
            f"The objective was half the variance along orthonormal loadings, less "
            f"{_PENALTIES[job.penalty]} of weight {result.mu:.4g} ({choice}); "
            f"{result.sparsity:.0%} of the loadings were zero."
        )
    else:
        yield "No sparsity penalty was applied."


def _protection(job: Job, features: int, references: _References) -> Iterator[str]:
    if job.secure_aggregation:
        yield (
            "Sites' contributions were added by secure aggregation with pairwise masks "
            f"{references.cite(citations.SECURE_AGGREGATION)}."
        )
    else:
        receiver = "its neighbours" if job.gossips else "the coordinator"
        yield f"Each site's messages were unmasked, so {receiver} could read them."
    if not job.privacy:
        yield "No noise was added for privacy, so the analysis has no formal privacy guarantee."
        return
    privacy = job.privacy
    noise = f"discrete Gaussian noise {references.cite(citations.DISCRETE_GAUSSIAN)}"
    if privacy.colluders < len(job.sites) - 1:
        noise = f"a share of {noise}{references.cite(citations.DISTRIBUTED_NOISE)}"
    unit, units = ("person", "people") if job.person else ("row", "rows")
    yield (
        f"Each site bounded every {unit}'s contribution and added {noise}, accounted for by "
        f"zero-concentrated differential privacy {references.cite(citations.ZCDP)}."
    )
    if job.may_adapt and features > _TOO_FEW_TO_NOMINATE:
        yield (
            "Where the budget allowed it, sites also nominated features by the exponential "
            f"mechanism {references.cite(citations.EXPONENTIAL_MECHANISM)}."
        )
    yield (
        f"This run is differentially private with epsilon = {privacy.epsilon:g} and delta = "
        f"{privacy.delta:g}, for adding or removing one {unit}"
        f"{', with all their rows,' * bool(job.person)} at one site, against "
        f"{_adversary(job, privacy.colluders)}. "
        f"Other runs on the same {units} add to that loss."
    )


def _adversary(job: Job, colluders: int) -> str:
    """Among peers the coordinator is a site, which knows its own noise, and so counts as one."""
    others = f"up to {counted(colluders, 'other site')}"
    if job.relayed:
        return f"{others}, the first counted among them" if colluders else "outsiders only"
    return f"the coordinator together with {others}" if colluders else "the coordinator alone"


def _outcome(result: Result, references: _References) -> Iterator[str]:
    share = percent(sum(result.explained_variance_ratio))
    measure = f"adjusted variance {references.cite(citations.ADJUSTED_VARIANCE)}"
    if intervals := result.explained_variance_interval:
        each = (" to ".join(map(percent, ends)) for ends in intervals)
        yield (
            f"The {measure} was measured with a last part of the privacy budget at {share} of the "
            f"total (95% intervals by component: {'; '.join(each)})."
        )
    elif result.job.privacy:
        yield f"The {measure} was estimated from the noisy sums at {share} of the total."
    else:
        yield f"The {measure} of the components was {share} of the total."
    if result.noise_components:
        names = ", ".join(f"PC{number}" for number in result.noise_components)
        yield f"{names} could not be told from noise."
