"""The discrete problem: a model evaluated on a space. It knows no solver."""
