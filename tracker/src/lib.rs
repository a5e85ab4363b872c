//! Swarm registry and the decision to assist.
