"""The least memory that a job takes. What might fit is never refused."""

from fedsparse.preparation import steps
from fedsparse.protocol import limits
from fedsparse.protocol.job import Job
from fedsparse.protocol.message import Message, array_fields
from fedsparse.protocol.regressing import Regress
from fedsparse.protocol.session import Centre, Count
from fedsparse.secure_sum.fixed_point import ExactRing, GenotypeRing
from fedsparse.storage import require_memory
from fedsparse.tables.base import Compact, Values

_DOUBLE = 8
# A dense table, and its standardised copy. For secure sums that copy is in three slices, and is
# cut from two more.
_PLAIN_COPIES, _SECURE_COPIES = 2, 6
# The whole matrix, its two halves on the way, and the server's eigenvalue routine's copy.
_MATRIX_COPIES = 3
# Blocks of features by components that any party holds at once.
_BLOCKS = 8
_FEWER = "Use fewer --columns or --components, or a larger machine."


def require_at_a_site(job: Job, table: Values, columns: int) -> None:
    needed = _for_any_party(job, columns)
    remedy = _FEWER
    # The filters narrow a table before any such copy is made.
    if not (isinstance(table, Compact) or job.privacy or job.filters):
        sliced = job.secure_aggregation and job.capabilities.keeps_basis
        needed += (_SECURE_COPIES if sliced else _PLAIN_COPIES) * _DOUBLE * len(table) * columns
        remedy = f"{_FEWER} Genotypes take far less as a .bed file, and counts as a sparse .h5ad."
    require_memory(needed, f"This job on {len(table):,} rows and {columns:,} columns", remedy)


def require_at_the_server(job: Job, columns: int, *, genotypes: bool) -> None:
    # It holds every site's answer to one round at once.
    words = 0 if job.privacy else max(set_up_words(job, genotypes=genotypes))
    needed = max(_for_any_party(job, columns), _DOUBLE * columns * words * len(job.sites))
    require_memory(needed, f"This job on {columns:,} columns at {len(job.sites)} sites", _FEWER)


def _for_any_party(job: Job, columns: int) -> int:
    # The filters may leave far fewer.
    columns = job.components if job.filters else columns
    # A larger matrix is refused in any case, with a better remedy.
    whole = job.capabilities.sends_matrix and columns <= limits.GRAM_FEATURES
    matrix = _MATRIX_COPIES * columns**2 // 2 if whole else 0
    return _DOUBLE * (matrix + _BLOCKS * columns * job.components)


def set_up_words(job: Job, *, genotypes: bool) -> list[int]:
    """For each share of the set-up, the 64-bit words that it takes for one column."""
    words = []
    for request in steps.requests(job):
        narrow = genotypes and (request is Count or (request is Centre and not job.adjust))
        ring = GenotypeRing if narrow else ExactRing
        each = ring.WORDS if job.secure_aggregation else 1
        # The intercept, and at least one term for each covariate.
        products = 1 + len(job.adjust) if request is Regress else 0
        words.append(each * (values_per_column(request.share()) + products))
    return words


def values_per_column(schema: type[Message]) -> int:
    return sum(axes.names == ("columns",) for axes in array_fields(schema).values())
