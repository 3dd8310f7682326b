"""Records a torch function as a graph of scalar operations, on the host, in NumPy and float64."""
