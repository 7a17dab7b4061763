//! A checked policy in words: one line for listings, and a few sentences on what it survives.

use std::fmt;

use super::{CheckedPolicy, Consistency, Layout, Spread};

/// One line, in the command line's terms.
impl fmt::Display for CheckedPolicy {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut parts = vec![self.consistency.to_string()];
        if self.consistency == Consistency::Quorum {
            parts.push(match self.layout {
                _ if self.counter => "counter".into(),
                Layout::Copies => "copies".into(),
                layout => format!("{layout} {}", self.spread),
            });
            parts.push(format!("read {}, write {}", self.read, self.write));
        }
        parts.extend((self.faulty > 0).then(|| format!("faulty {}", self.faulty)));
        parts.extend(self.untrusted_writers.then(|| "untrusted writers".into()));
        parts.extend(self.secret.map(|threshold| format!("secret {threshold}")));
        parts.extend(
            self.write_secret
                .map(|threshold| format!("write secret {threshold}")),
        );
        formatter.pad(&parts.join(", "))
    }
}

impl CheckedPolicy {
    /// Says in plain words what the policy survives and what it costs, a sentence to a line.
    pub fn describe(&self) -> String {
        let mut lines = self.availability();
        lines.extend(self.storage());
        lines.extend(self.integrity());
        lines.extend(self.secrecy());
        lines.join("\n")
    }

    fn needs(&self, subject: &str, needed: usize) -> String {
        let of = nodes(self.nodes);
        match self.nodes.saturating_sub(needed) {
            0 => format!("{subject} need {needed} of {of}, so they stop if any node is down."),
            spare => format!(
                "{subject} need {needed} of {of}, so they can lose {}.",
                nodes(spare)
            ),
        }
    }

    fn availability(&self) -> Vec<String> {
        match self.consistency {
            Consistency::Voting => vec![
                "Reads need 1 member, and see the commits that it has learned.".into(),
                "Writes need the votes of more than half of the weight, and of more where nodes \
                 tolerate lying members."
                    .into(),
            ],
            Consistency::Monotonic | Consistency::Causal => vec![
                self.needs("Reads", self.read),
                self.needs("Writes", self.write),
                self.needs(
                    "Loading and saving a client's context",
                    self.context_quorum(),
                ),
            ],
            Consistency::Quorum if self.counter => {
                vec![
                    self.needs("Reads", self.read),
                    self.needs("Additions", self.write),
                ]
            }
            Consistency::Quorum => {
                let mut lines = vec![
                    self.needs("Reads", self.read),
                    self.needs("Writes", self.write),
                ];
                if self.read > self.write {
                    lines.push(self.needs("Compare-and-swap and transactions", self.read));
                } else if self.read < self.write {
                    lines.push(format!(
                        "A read that meets an unfinished write needs {} to finish it.",
                        nodes(self.write)
                    ));
                }
                lines
            }
        }
    }

    fn storage(&self) -> Vec<String> {
        let factor = format!("{:.2}", self.storage_factor());
        let factor = factor.trim_end_matches('0').trim_end_matches('.');
        if self.layout == Layout::Copies {
            return vec![format!(
                "Storage is {factor}× the data: each node has a whole copy."
            )];
        }
        let mut lines = vec![format!(
            "Storage is {factor}× the data, against {}× for copies; the pieces of any {} rebuild a value.",
            self.nodes,
            nodes(self.pieces_needed())
        )];
        if self.spread == Spread::Relayed {
            lines.push(
                "While a node is away, the others also keep whole the values that it missed."
                    .into(),
            );
        }
        lines
    }

    fn integrity(&self) -> Vec<String> {
        let mut lines = Vec::new();
        if self.faulty > 0 {
            let faulty = nodes(self.faulty);
            lines.push(format!(
                "Answers stay right with up to {faulty} altered, rolled back or lying."
            ));
            if self.read.max(self.write) + self.faulty > self.nodes {
                lines.push("Faulty nodes can still stop the keyspace by staying silent.".into());
            }
        } else if self.consistency != Consistency::Voting {
            lines.push("Nodes are trusted not to alter or roll back their data.".into());
        }
        if self.untrusted_writers {
            lines.push("A lying writer cannot make other clients' reads go wrong or stall.".into());
        }
        lines
    }

    fn secrecy(&self) -> Vec<String> {
        let Some(threshold) = self.secret else {
            return vec!["Values are not encrypted: a stolen disk reveals what it holds.".into()];
        };
        let mut lines = vec![match threshold {
            1 => "Values are encrypted, but any 1 node's disk holds the key.".into(),
            _ => format!(
                "Values are encrypted: the disks of {} reveal none, and those of {threshold} reveal all.",
                nodes(threshold - 1)
            ),
        }];
        lines.push("Key names, sizes and versions are not secret.".into());
        lines.push(format!(
            "A client needs {} once, to fetch the key.",
            nodes(threshold)
        ));
        lines.extend(self.write_secret.map(|threshold| {
            format!(
                "A write-only client needs {} once, and cannot decrypt.",
                nodes(threshold)
            )
        }));
        lines.push(format!(
            "Losing the disks of {} at once loses the key, and every value with it.",
            nodes(self.nodes.saturating_sub(threshold) + 1)
        ));
        lines
    }
}

fn nodes(count: usize) -> String {
    format!("{count} node{}", if count == 1 { "" } else { "s" })
}
