"""The retry lab: strategies and scenarios, run on a virtual clock or by Locust."""
