"""What an index will find, miss and cost, worked out before it is built. All functions are pure."""

from fpdb.model.binomial import ball_size, binomial_cdf
from fpdb.model.gaussian import GaussianNoise
from fpdb.model.hashing import Design, ball_recall, design, sample_recall, tolerated_error_rate
from fpdb.model.sizing import Configuration, Targets, configure
from fpdb.model.weak_bits import Rates, fixed_bucket_rates, table_rates

__all__ = [
    "Configuration",
    "Design",
    "GaussianNoise",
    "Rates",
    "Targets",
    "ball_recall",
    "ball_size",
    "binomial_cdf",
    "configure",
    "design",
    "fixed_bucket_rates",
    "sample_recall",
    "table_rates",
    "tolerated_error_rate",
]
