"""Making room in tetrahedra for the shafts and sheets of implanted electrodes."""
