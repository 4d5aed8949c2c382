"""What a state leaves of the strong equations of each scheme: the part of error control that knows them."""
