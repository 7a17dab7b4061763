//! Hashes of all that a run sent and stored, to show that a change to the code left both alone.

use std::fs::OpenOptions;
use std::io::Write;
use std::time::Duration;
use std::{env, thread};

use quorate_protocol::codec::encode;
use quorate_protocol::ids::Digest;

use crate::{Cluster, Content, Message};

/// Names the file to which each cluster appends one line as it ends.
const TRACE_FILE: &str = "QUORATE_TRACE";

/// A running hash of messages, with the time at which each left.
#[derive(Clone, Copy, Default)]
pub(crate) struct Trace {
    messages: u64,
    digest: Digest,
}

impl Trace {
    /// Hashing slows a run, so it happens only on request.
    pub(crate) fn if_wanted() -> Option<Self> {
        env::var_os(TRACE_FILE).map(|_| Self::default())
    }

    pub(crate) fn record(&mut self, elapsed: Duration, message: &Message) {
        let (request, answer) = match &message.content {
            Content::Request(request) => (request, Ok(&request.body)),
            Content::Reply { request, answer } => (request, answer.as_ref()),
        };
        let route = format!("{:?} {:?}", message.from, message.to);
        let epochs = (request.epoch, request.keyspace_epoch);
        let head = encode(&(elapsed, route, request.service, epochs, answer.err()));
        let body = answer.map_or(&[][..], |body| body);
        self.digest = Digest::of_parts("trace", &[&self.digest.0, &head, body]);
        self.messages += 1;
    }
}

impl Cluster {
    /// Appends the test's name, the count and hash of its messages, and the hash of its tables.
    pub(crate) fn write_trace(&self) {
        let Some((trace, path)) = self.traffic.trace.zip(env::var_os(TRACE_FILE)) else {
            return;
        };
        let running = self.machines.values().flat_map(|machine| &machine.running);
        let rows = running.flat_map(|node| node.db.iter().map_while(Result::ok));
        let tables = rows.fold(Digest::default(), |digest, (key, value)| {
            Digest::of_parts("tables", &[&digest.0, &key, &value])
        });
        let Trace { messages, digest } = trace;
        let test = thread::current().name().unwrap_or_default().to_owned();
        let line = format!("{test} {messages} {digest} {tables}\n");
        let file = OpenOptions::new().create(true).append(true).open(path);
        file.and_then(|mut file| file.write_all(line.as_bytes()))
            .expect("the trace file can be written");
    }
}
