//! Policies, coding, secret keyspaces and counters, on the simulator.

mod coding;
mod counter_campaign;
mod counters;
mod policies;
mod support;
