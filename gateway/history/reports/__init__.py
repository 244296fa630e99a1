"""The reports for the Technical Operations Centre, the Panel and each user."""

from gateway.history.reports._tables import csv_columns, tables, trend_tables

__all__ = ["csv_columns", "tables", "trend_tables"]
