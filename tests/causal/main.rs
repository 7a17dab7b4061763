//! Monotonic and causal keyspaces, in the simulator.

mod batching;
mod campaign;
mod changes;
mod checker;
mod costs;
mod liar;
mod lying_writers;
mod sessions;
mod spreading;
mod support;
