"""Error rates below what counting can reach: proposals, weights and checks."""
