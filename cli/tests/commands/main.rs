//! Tests of the `quorate` program as its users run it, with real processes and real folders.

mod admin;
mod campaign;
mod demo;
mod docs;
mod import;
mod local;
mod public_api;
mod replicated;
mod secrets;
mod sessions;
mod strangers;
mod support;
mod usage;
mod voting;
