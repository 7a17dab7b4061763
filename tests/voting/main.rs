//! Gossip and secure voting, on the real protocol code in the simulator.

mod bank;
mod calls;
mod campaign;
mod crashes;
mod epidemic;
mod eviction;
mod faults;
mod figure_4;
mod liar;
mod rule;
mod support;
mod trust;
mod witnesses;
