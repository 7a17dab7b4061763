//! The first part of the demo: three nodes go on when any one is killed.

use std::path::Path;
use std::time::{Duration, Instant};

use quorate::{Db, ErrorKind};

use super::nodes::Nodes;
use super::{claim, done};
use crate::failure::Outcome;
use crate::import::CheckedFile;
use crate::output::{count, escape, print};
use crate::target::Target;

const KEY: &str = "demo/greeting";
const VALUE: &str = "written while n1 was down";

pub(crate) fn show(folder: &Path, file: &CheckedFile) -> Outcome {
    print("Lose a node")?;
    let mut nodes = Nodes::start(folder.join("three"), 3)?;
    done(format_args!(
        "started n1, n2 and n3 as processes on {}",
        nodes.addresses().join(", ")
    ))?;

    let client = nodes.connect()?;
    let keyspace = client.keyspace("default")?;
    let shared = Target::Shared(keyspace.clone());
    let start = Instant::now();
    file.load(&shared)?;
    let (keys, seconds) = (count(file.keys(), "key"), start.elapsed().as_secs_f64());
    done(format_args!("stored {keys} in {seconds:.2} s"))?;
    if let Some((key, value)) = shared.scan_all().next().transpose()? {
        done(format_args!(
            "the first is {:.40} = {:.80}",
            escape(&key),
            escape(&value)
        ))?;
    }

    // A local database holds what the cluster should, however large the file is.
    let expected = Target::Local(Db::open(folder.join("expected"))?.keyspace("default")?);
    file.load(&expected)?;
    nodes.kill(1);
    claim(
        are_equal(&shared, &expected)?,
        format_args!("killed n1, and read back {keys} unchanged"),
    )?;
    keyspace.insert(KEY, VALUE)?;
    done(format_args!("wrote {KEY} without n1"))?;

    nodes.start_node(1)?;
    nodes.kill(2);
    let found = keyspace.get(KEY)?;
    claim(
        found.as_deref() == Some(VALUE.as_bytes()),
        format_args!("restarted n1, killed n2, and read {KEY} = {VALUE:?}"),
    )?;

    nodes.kill(3);
    let short_timeout = client.with_timeout(Duration::from_millis(500));
    let refusal = short_timeout
        .keyspace("default")
        .and_then(|keyspace| keyspace.get(KEY))
        .err();
    let is_refused = refusal.is_some_and(|error| error.kind() == ErrorKind::Unavailable);
    claim(
        is_refused,
        "killed n3 too: n1 alone could be out of date, so a read is refused",
    )
}

fn are_equal(one: &Target, other: &Target) -> Outcome<bool> {
    let (mut one, mut other) = (one.scan_all(), other.scan_all());
    loop {
        match (one.next().transpose()?, other.next().transpose()?) {
            (None, None) => return Ok(true),
            (left, right) if left != right => return Ok(false),
            _ => {}
        }
    }
}
