"""Tables of measurements, from people, spreadsheets and loggers.

`reading.py` runs the stages: `sheets` gives rows of text, `header` finds the header, `layout` gives each
column a role, `body` picks the rows of readings, and `table` and `times` convert their cells.
"""
