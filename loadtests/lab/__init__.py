"""The retry lab: strategies and scenarios, run by the simulator or by Locust."""
