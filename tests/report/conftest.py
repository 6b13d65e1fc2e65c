from tests.small_results import at_bound, data, failed, fit, sweep  # noqa: F401
