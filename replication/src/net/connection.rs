//! A caller's end of one connection, from dialling until it breaks.
//!
//! A request that was never written is refused with the reason. One that may have been written and
//! has no answer is `Lost`, because the node may have acted on it. Nothing is sent twice: retrying
//! is the protocols' job.

use std::collections::HashMap;
use std::io;
use std::mem;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::io::AsyncRead;
use tokio::time::{sleep, timeout};

use super::frame::{Frame, FrameReader, ONE_WAY, invalid_data};
use super::outbox::Outbox;
use super::tls::{Tls, refusal_for};
use crate::folder;
use quorate_protocol::identity::{Principal, PublicKey};
use quorate_protocol::runtime::{Envelope, Refusal, Responder, Service};

/// Covers the TCP and TLS handshakes, and the node's greeting.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// After a failed dial, requests are refused at once for this long.
const REDIAL_PAUSE: Duration = Duration::from_millis(50);
/// A restricted connection is closed after this long, so that the next dial sees whether the node's
/// certificate or address has been fixed.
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
    queued: Vec<(Envelope, Option<Responder>)>,
    queued_bytes: usize,
    last_number: u64,
    /// The requests that await an answer, by number.
    awaited: HashMap<u64, Responder>,
    /// At this size, `awaited` is next cleared of abandoned requests.
    sweep_at_len: usize,
}

/// A connection opens at most once, and never leaves `Closed`.
#[derive(Default)]
enum Phase {
    #[default]
    Opening,
    Open,
    /// The node is of this cluster, but is not the expected one, or its certificate has expired.
    /// Only these services may be asked. A catalog carries its own proof, so any node may give it.
    Restricted(Refusal, &'static [Service]),
    /// Why it closed, and from when the node may be dialled again.
    Closed(Refusal, Instant),
}

impl Phase {
    fn may_become(&self, next: &Self) -> bool {
        match (self, next) {
            (Self::Closed(..), _) | (_, Self::Opening) => false,
            (Self::Opening, _) | (_, Self::Closed(..)) => true,
            _ => false,
        }
    }
}

impl Connection {
    pub(super) fn send(&self, envelope: Envelope, responder: Option<Responder>) {
        let refused = self.enqueue(&mut self.state.lock(), envelope, responder);
        refuse(refused);
    }

    /// Whether the connection has closed, and its pause is over.
    pub(super) fn should_redial(&self) -> bool {
        matches!(self.state.lock().phase, Phase::Closed(_, until) if Instant::now() >= until)
    }

    pub(super) fn has_unsent_requests(&self) -> bool {
        let state = self.state.lock();
        !matches!(state.phase, Phase::Closed(..))
            && state.queued_bytes + self.outbox.unwritten_bytes() > 0
    }

    /// Returns a refusal instead of delivering it, so that no waker runs under the lock.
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
            _ if state.queued_bytes + self.outbox.unwritten_bytes() > MAX_UNWRITTEN_BYTES => {
                return Some((responder?, Refusal::Overloaded));
            }
            Phase::Opening => {
                state.queued_bytes += size_of::<Envelope>() + envelope.body.len();
                state.queued.push((envelope, responder));
            }
            Phase::Open | Phase::Restricted(..) => {
                let number = responder.map_or(ONE_WAY, |responder| state.await_answer(responder));
                self.outbox.push(Frame::Request(number, envelope));
            }
        }
        None
    }

    /// Moves to a new phase, and sends or refuses the queued requests as that phase requires.
    fn enter(&self, phase: Phase) {
        let mut state = self.state.lock();
        debug_assert!(
            state.phase.may_become(&phase),
            "a connection opens at most once, and closes once"
        );
        (state.phase, state.queued_bytes) = (phase, 0);
        let queued = mem::take(&mut state.queued).into_iter();
        let refused: Vec<_> = queued
            .flat_map(|(envelope, responder)| self.enqueue(&mut state, envelope, responder))
            .collect();
        drop(state);
        refuse(refused);
    }

    /// Dials the node that should have `key`, and carries requests until the connection breaks.
    pub(super) async fn run(self: Arc<Self>, tls: Arc<Tls>, address: String, key: PublicKey) {
        let (why, pause) = match self.open_and_carry(&tls, &address, key).await {
            Ok(why) => (why, Duration::ZERO),
            Err(why) => (why, REDIAL_PAUSE),
        };
        tracing::debug!("no connection to {address}: {why}");
        self.enter(Phase::Closed(why, Instant::now() + pause));
        // Dropping a responder reports `Lost`.
        let unanswered = mem::take(&mut self.state.lock().awaited);
        drop(unanswered);
    }

    /// Returns why the connection ended: as `Err` if it never opened.
    async fn open_and_carry(
        &self,
        tls: &Tls,
        address: &str,
        key: PublicKey,
    ) -> Result<Refusal, Refusal> {
        let opening = timeout(CONNECT_TIMEOUT, async {
            let (stream, node) = tls.connect(address).await?;
            let (reader, writer) = tokio::io::split(stream);
            let mut reader = FrameReader::new(reader);
            let mut greeting = reader.next().await?;
            while greeting == Frame::Heartbeat {
                greeting = reader.next().await?;
            }
            io::Result::Ok((reader, writer, node, greeting))
        });
        let opened = opening.await.unwrap_or_else(|late| Err(late.into()));
        let (reader, writer, node, greeting) = opened.map_err(|error| refusal_for(&error))?;
        match greeting {
            Frame::Welcome => {}
            Frame::Goodbye(why) => return Err(why),
            _ => return Err(refusal_for(&invalid_data("the node did not greet us"))),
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

    /// Returns the reason in the node's `Goodbye`.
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
                Frame::Welcome | Frame::Request(..) => {
                    return Err(invalid_data("an unexpected frame"));
                }
            }
        }
    }
}

impl State {
    fn await_answer(&mut self, responder: Responder) -> u64 {
        // A node may never answer, so requests that nobody waits for any more are forgotten.
        if self.awaited.len() >= self.sweep_at_len {
            self.awaited
                .retain(|_, responder| !responder.is_abandoned());
            self.sweep_at_len = 1024 + 2 * self.awaited.len();
        }
        self.last_number += 1;
        self.awaited.insert(self.last_number, responder);
        self.last_number
    }
}

/// The phase in which a connection to `node` opens.
fn phase_with(node: &Principal, expected: PublicKey) -> Phase {
    if node.key != expected {
        let why = Refusal::Unreachable("another node has its address".into());
        return Phase::Restricted(why, &[Service::Catalog]);
    }
    match node.check_time(folder::now()) {
        Ok(()) => Phase::Open,
        // Not `NotPermitted`, which would blame the caller's credential for the node's.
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
