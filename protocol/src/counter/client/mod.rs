//! A client's half: [`Handle`] has the calls, and the other files have their steps.

mod add;
mod fold;
mod generation;
mod handle;
mod read;
mod subtotals;

pub use handle::Handle;
