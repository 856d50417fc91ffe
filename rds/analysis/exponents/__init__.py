"""Growth rates of the tangent cocycle: Lyapunov exponents and their relatives."""
