"""Tables of measurements, from people, spreadsheets and loggers."""
