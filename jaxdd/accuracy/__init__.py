"""Error estimates, adaptivity, manufactured solutions and the Taylor test."""
