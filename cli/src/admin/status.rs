//! `quorate status`: is the data safe, and what should be done now?

use clap::Args;
use quorate::{Admin, Concern, Health, KeyspaceStatus, MemberStatus, Status};

use super::table::table;
use crate::failure::{self, Failure, Outcome};
use crate::options::Options;
use crate::output::{escape, note, print};

/// Say whether a cluster's data is safe, and what to do if it is not
///
/// The exit status is 0 if any member answered, however bad the news; see --check.
#[derive(Args)]
#[command(after_help = "Examples:
  quorate status --cluster cluster/admin.toml
  quorate status --json | jq -r .health
  quorate status --wait --check")]
pub(crate) struct Show {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// First wait until no member is joining or leaving and no keyspace is moving
    #[arg(long)]
    wait: bool,
    /// Exit with status 1 if anything needs an operator
    #[arg(long)]
    check: bool,
}

impl Show {
    pub(crate) fn run(self, options: &Options) -> Outcome {
        let admin = options.connect()?.admin();
        let status = if self.wait {
            wait(&admin, |status| status.settled)?
        } else {
            admin.status()?
        };
        print(if self.json {
            to_json(&status)
        } else {
            describe(&status)
        })?;
        check_answered(&status)?;
        if self.check && status.health > Health::Busy {
            return Err(Failure::new(failure::Status::No, ""));
        }
        Ok(())
    }
}

/// Fails if no member answered, since the status then shows only the credential file's catalog.
pub(crate) fn check_answered(status: &Status) -> Outcome {
    if status.members.iter().any(|member| member.up) {
        return Ok(());
    }
    let place = |member: &MemberStatus| format!("{} at {}", member.name, member.address);
    let members: Vec<_> = status.members.iter().map(place).collect();
    let message = format!("no member answered; could not reach {}", members.join(", "));
    Err(Failure::new(failure::Status::Unavailable, message))
}

/// Waits for `done`, and meanwhile prints each move or repair as it starts.
pub(crate) fn wait(admin: &Admin, done: impl Fn(&Status) -> bool) -> Outcome<Status> {
    let mut printed = Vec::new();
    Ok(admin.wait_until(|status| {
        let work = status
            .concerns
            .iter()
            .filter(|concern| concern.health == Health::Busy);
        let work: Vec<String> = work.map(headline).collect();
        if !done(status) {
            work.iter()
                .filter(|line| !printed.contains(*line))
                .for_each(note);
        }
        printed = work;
        done(status)
    })?)
}

pub(crate) fn to_json(value: &impl serde::Serialize) -> String {
    serde_json::to_string_pretty(value).expect("a status has only strings as keys")
}

fn describe(status: &Status) -> String {
    let mut parts = vec![verdict(status.health).to_owned()];
    if !status.concerns.is_empty() {
        let explain = |concern: &Concern| {
            let mark = match concern.health {
                Health::AtRisk => "!!",
                Health::Degraded => "! ",
                _ => "- ",
            };
            format!(
                "{mark} {}\n   To do: {}",
                headline(concern),
                escape(concern.advice.as_bytes())
            )
        };
        parts.push(
            status
                .concerns
                .iter()
                .map(explain)
                .collect::<Vec<_>>()
                .join("\n"),
        );
    }
    let row = |member: &MemberStatus| {
        let state = if member.up { "up" } else { "down" };
        [
            member.name.clone(),
            member.address.clone(),
            match member.standing {
                "active" => state.to_owned(),
                standing => format!("{state}, {standing}"),
            },
            member.weight.to_string(),
            lag(status, member).map_or("-".into(), |commits| commits.to_string()),
            member.certificate_ends.clone().unwrap_or("-".into()),
            member.release.clone().unwrap_or("-".into()),
            (member.feature_level).map_or("-".into(), |level| level.to_string()),
        ]
    };
    let headings = [
        "MEMBER",
        "ADDRESS",
        "STATE",
        "WEIGHT",
        "LAG",
        "CERTIFICATE ENDS",
        "RELEASE",
        "LEVEL",
    ];
    parts.push(table(headings, status.members.iter().map(row)));
    parts.push(keyspace_table(&status.keyspaces));
    let style = if status.epidemic {
        "epidemic"
    } else {
        "connected"
    };
    let mut footer = format!(
        "Cluster {}, {style}, catalog epoch {}, feature level {}.",
        status.cluster, status.epoch, status.feature_level
    );
    let supports_more = |member: &MemberStatus| member.feature_level > Some(status.feature_level);
    if status.members.iter().all(supports_more) {
        footer += " Every member supports a higher level: see `quorate cluster upgrade`.";
    }
    if !status.revoked.is_empty() {
        footer += &format!(" Revoked: {}.", status.revoked.join(", "));
    }
    parts.push(footer);
    parts.join("\n\n")
}

fn verdict(health: Health) -> &'static str {
    match health {
        Health::Healthy => {
            "Healthy: your data is as safe as its policies promise. There is nothing to do."
        }
        Health::Busy => "Busy: your data is safe, and work is under way that needs nobody.",
        Health::Degraded => "Degraded: everything works, with less margin than it should have.",
        _ => "At risk: data or progress is in danger now.",
    }
}

/// The message is escaped, since a Byzantine node could put terminal control codes in it.
fn headline(concern: &Concern) -> String {
    let message = escape(concern.message.as_bytes());
    match concern.reported_by.as_slice() {
        [] => message,
        nodes => format!("{}: {message}", nodes.join(", ")),
    }
}

/// How many commits the member is behind the most advanced one.
fn lag(status: &Status, member: &MemberStatus) -> Option<u64> {
    let position = |member: &MemberStatus| member.figures.get("voting_round").copied();
    Some(status.members.iter().filter_map(position).max()? - position(member)?)
}

pub(crate) fn keyspace_table(keyspaces: &[KeyspaceStatus]) -> String {
    let row = |keyspace: &KeyspaceStatus| {
        [
            keyspace.name.clone(),
            keyspace.policy.to_string(),
            placement(keyspace),
            margin(keyspace),
        ]
    };
    table(
        ["KEYSPACE", "POLICY", "NODES", "CAN LOSE NOW"],
        keyspaces.iter().map(row),
    )
}

/// The keyspace's nodes, and those that it is moving to.
pub(crate) fn placement(keyspace: &KeyspaceStatus) -> String {
    match &keyspace.moving_to {
        Some(to) => format!("{} -> {}", keyspace.nodes.join(","), to.join(",")),
        None => keyspace.nodes.join(","),
    }
}

/// How many more nodes the keyspace can lose.
pub(crate) fn margin(keyspace: &KeyspaceStatus) -> String {
    let word = |spare: Option<usize>| spare.map_or("stopped".into(), |nodes| nodes.to_string());
    match (keyspace.reads_can_lose, keyspace.writes_can_lose) {
        (reads, writes) if reads == writes => word(reads),
        (reads, writes) => format!("reads {}, writes {}", word(reads), word(writes)),
    }
}
