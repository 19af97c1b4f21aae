"""Whether a job can be solved, and its messages sent, with so many columns and rows."""

from fedsparse.errors import InputError
from fedsparse.protocol import limits
from fedsparse.protocol.catalogue import PRIVATE, RECOMMENDED
from fedsparse.protocol.job import Job
from fedsparse.resources.message_sizes import check_stacked_shares
from fedsparse.text import size


def check_feasible(
    job: Job, n_features: int, n_samples: int | None = None, *, genotypes: bool | None = None
) -> None:
    """Unless `genotypes` says otherwise, the columns may be genotypes, whose sums are smaller."""
    most = n_features if n_samples is None else min(n_features, n_samples - 1)
    if job.components > most:
        rows = "" if n_samples is None else f" that vary, over {n_samples} rows,"
        raise InputError(
            f"{n_features} feature(s){rows} cannot give {job.components} components. "
            f"Pass --components {most} or fewer."
        )
    if job.capabilities.sends_matrix and n_features > limits.GRAM_FEATURES:
        raise InputError(
            f"{job.algorithm} takes at most {limits.GRAM_FEATURES} features, and there are "
            f"{n_features}. Pass --algorithm {PRIVATE if job.privacy else RECOMMENDED}, whose "
            "memory grows only in step with the features."
        )
    if (needed := 16 * n_features * job.components + 1024) > limits.MESSAGE_BYTES:
        raise InputError(
            f"A message would take {size(needed)}, over the limit of "
            f"{size(limits.MESSAGE_BYTES)}. Ask for fewer --components or --columns."
        )
    if job.relayed:
        check_stacked_shares(job, n_features, genotypes=genotypes is not False)
