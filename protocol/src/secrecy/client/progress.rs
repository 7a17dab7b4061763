//! What a re-key tells its user, while it runs and when it ends.

use std::fmt;

use crate::ids::KeyEpoch;

/// How far a re-key has come. It displays as one line.
#[derive(Clone, Debug, Default)]
pub struct RekeyProgress {
    pub(super) stage: Stage,
    pub(super) seen: u64,
    pub(super) rewritten: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) enum Stage {
    #[default]
    Dealing,
    Rewriting,
    Confirming,
}

impl RekeyProgress {
    /// How many keys the present pass over the keyspace has looked at.
    pub fn keys_seen(&self) -> u64 {
        self.seen
    }

    /// How many values have been encrypted under the new key.
    pub fn values_rewritten(&self) -> u64 {
        self.rewritten
    }
}

impl fmt::Display for RekeyProgress {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            seen, rewritten, ..
        } = self;
        match self.stage {
            Stage::Dealing => formatter.write_str("dealing a new key"),
            Stage::Rewriting => write!(
                formatter,
                "re-encrypting: {seen} keys seen, {rewritten} rewritten"
            ),
            Stage::Confirming => formatter.write_str("checking that no node needs the old key"),
        }
    }
}

/// How a re-key ended. It displays as a few sentences.
#[derive(Clone, Debug)]
pub struct Rekeyed {
    pub(super) name: String,
    pub(super) epoch: KeyEpoch,
    pub(super) resumed: bool,
    pub(super) rewritten: u64,
    pub(super) waiting_for: Vec<String>,
}

impl Rekeyed {
    /// Whether the old key is gone for good. If not, re-key again once all nodes are up.
    pub fn is_complete(&self) -> bool {
        self.waiting_for.is_empty()
    }

    /// Whether this went on with an earlier re-key, and dealt no key itself.
    pub fn was_resumed(&self) -> bool {
        self.resumed
    }

    /// How many values were encrypted under the new key.
    pub fn values_rewritten(&self) -> u64 {
        self.rewritten
    }

    /// The names of the nodes that are away, or still hold values under the old key.
    pub fn waiting_for(&self) -> &[String] {
        &self.waiting_for
    }
}

impl fmt::Display for Rekeyed {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            name,
            epoch,
            rewritten,
            ..
        } = self;
        if self.resumed {
            write!(
                formatter,
                "Resumed the earlier re-key of {name}, to key {epoch}"
            )?;
        } else {
            write!(formatter, "Keyspace {name} now uses key {epoch}")?;
        }
        let values = if *rewritten == 1 { "value" } else { "values" };
        write!(formatter, "; {rewritten} {values} re-encrypted.")?;
        if !self.is_complete() {
            write!(
                formatter,
                "\nThe old key is kept, encrypted under the new, because {} may hold values under \
                 it. Run `quorate keyspace rekey {name}` again when all nodes are up.",
                self.waiting_for.join(", ")
            )?;
        }
        Ok(())
    }
}
