//! Quorate's write-ahead log.
