"""The discretisations, their spaces, and the discrete problem. They know no solver."""
