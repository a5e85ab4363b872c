//! Hearth's decisions, free of I/O, clocks and unseeded randomness.
