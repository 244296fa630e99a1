"""What happened, second by second, and the reports made from it."""
