"""Locust users, retry strategies, the simulator, the mock DSP and the benchmark."""
