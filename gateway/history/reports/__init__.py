"""The reports for the Technical Operations Centre, the Panel and each user."""

from gateway.history.reports._coverage import MADE_UP, MADE_UP_NOTE, Coverage, stretches
from gateway.history.reports._outlook import Outlook
from gateway.history.reports._tables import csv_columns, tables, trend_tables

__all__ = [
    "MADE_UP",
    "MADE_UP_NOTE",
    "Coverage",
    "Outlook",
    "csv_columns",
    "stretches",
    "tables",
    "trend_tables",
]
