"""Whether a party's ledger will fit on its disk. What might fit is never refused."""

from collections.abc import Sequence
from pathlib import Path

from fedsparse import room
from fedsparse.errors import InputError
from fedsparse.protocol import limits
from fedsparse.protocol.job import Job
from fedsparse.resources import traffic
from fedsparse.text import size


def lack_of_disk(
    job: Job, names: Sequence[str], folder: Path, *, genotypes: bool, ledgers_of: int = 1
) -> str | None:
    """A warning if the usual ledger would not fit, and an error if not even its start would.

    A server's ledger holds what so many sites send."""
    if job.capabilities.sends_matrix and len(names) > limits.GRAM_FEATURES:
        return None
    free = room.disk(folder)
    shortest = job.model_copy(update={"max_rounds": job.set_up_rounds + 2})
    least, usual = (
        traffic.ledger_bytes(
            each, *traffic.bytes_of_a_site(each, names, genotypes=genotypes), ledgers_of
        )
        for each in (shortest, job)
    )
    said = f"the ledger would take about {size(usual)}, and {folder} has {size(free)} free"
    remedy = "Make room, choose another --out, or use fewer --columns or --components."
    # A private run may narrow, and so send far less than its estimate.
    if least > 2 * free and not job.privacy:
        raise InputError(f"The job cannot fit: {said}. {remedy}")
    return f"{said}. {remedy}" if usual > free else None
