"""A game's programs as functions of CasADi (Andersson et al. 2019), which differentiates and evaluates them."""
