"""The sizes past which input is refused, before anything large is allocated."""

MAX_BYTES = 8 * 2**30
# Real data shrinks 5 to 50 times. Small files are exempt, as they can do no harm.
MAX_EXPANSION = 300
EXPANSION_EXEMPT_BYTES = 64 * 2**20
MAX_FEATURES = 50_000_000
MAX_COLUMNS = 200_000
MAX_CELLS = 2_000_000_000
MAX_CELL_LENGTH = 2**17  # that of Python's `csv`
MAX_CATEGORIES = 100_000
MAX_CLASSES = 10_000
# Sums of squares of larger values overflow float64.
MAX_MAGNITUDE = 1e140
