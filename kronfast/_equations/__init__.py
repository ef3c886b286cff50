"""The Sylvester and Lyapunov families."""
