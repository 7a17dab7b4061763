//! Quorate's replication.
