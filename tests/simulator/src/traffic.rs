//! Carries requests to the nodes, and their answers back once the writes behind them are durable.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::sync::Arc;
use std::time::Duration;

use quorate_protocol::ids::NodeId;
use quorate_protocol::runtime::{Answer, Caller, Envelope, Output, Responder, TICK, Ticket};
use rand::RngExt;

use crate::timeline::{Event, Process};
use crate::trace::Trace;
use crate::{Cluster, Conditions, Content, Host, Message, Verdict};

/// How long a message takes within one host. It is not zero, so that time passes in any loop.
const LOCAL_LATENCY: Duration = Duration::from_micros(10);

type Interceptor = Box<dyn FnMut(&mut Message) -> Verdict>;

pub(crate) struct Traffic {
    pub conditions: Conditions,
    /// The directions in which nothing gets through.
    pub cuts: BTreeSet<(Host, Host)>,
    pub isolated: BTreeSet<Host>,
    pub trace: Option<Trace>,
    interceptor: Option<Interceptor>,
    held: Vec<Packet>,
    requests: u64,
    awaited: BTreeMap<Ticket, Awaited>,
}

impl Default for Traffic {
    fn default() -> Self {
        Self {
            conditions: Conditions::PERFECT,
            cuts: BTreeSet::new(),
            isolated: BTreeSet::new(),
            trace: Trace::if_wanted(),
            interceptor: None,
            held: Vec::new(),
            requests: 0,
            awaited: BTreeMap::new(),
        }
    }
}

impl Traffic {
    fn is_cut(&self, from: Host, to: Host) -> bool {
        let isolated = self.isolated.contains(&from) || self.isolated.contains(&to);
        from != to && (isolated || self.cuts.contains(&(from, to)))
    }

    /// Breaks the connections to a node, so that its callers learn that no answer will come.
    pub(crate) fn hang_up(&mut self, node: NodeId) {
        self.awaited
            .retain(|_, awaited| awaited.request.message.to != node.into());
    }
}

#[derive(Clone)]
pub(crate) struct Packet {
    message: Message,
    ticket: Ticket,
    caller: Arc<Caller>,
}

struct Awaited {
    request: Packet,
    responder: Responder,
}

impl Cluster {
    /// Applies to messages and syncs from now on.
    pub fn set_conditions(&mut self, conditions: Conditions) {
        self.traffic.conditions = conditions;
    }

    /// Shows every message to `interceptor` as it leaves, in place of any earlier interceptor.
    pub fn intercept(&mut self, interceptor: impl FnMut(&mut Message) -> Verdict + 'static) {
        self.traffic.interceptor = Some(Box::new(interceptor));
    }

    /// Removes the interceptor. Messages that it held stay held.
    pub fn stop_intercepting(&mut self) {
        self.traffic.interceptor = None;
    }

    /// Delivers the held messages, in the order in which they were sent.
    pub fn release_held(&mut self) {
        for packet in mem::take(&mut self.traffic.held) {
            self.timeline.schedule(LOCAL_LATENCY, Event::Arrive(packet));
        }
    }

    pub(crate) fn send_request(
        &mut self,
        sender: &Process,
        to: NodeId,
        envelope: Envelope,
        responder: Option<Responder>,
    ) {
        // A process that has died sent only some of its last messages.
        if !self.live.contains(&sender.id) && self.random.random_bool(0.5) {
            return;
        }
        // A cut shows either as a refused connection or as silence.
        let refused = !self.is_up(to)
            || self.traffic.is_cut(sender.host, to.into()) && self.random.random_bool(0.75);
        let mut request = Packet {
            message: Message {
                from: sender.host,
                to: to.into(),
                content: Content::Request(envelope),
            },
            ticket: Ticket::NONE,
            caller: sender.caller.lock().clone(),
        };
        match (responder, refused) {
            (Some(responder), true) => {
                self.timeline
                    .schedule(LOCAL_LATENCY, Event::Refuse(responder));
                return;
            }
            (None, true) => return,
            (Some(responder), false) => {
                request.ticket = self.await_answer(sender, &request, responder)
            }
            (None, false) => self.maybe_duplicate(&request),
        }
        self.transmit(request);
    }

    fn await_answer(&mut self, sender: &Process, request: &Packet, responder: Responder) -> Ticket {
        let traffic = &mut self.traffic;
        traffic.requests += 1;
        if traffic.requests.is_multiple_of(1024) {
            traffic
                .awaited
                .retain(|_, awaited| !awaited.responder.is_abandoned());
        }
        let ticket = Ticket {
            connection: sender.id.0,
            request: traffic.requests,
        };
        let request = request.clone();
        traffic
            .awaited
            .insert(ticket, Awaited { request, responder });
        ticket
    }

