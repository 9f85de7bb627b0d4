"""Many dates from many files, read as one series on one grid."""
