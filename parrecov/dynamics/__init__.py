"""Section 5 of the paper: the semi-implicit step, and the equations that it steps."""
