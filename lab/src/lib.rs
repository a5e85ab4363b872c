//! Demo, testbed, simulator and planner for Hearth.
