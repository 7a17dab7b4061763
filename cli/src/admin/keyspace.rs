//! `quorate keyspace`: a cluster's keyspaces and their policies.

use std::time::{Duration, Instant};

use clap::{Args, Subcommand};
use indicatif::{HumanBytes, ProgressBar};
use quorate::{Admin, Client, Consistency, KeyspaceStatus, Layout, Policy, Spread, Status};

use super::status::{check_answered, keyspace_table, margin, placement, to_json, wait};
use crate::failure::{Failure, Outcome};
use crate::options::Options;
use crate::output::{note, print};

#[derive(Subcommand)]
pub(crate) enum Command {
    Create(Create),
    /// List the keyspaces with their policies and nodes
    #[command(after_help = "Example:\n  quorate keyspace list --json")]
    List {
        /// Print a JSON array
        #[arg(long)]
        json: bool,
    },
    /// Say what a keyspace survives, what it costs, and how it is doing
    #[command(after_help = "Example:\n  quorate keyspace show photos")]
    Show {
        name: String,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Move a keyspace to other members, beside live traffic
    ///
    /// Naming its present nodes calls a move off. Interrupting the command does not.
    #[command(after_help = "Example:\n  quorate keyspace move photos --on n2,n3,n4")]
    Move {
        name: String,
        /// The members that are to hold it
        #[arg(long, required = true, value_name = "NODE,..", value_delimiter = ',')]
        on: Vec<String>,
        /// Return once the move has begun
        #[arg(long)]
        no_wait: bool,
        /// Check it, and change nothing
        #[arg(long)]
        dry_run: bool,
    },
    /// Give a secret keyspace a new key and re-encrypt its values, beside live traffic
    ///
    /// If it is interrupted, or nodes were away, run it again to finish.
    #[command(after_help = "Example:\n  quorate keyspace rekey vault")]
    Rekey {
        name: String,
    },
    /// Delete a keyspace and all its data
    #[command(after_help = "Example:\n  quorate keyspace drop photos --dry-run")]
    Drop {
        name: String,
        /// Check it, and change nothing
        #[arg(long)]
        dry_run: bool,
    },
}

/// Create a keyspace, and say what it survives and what it costs
#[derive(Args)]
#[command(after_help = "Examples:
  quorate keyspace create photos --layout dispersed:3 --dry-run
  quorate keyspace create vault --secret 2
  quorate keyspace create accounts --consistency voting
  quorate keyspace create visits --counter --write 1")]
pub(crate) struct Create {
    name: String,
    /// quorum, voting, monotonic or causal
    #[arg(long, default_value_t)]
    consistency: Consistency,
    /// The members that hold it [default: all]
    #[arg(long, value_name = "NODE,..", value_delimiter = ',')]
    on: Option<Vec<String>>,
    /// What each node stores: copies, fragments:M or dispersed:M
    #[arg(long, default_value_t)]
    layout: Layout,
    /// How a write reaches the nodes: relayed or direct
    #[arg(long, default_value_t)]
    spread: Spread,
    /// How many nodes a read hears from [default: the fewest that are safe]
    #[arg(long, value_name = "R")]
    read: Option<usize>,
    /// How many nodes store a write [default: the fewest that are safe]
    #[arg(long, value_name = "W")]
    write: Option<usize>,
    /// How many nodes may be altered, rolled back or lying
    #[arg(long, value_name = "B", default_value_t)]
    faulty: usize,
    /// Keep a monotonic or causal keyspace's promise even if writers lie
    #[arg(long)]
    untrusted_writers: bool,
    /// Encrypt values under a key that T nodes' shares rebuild; 0 turns it off
    #[arg(long, value_name = "T")]
    secret: Option<usize>,
    /// Let clients that reach T nodes write what they cannot read
    #[arg(long, value_name = "T")]
    write_secret: Option<usize>,
    /// Make every key a counter, for `quorate add`
    #[arg(long)]
    counter: bool,
    /// Check and describe the policy, and change nothing
    #[arg(long)]
    dry_run: bool,
}

impl Command {
    pub(crate) fn run(self, options: &Options) -> Outcome {
        let client = options.connect()?;
        let admin = client.admin();
        match self {
            Self::Create(create) => {
                let admin = admin.dry_run(create.dry_run);
                let keyspace = admin.create_keyspace(&create.name, create.policy())?;
                let verb = if create.dry_run {
                    "Would create"
                } else {
                    "Created"
                };
                print(format!("{verb} keyspace {}", introduce(&keyspace)))
            }
            Self::List { json } => {
                let status = admin.status()?;
                check_answered(&status)?;
                print(if json {
                    to_json(&status.keyspaces)
                } else {
                    keyspace_table(&status.keyspaces)
                })
            }
            Self::Show { name, json } => {
                let status = admin.status()?;
                check_answered(&status)?;
                let keyspace = find(&status, &name).ok_or_else(|| {
                    Failure::usage(format!("the cluster has no keyspace {name:?}; `quorate keyspace list` shows those that it has"))
                })?;
                print(if json {
                    to_json(keyspace)
                } else {
                    describe(keyspace)
                })
            }
            Self::Move {
                name,
                on,
                no_wait,
                dry_run,
            } => move_to(&admin, &name, &on, no_wait, dry_run),
            Self::Rekey { name } => rekey(&client, &name),
            Self::Drop { name, dry_run } => {
                admin.dry_run(dry_run).drop_keyspace(&name)?;
                let verb = if dry_run { "Would drop" } else { "Dropped" };
                print(format!("{verb} keyspace {name} and all its data."))
            }
        }
    }
}

impl Create {
    fn policy(&self) -> Policy {
        let mut policy = Policy::new(self.consistency)
            .layout(self.layout)
            .spread(self.spread)
            .faulty(self.faulty)
            .untrusted_writers(self.untrusted_writers)
            .counter(self.counter);
        policy = self.on.iter().fold(policy, Policy::on);
        policy = self.read.into_iter().fold(policy, Policy::read);
        policy = self.write.into_iter().fold(policy, Policy::write);
        policy = self.secret.into_iter().fold(policy, Policy::secret);
        self.write_secret
            .into_iter()
            .fold(policy, Policy::write_secret)
    }
}

fn move_to(admin: &Admin, name: &str, on: &[String], no_wait: bool, dry_run: bool) -> Outcome {
    let keyspace = admin.clone().dry_run(dry_run).move_keyspace(name, on)?;
    if dry_run {
        return print(format!(
            "Would move keyspace {name}: {}",
            placement(&keyspace)
        ));
    }
    if keyspace.moving_to.is_some() {
        note(format!("Moving keyspace {name}: {}", placement(&keyspace)));
    }
    if no_wait {
        return Ok(());
    }
    let status = wait(admin, |status| {
        find(status, name).is_none_or(|now| now.moving_to.is_none())
    })?;
    let nodes = find(&status, name).map_or("no node".into(), placement);
    print(format!("Keyspace {name} is on {nodes}."))
}

fn rekey(client: &Client, name: &str) -> Outcome {
    let line = ProgressBar::new_spinner();
    line.enable_steady_tick(Duration::from_millis(100));
    let mut noted = None::<Instant>;
    let rekeyed = client.rekey(name, |progress| {
        line.set_message(progress.to_string());
        if line.is_hidden() && noted.is_none_or(|at| at.elapsed().as_secs() >= 2) {
            note(progress);
            noted = Some(Instant::now());
        }
    });
    line.finish_and_clear();
    print(rekeyed?)
}

fn find<'a>(status: &'a Status, name: &str) -> Option<&'a KeyspaceStatus> {
    status
        .keyspaces
        .iter()
        .find(|keyspace| keyspace.name == name)
}

fn introduce(keyspace: &KeyspaceStatus) -> String {
    let KeyspaceStatus { name, policy, .. } = keyspace;
    format!(
        "{name} on {}: {policy}.\n{}",
        placement(keyspace),
        policy.describe()
    )
}

fn describe(keyspace: &KeyspaceStatus) -> String {
    let mut lines = vec![format!("Keyspace {}", introduce(keyspace)), String::new()];
    lines.push(format!("can lose now: {}", margin(keyspace)));
    lines.extend(
        keyspace
            .key_epoch
            .map(|epoch| format!("key epoch: {epoch}")),
    );
    lines.extend(
        keyspace
            .rekey_due
            .as_ref()
            .map(|why| format!("re-key due: {why}")),
    );
    for (figure, by_node) in &keyspace.figures {
        let show = |(node, &value): (&String, &u64)| match figure.ends_with("_bytes") {
            true => format!("{node} {}", HumanBytes(value)),
            false => format!("{node} {value}"),
        };
        let values: Vec<_> = by_node.iter().map(show).collect();
        lines.push(format!(
            "{}: {}",
            figure.replace('_', " ").escape_debug(),
            values.join(", ")
        ));
    }
    lines.join("\n")
}
