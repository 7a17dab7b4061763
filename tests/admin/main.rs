//! Certificates, the catalog, the files that hold them, and changes of membership under faults.

mod catalog;
mod folders;
mod health;
mod identity;
mod issuing;
mod membership;
mod proofs;
mod upgrade;
mod world;
