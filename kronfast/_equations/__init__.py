"""The Sylvester, Lyapunov and Riccati families. Those with large sparse coefficients are in sparse/."""
