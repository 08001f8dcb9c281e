"""Age-structured stochastic stock reduction analysis (Conn 2008)."""
