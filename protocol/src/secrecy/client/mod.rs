//! A client's half: everything that needs a whole key.
//!
//! No key is used and no share is sent before the keyspace's charter has been checked.
//!
//! | Part | Job |
//! |---|---|
//! | `checks` | the charter, the client's rights, and which holders can be asked |
//! | `fetch` | rebuilds a key from shares |
//! | `roll_call` | finds the holders that are up and up to date |
//! | `holders` | keeps enough shares on the nodes while those change |
//! | `keyring` | caches keys |
//! | `deal` | makes a new key the current one |
//! | `rekey` | deals, has a protocol `reencrypt` its values, and tells of its `progress` |

mod checks;
mod deal;
mod fetch;
mod holders;
mod keyring;
mod progress;
mod reencrypt;
mod rekey;
mod roll_call;

pub use deal::deal;
pub(crate) use holders::report_caught_up;
pub use holders::{Holders, check_departure, hand_out};
pub use keyring::Keyring;
pub use progress::{RekeyProgress, Rekeyed};
pub use reencrypt::{OldestInPage, Pass, Reencrypt, Walk, WalkBudget};
pub use rekey::rekey;
