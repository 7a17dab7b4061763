//! Policies, coding, secret keyspaces and counters, on the simulator.

mod coding;
mod counter_campaign;
mod counters;
mod paper;
mod policies;
mod rekey;
mod rekey_campaign;
mod shares;
mod support;
mod theft;
mod values;
