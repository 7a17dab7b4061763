//! Simulated time: the queue of future events, and the clocks and network that a process sees.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use quorate_protocol::catalog::Catalog;
use quorate_protocol::ids::{NodeId, Time};
use quorate_protocol::runtime::{Caller, Clock, Envelope, Network, Responder};

use crate::Host;
use crate::traffic::Packet;

/// The wall clock when a run starts: the first of January 2030.
pub(crate) const START: Time = Time(1_893_456_000_000_000);

pub(crate) enum Event {
    Send(Arc<Process>, NodeId, Envelope, Option<Responder>),
    Arrive(Packet),
    Refuse(Responder),
    Spawn(ProcessId, BoxFuture<'static, ()>),
    Wake(Waker),
    Tick(NodeId, ProcessId),
    Commit(NodeId, ProcessId),
    Strike,
}

/// One run of a program on a host. A restarted node is a new process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ProcessId(pub u64);

/// When an event is due, and a number that keeps simultaneous events in order.
type EventKey = (Duration, u64);

#[derive(Clone, Default)]
pub(crate) struct Timeline(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    elapsed: Duration,
    scheduled: u64,
    events: BTreeMap<EventKey, Event>,
    wall_clocks: BTreeMap<Host, WallClock>,
}

#[derive(Clone, Copy)]
pub(crate) struct WallClock {
    pub reading: Time,
    pub read_at: Duration,
    pub frozen: bool,
}

impl Timeline {
    pub(crate) fn elapsed(&self) -> Duration {
        self.0.lock().elapsed
    }

    pub(crate) fn schedule(&self, delay: Duration, event: Event) -> EventKey {
        let mut state = self.0.lock();
        state.scheduled += 1;
        let key = (state.elapsed + delay, state.scheduled);
        state.events.insert(key, event);
        key
    }

    /// Moves time on to the next event, or to `limit` if none is due by then.
    pub(crate) fn advance(&self, limit: Duration) -> Option<Event> {
        let mut state = self.0.lock();
        let next = state.events.first_entry();
        let next = next.filter(|next| next.key().0 <= limit);
        let next = next.map(|next| next.remove_entry());
        state.elapsed = next.as_ref().map_or(limit, |((due, _), _)| *due);
        next.map(|(_, event)| event)
    }

    /// Events refer to the timeline, so a run's memory is freed only once they are gone.
    pub(crate) fn clear(&self) {
        let events = std::mem::take(&mut self.0.lock().events);
        drop(events);
    }

    pub(crate) fn set_wall_clock(&self, host: Host, clock: WallClock) {
        self.0.lock().wall_clocks.insert(host, clock);
    }

    pub(crate) fn wall_clock(&self, host: Host) -> Time {
        let state = self.0.lock();
        match state.wall_clocks.get(&host) {
            None => START + state.elapsed,
            Some(clock) if clock.frozen => clock.reading,
            Some(clock) => clock.reading + (state.elapsed - clock.read_at),
        }
    }

    fn cancel(&self, key: EventKey) {
        let event = self.0.lock().events.remove(&key);
        drop(event);
    }
}

pub(crate) struct Process {
    pub id: ProcessId,
    pub host: Host,
    pub caller: Mutex<Arc<Caller>>,
    pub started_at: Duration,
    pub timeline: Timeline,
}

impl Process {
    pub(crate) fn clock(&self) -> Clock {
        Clock {
            now: self.timeline.wall_clock(self.host),
            uptime: self.timeline.elapsed() - self.started_at,
        }
    }
}

/// The network as one process sees it.
pub(crate) struct Port(pub Arc<Process>);

impl Network for Port {
    fn send(&self, to: NodeId, envelope: Envelope, responder: Option<Responder>) {
        let event = Event::Send(Arc::clone(&self.0), to, envelope, responder);
        self.0.timeline.schedule(Duration::ZERO, event);
    }

    /// Simulated nodes are reached by number, so addresses do not matter.
    fn learn(&self, _: &Catalog) {}

    fn clock(&self) -> Clock {
        self.0.clock()
    }

    fn sleep_until(&self, uptime: Duration) -> BoxFuture<'static, ()> {
        Box::pin(Sleep {
            timeline: self.0.timeline.clone(),
            until: self.0.started_at + uptime,
            timer: None,
        })
    }

    fn spawn(&self, task: BoxFuture<'static, ()>) {
        let event = Event::Spawn(self.0.id, task);
        self.0.timeline.schedule(Duration::ZERO, event);
    }
}

struct Sleep {
    timeline: Timeline,
    until: Duration,
    timer: Option<EventKey>,
}

impl Sleep {
    fn cancel_timer(&mut self) {
        if let Some(timer) = self.timer.take() {
            self.timeline.cancel(timer);
        }
    }
}

impl Future for Sleep {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<()> {
        let left = self.until.saturating_sub(self.timeline.elapsed());
        if left.is_zero() {
            return Poll::Ready(());
        }
        self.cancel_timer();
        let wake = Event::Wake(context.waker().clone());
        self.timer = Some(self.timeline.schedule(left, wake));
        Poll::Pending
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        self.cancel_timer();
    }
}
