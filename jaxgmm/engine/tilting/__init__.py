"""Empirical likelihood and exponential tilting: reweighting a sample until its moments hold."""
