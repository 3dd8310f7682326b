"""The numerical core: batched KKT solvers, projections and duality bounds. It knows nothing of games."""
