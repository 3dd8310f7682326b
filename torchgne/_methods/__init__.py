"""Everything that proposes a point, one method a file. None of them gives a status."""