    fn reply_to(&self, ticket: Ticket, answer: Answer) -> Option<Packet> {
        let Packet {
            message, caller, ..
        } = self.traffic.awaited.get(&ticket)?.request.clone();
        let Content::Request(request) = message.content else {
            return None;
        };
        let message = Message {
            from: message.to,
            to: message.from,
            content: Content::Reply { request, answer },
        };
        Some(Packet {
            message,
            ticket,
            caller,
        })
    }

    fn send_reply(&mut self, ticket: Ticket, answer: Answer) {
        // Only a request that was served is duplicated: a refusal promises that it had no effect.
        if let (Ok(_), Some(awaited)) = (&answer, self.traffic.awaited.get(&ticket)) {
            self.maybe_duplicate(&awaited.request.clone());
        }
        if let Some(reply) = self.reply_to(ticket, answer) {
            self.transmit(reply);
        }
    }

    fn maybe_duplicate(&mut self, request: &Packet) {
        let conditions = self.traffic.conditions;
        if self.random.random_bool(conditions.duplicate_rate) {
            let delay = self.up_to(conditions.lateness);
            let mut duplicate = request.clone();
            if duplicate.ticket != Ticket::NONE {
                // Nobody waits for the second answer.
                duplicate.ticket.request = u64::MAX - duplicate.ticket.request;
            }
            let verdict = self.run_interceptor(duplicate);
            self.apply_verdict(verdict, delay);
        }
    }

    fn transmit(&mut self, packet: Packet) {
        let conditions = self.traffic.conditions;
        let (verdict, packet) = self.run_interceptor(packet);
        let Message { from, to, .. } = packet.message;
        if from == to {
            return self.apply_verdict((verdict, packet), LOCAL_LATENCY);
        }
        if self.traffic.is_cut(from, to) {
            return;
        }
        if self.random.random_bool(conditions.loss_rate) {
            // Half of the time the caller sees its connection break; otherwise it has to time out.
            if self.random.random_bool(0.5) {
                self.traffic.awaited.remove(&packet.ticket);
            }
            return;
        }
        let late = self.random.random_bool(conditions.late_rate);
        let longest = if late {
            conditions.lateness
        } else {
            conditions.latency
        };
        let delay = LOCAL_LATENCY + self.up_to(longest);
        self.apply_verdict((verdict, packet), delay);
    }

    fn run_interceptor(&mut self, mut packet: Packet) -> (Verdict, Packet) {
        if let Some(trace) = &mut self.traffic.trace {
            trace.record(self.timeline.elapsed(), &packet.message);
        }
        let interceptor = self.traffic.interceptor.as_mut();
        let verdict =
            interceptor.map_or(Verdict::Deliver, |intercept| intercept(&mut packet.message));
        (verdict, packet)
    }

    fn apply_verdict(&mut self, (verdict, packet): (Verdict, Packet), delay: Duration) {
        let delay = match verdict {
            Verdict::Deliver => delay,
            Verdict::Delay(extra) => delay + extra,
            Verdict::Hold => return self.traffic.held.push(packet),
            Verdict::Drop => return,
        };
        self.timeline.schedule(delay, Event::Arrive(packet));
    }

    pub(crate) fn arrive(
        &mut self,
        Packet {
            message,
            ticket,
            caller,
        }: Packet,
    ) {
        if self.traffic.is_cut(message.from, message.to) {
            return;
        }
        match (message.content, message.to) {
            (Content::Reply { answer, .. }, _) => {
                if let Some(awaited) = self.traffic.awaited.remove(&ticket) {
                    awaited.responder.respond(answer);
                }
            }
            (Content::Request(request), Host::Node(node)) => {
                let Some(running) = self.running(node) else {
                    return;
                };
                running
                    .core
                    .handle(running.process.clock(), &caller, ticket, request);
                if running.core.group_is_full() {
                    self.commit(node);
                } else {
                    self.commit_soon(node);
                }
            }
            (Content::Request(_), Host::Client(_)) => {}
        }
    }

    pub(crate) fn tick(&mut self, node: NodeId) {
        let Some(running) = self.running(node) else {
            return;
        };
        running.core.tick(running.process.clock());
        let next = Event::Tick(node, running.process.id);
        self.timeline.schedule(TICK, next);
        self.commit_soon(node);
    }

    pub(crate) fn commit_soon(&mut self, node: NodeId) {
        if let Some(running) = self.running(node)
            && !mem::replace(&mut running.commit_is_due, true)
        {
            let commit = Event::Commit(node, running.process.id);
            let delay = self.up_to(self.traffic.conditions.sync);
            self.timeline.schedule(delay, commit);
        }
    }

    pub(crate) fn commit(&mut self, node: NodeId) {
        let Some(running) = self.running(node) else {
            return;
        };
        running.commit_is_due = false;
        let outputs = running.core.commit();
        running.link.adopt(running.core.catalog());
        let process = Arc::clone(&running.process);
        for output in outputs {
            match output {
                Output::Reply(ticket, answer) => self.send_reply(ticket, answer),
                Output::Send(to, envelope) => self.send_request(&process, to, envelope, None),
            }
        }
    }
}
