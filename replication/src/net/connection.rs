//! A caller's end of one connection, from dialling until it breaks.

use std::collections::HashMap;
use std::io;
use std::mem;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::io::AsyncRead;
use tokio::time::{sleep, timeout};

use super::frame::{Frame, FrameReader, garbage};
use super::outbox::Outbox;
use super::tls::{Tls, explain};
use crate::folder;
use quorate_protocol::identity::{Principal, PublicKey};
use quorate_protocol::runtime::{Envelope, Refusal, Responder, Service};

const OPENING_TIMEOUT: Duration = Duration::from_secs(5);
/// After a failure, requests are refused at once for this long.
const REDIAL_PAUSE: Duration = Duration::from_millis(50);
/// A restricted connection is then dialled again, in case the node has been put right.
const RESTRICTED_LIFETIME: Duration = Duration::from_secs(2);
/// Past this, a node that is slow to read is treated as overloaded.
const MAX_UNWRITTEN_BYTES: usize = 192 << 20;

#[derive(Default)]
pub(super) struct Connection {
    outbox: Outbox,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    phase: Phase,
    /// The requests that wait for the connection to open.
    early: Vec<(Envelope, Option<Responder>)>,
    early_bytes: usize,
    requests: u64,
    awaited: HashMap<u64, Responder>,
    sweep_at: usize,
}

#[derive(Default)]
enum Phase {
    #[default]
    Opening,
    Open,
    /// The node is the cluster's, but not the expected one or past its lifetime. It may still give
    /// catalogs, which prove themselves.
    Restricted(Refusal, &'static [Service]),
    Closed(Refusal, Instant),
}

impl Connection {
    pub fn send(&self, envelope: Envelope, responder: Option<Responder>) {
        let refused = self.enqueue(&mut self.state.lock(), envelope, responder);
        refuse(refused);
    }

    /// Whether it is time to dial again.
    pub fn is_spent(&self) -> bool {
        matches!(self.state.lock().phase, Phase::Closed(_, until) if Instant::now() >= until)
    }

    pub fn has_unsent_requests(&self) -> bool {
        let state = self.state.lock();
        !matches!(state.phase, Phase::Closed(..))
            && state.early_bytes + self.outbox.unwritten_bytes() > 0
    }

    fn enqueue(
        &self,
        state: &mut State,
        envelope: Envelope,
        responder: Option<Responder>,
    ) -> Option<(Responder, Refusal)> {
        match &state.phase {
            Phase::Closed(why, _) => return Some((responder?, why.clone())),
            Phase::Restricted(why, allowed) if !allowed.contains(&envelope.service) => {
                return Some((responder?, why.clone()));
            }
            _ if state.early_bytes + self.outbox.unwritten_bytes() > MAX_UNWRITTEN_BYTES => {
                return Some((responder?, Refusal::Overloaded));
            }
            Phase::Opening => {
                state.early_bytes += size_of::<Envelope>() + envelope.body.len();
                state.early.push((envelope, responder));
            }
            Phase::Open | Phase::Restricted(..) => {
                let number = responder.map_or(0, |responder| state.await_answer(responder));
                self.outbox.push(Frame::Request(number, envelope));
            }
        }
        None
    }

    /// Moves to a new phase, and deals with the early requests as that phase would.
    fn enter(&self, phase: Phase) {
        let mut state = self.state.lock();
        (state.phase, state.early_bytes) = (phase, 0);
        let early = mem::take(&mut state.early).into_iter();
        let refused: Vec<_> = early
            .flat_map(|(envelope, responder)| self.enqueue(&mut state, envelope, responder))
            .collect();
        drop(state);
        refuse(refused);
    }

    /// Dials the node that should have `key`, and carries requests until the connection breaks.
    pub async fn run(self: Arc<Self>, tls: Arc<Tls>, address: String, key: PublicKey) {
        let (why, pause) = match self.converse(&tls, &address, key).await {
            Ok(why) => (why, Duration::ZERO),
            Err(why) => (why, REDIAL_PAUSE),
        };
        tracing::debug!("no connection to {address}: {why}");
        self.enter(Phase::Closed(why, Instant::now() + pause));
        let unanswered = mem::take(&mut self.state.lock().awaited);
        drop(unanswered);
    }

    /// Returns why it ended, as an error if it never opened.
    async fn converse(&self, tls: &Tls, address: &str, key: PublicKey) -> Result<Refusal, Refusal> {
        let opening = timeout(OPENING_TIMEOUT, async {
            let (stream, node) = tls.connect(address).await?;
            let (reader, writer) = tokio::io::split(stream);
            let mut reader = FrameReader::new(reader);
            let greeting = reader.next().await?;
            io::Result::Ok((reader, writer, node, greeting))
        });
        let opened = opening.await.unwrap_or_else(|late| Err(late.into()));
        let (reader, writer, node, greeting) = opened.map_err(|error| explain(&error))?;
        match greeting {
            Frame::Welcome => {}
            Frame::Goodbye(why) => return Err(why),
            _ => return Err(explain(&garbage("the node did not greet us"))),
        }
        let phase = phase_with(&node.principal, key);
        let is_restricted = matches!(phase, Phase::Restricted(..));
        self.enter(phase);
        let closed = Refusal::Unreachable("closed the connection".into());
        Ok(tokio::select! {
            biased;
            _ = self.outbox.write_to(writer) => closed,
            goodbye = self.read_answers(reader) => goodbye.unwrap_or(closed),
            () = sleep(RESTRICTED_LIFETIME), if is_restricted => closed,
        })
    }

    async fn read_answers(
        &self,
        mut reader: FrameReader<impl AsyncRead + Unpin>,
    ) -> io::Result<Refusal> {
        loop {
            match reader.next().await? {
                Frame::Answer(number, answer) => {
                    let responder = self.state.lock().awaited.remove(&number);
                    if let Some(responder) = responder {
                        responder.respond(answer);
                    }
                }
                Frame::Heartbeat => {}
                Frame::Goodbye(why) => return Ok(why),
                Frame::Welcome | Frame::Request(..) => return Err(garbage("an unexpected frame")),
            }
        }
    }
}

impl State {
    fn await_answer(&mut self, responder: Responder) -> u64 {
        // A node may never answer, so requests that nobody waits for any more are forgotten.
        if self.awaited.len() >= self.sweep_at {
            self.awaited
                .retain(|_, responder| !responder.is_abandoned());
            self.sweep_at = 1024 + 2 * self.awaited.len();
        }
        self.requests += 1;
        self.awaited.insert(self.requests, responder);
        self.requests
    }
}

fn phase_with(node: &Principal, expected: PublicKey) -> Phase {
    if node.key != expected {
        let why = Refusal::Unreachable("another node has its address".into());
        return Phase::Restricted(why, &[Service::Catalog]);
    }
    match node.check_time(folder::now()) {
        Ok(()) => Phase::Open,
        // The node is out of service. That says nothing of what the caller is permitted.
        Err(expired) => Phase::Restricted(
            Refusal::Unreachable(expired.to_string()),
            &[Service::Catalog, Service::Node],
        ),
    }
}

fn refuse(refused: impl IntoIterator<Item = (Responder, Refusal)>) {
    for (responder, why) in refused {
        responder.refuse(why);
    }
}
