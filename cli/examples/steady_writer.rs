//! Writes to keyspaces, and reads each write back, until its standard input closes.
//!
//! `steady_writer CREDENTIAL KEYSPACE...` prints `KEYSPACE N` once write N has been acknowledged.
//! Write N sets the key N to N, or adds 1 to the key `count` if the keyspace is called `counter`.
//! After a failure it prints `KEYSPACE failed: WHY`, and leaves that keyspace alone.
//!
//! The test of rolling upgrades builds this against release 0.1.0, so it uses nothing later.

use std::error::Error;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{env, io, thread};

use quorate::{Client, SharedKeyspace};

const PAUSE: Duration = Duration::from_millis(20);

fn main() -> Result<(), Box<dyn Error>> {
    let mut arguments = env::args().skip(1);
    let client = Client::connect(arguments.next().ok_or("name a credential file")?)?;
    let keyspaces = arguments.map(|name| client.keyspace(&name));
    let keyspaces = keyspaces.collect::<Result<Vec<_>, _>>()?;
    let stop = AtomicBool::new(false);
    thread::scope(|scope| {
        for keyspace in &keyspaces {
            scope.spawn(|| write_until(keyspace, &stop));
        }
        io::stdin().lines().for_each(drop);
        stop.store(true, Ordering::Relaxed);
    });
    Ok(())
}

fn write_until(keyspace: &SharedKeyspace, stop: &AtomicBool) {
    let name = keyspace.name();
    for number in (1..).take_while(|_| !stop.load(Ordering::Relaxed)) {
        if let Err(error) = write_and_read(keyspace, number) {
            return println!("{name} failed: {error}");
        }
        println!("{name} {number}");
        thread::sleep(PAUSE);
    }
}

fn write_and_read(keyspace: &SharedKeyspace, number: u64) -> Result<(), Box<dyn Error>> {
    let text = number.to_string();
    let read = if keyspace.name() == "counter" {
        keyspace.add("count", 1)?;
        keyspace.get("count")?
    } else {
        keyspace.insert(&text, &text)?;
        keyspace.get(&text)?
    };
    if read.as_deref() != Some(text.as_bytes()) {
        return Err(format!("wrote {text}, and read {read:?}").into());
    }
    Ok(())
}
