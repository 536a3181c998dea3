"""The benchmarks that asv runs. Smaller is better in all of them.

asv also runs them against other commits. So they import each other relatively, and use only
accelplug's public names.
"""
