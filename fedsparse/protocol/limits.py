"""Sizes beyond which a job or a message is refused before anything is allocated for it."""

FEATURES = 700_000
GRAM_FEATURES = 8_000
# Each of a private square's entries needs a draw of noise, and those are slow.
SQUARED_FEATURES = 1_000
# To nominate, a site multiplies every pair of columns.
NOMINATED_FEATURES = 20_000
COMPONENTS = 200
COVARIATES = 20
# The quantities and categories of all covariates together.
TERMS = 100
LEVEL_LENGTH = 1000
# Products of two are summed exactly, as values are.
COVARIATE_SIZE = 1e50
SITES = 1_000
# With --epsilon, a site's sums of whole numbers must stay under 2^53: see docs/private.md.
PRIVATE_ROWS = 2**26
MESSAGE_BYTES = 512 * 2**20
HEADER_BYTES = 32 * 2**20
# The most that a link carries at once: a header and its arrays.
FRAME_BYTES = MESSAGE_BYTES + HEADER_BYTES
# Objects and lists within each other in a header. The schemas need six.
NESTING = 16
# Half are of the counts, and half of the sums. Each lets a false statement of the sums through
# with a chance under 2^-25.
CHECKS = 8
# Squares and their sums must stay finite.
MAGNITUDE = 1e100
