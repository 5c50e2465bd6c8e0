"""The readings as numbers, for the chart and the table of latest values."""
