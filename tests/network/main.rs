//! Embedded nodes and clients over real sockets on loopback.

mod calls;
mod embedding;
mod strangers;
mod support;
