"""The kinds ``certified`` and ``nearest``, which store one answer for each cell of the grid."""
