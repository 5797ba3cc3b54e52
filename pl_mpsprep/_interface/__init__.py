"""Show a circuit to the outside: the plan, PennyLane operators and OpenQASM."""
