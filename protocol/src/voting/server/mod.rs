//! A node's half of voting. Handlers only record what arrived; [`flush`](runtime::Server::flush)
//! then votes, commits and signs once for the whole group.

mod advance;
mod catch_up;
mod exchange;
mod gaps;
mod report;
mod requests;
mod upkeep;

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::time::Duration;

use bytes::Bytes;

use self::catch_up::CatchUp;
use self::gaps::Gaps;
use self::upkeep::Timers;
use super::Settings;
use super::batch::{BatchId, Payload, realm};
use super::desk::{Desk, Standing};
use super::eviction::Evictions;
use super::ledger::Ledger;
use super::outbox::Outbox;
use super::peers::Peers;
use super::proofs::Proofs;
use super::query::Query;
use super::sequencer::{Electorate, Sequencer};
use super::tables::LOG;
use super::tally::Tally;
use crate::catalog::{Catalog, Style};
use crate::codec::decode;
use crate::gossip::{EventId, Log, Pull};
use crate::ids::NodeId;
use crate::runtime::{self, Call, Refusal, Report, Service, Step};

pub const SERVICES: &[Service] = &[Service::Catalog, Service::Gossip, Service::Voting];

pub struct Server {
    me: NodeId,
    settings: Settings,
    log: Log<Payload>,
    ledger: Ledger,
    tally: Tally,
    outbox: Outbox,
    sequencer: Sequencer,
    evictions: Evictions,
    peers: Peers,
    proofs: Proofs,
    desk: Desk,
    catch_up: CatchUp,
    gaps: Gaps,
    timers: Timers,
    /// Votes that are already counted here, and that this group's next event will carry.
    unsigned_votes: Vec<BatchId>,
    /// Whether there are receipts, or a new position, for the next event to state.
    has_news: bool,
    /// Pulls that are answered once this group's events are signed.
    pulls: BTreeMap<NodeId, Pull>,
    fetches: BTreeMap<NodeId, Vec<EventId>>,
    inquiries: BTreeMap<NodeId, Query>,
    /// The members that have answered a pull since this process started.
    introduced_by: BTreeSet<NodeId>,
    is_introduced: bool,
    /// A round by which each former member, whose chain is still held, had gone.
    former_since: BTreeMap<NodeId, u64>,
    /// Whether anything has happened since the last flush.
    is_stirred: bool,
}

impl Server {
    pub fn open(step: &mut Step, settings: Settings) -> Result<Self, Refusal> {
        let ledger = Ledger::open(step, settings.history_bytes)?;
        let log = Log::open(step, realm(ledger.catalog().cluster), LOG)?;
        let mut server = Self {
            me: step.id,
            tally: Tally::open(step, &log, &ledger)?,
            outbox: Outbox::open(step)?,
            sequencer: Sequencer::open(step.id, &step.storage)?,
            evictions: Evictions::open(&step.storage)?,
            peers: Peers::default(),
            proofs: Proofs::open(step)?,
            desk: Desk::default(),
            catch_up: CatchUp::open(step)?,
            gaps: Gaps::default(),
            timers: Timers::new(step, &settings),
            unsigned_votes: Vec::new(),
            // An event for each start lets others tell when this disk is replaced by an older copy.
            has_news: true,
            pulls: BTreeMap::new(),
            fetches: BTreeMap::new(),
            inquiries: BTreeMap::new(),
            introduced_by: BTreeSet::new(),
            is_introduced: !settings.push,
            former_since: BTreeMap::new(),
            is_stirred: true,
            log,
            ledger,
            settings,
        };
        server.admit_members(&step.catalog());
        server.skip_proposed_entries();
        Ok(server)
    }

    fn admit_members(&mut self, newest: &Catalog) {
        let members = self.ledger.catalog().members.iter().chain(&newest.members);
        self.log
            .admit(members.map(|(&id, member)| (id, member.key)));
    }

    fn skip_proposed_entries(&mut self) {
        let bodies = self.tally.own_proposals();
        for body in bodies.filter_map(|batch| self.tally.body(&batch)) {
            (body.iter()).for_each(|entry| self.outbox.mark_sent(entry.id()));
        }
    }

    fn is_connected(&self) -> bool {
        self.ledger.catalog().style == Style::Connected
    }

    /// Whether this node may put its name to anything.
    fn may_sign(&self) -> bool {
        self.ledger.has_state() && !self.log.has_lost_state()
    }

    /// Whether it may add to its chain: peers have had the chance to show it events that it lost.
    fn may_speak(&self) -> bool {
        self.may_sign() && self.is_introduced
    }

    /// Whether the commit rule is safe here. Others validate votes by the voters' receipts alone.
    fn counts_votes(&self) -> bool {
        let mut voters = self.ledger.catalog().voters();
        self.may_sign() && voters.any(|(id, _)| id == self.me)
    }

    fn tolerance(&self, step: &Step) -> usize {
        let default = || self.ledger.catalog().default_tolerance();
        step.tolerance.unwrap_or_else(default)
    }

    /// How many of the voters in `catalog` may be lying unnoticed.
    fn doubt(&self, step: &Step, catalog: &Catalog) -> usize {
        let convicted = catalog
            .voters()
            .filter(|&(id, _)| self.log.is_convicted(id));
        let tolerance = step.tolerance.unwrap_or(catalog.default_tolerance());
        tolerance.saturating_sub(convicted.count())
    }

    fn electorate(&self) -> Electorate {
        let voters = self.ledger.catalog().voters();
        let unconvicted = voters.filter(|&(id, _)| !self.log.is_convicted(id));
        Electorate {
            round: self.ledger.round() + 1,
            weights: unconvicted
                .map(|(id, voter)| (id, voter.weight.0))
                .collect(),
        }
    }

    fn other_members(&self, step: &Step) -> Vec<NodeId> {
        let catalog = step.catalog();
        let members = catalog.members.keys().copied();
        members.filter(|&id| id != self.me).collect()
    }

    fn desk(&mut self) -> (&mut Desk, Standing<'_>) {
        let sequencer = Some(self.sequencer.ballot().node).filter(|_| self.is_connected());
        let standing = Standing {
            may_sign: self.may_sign(),
            ledger: &self.ledger,
            sequencer,
        };
        (&mut self.desk, standing)
    }
}

impl runtime::Server for Server {
    fn handle(&mut self, step: &mut Step, call: &Call, request: &Bytes) -> Result<(), Refusal> {
        match (call.service, call.node) {
            (Service::Catalog, _) => self.serve_catalog(step, call, decode(request)?),
            (Service::Voting, _) => self.serve_client(step, call, decode(request)?),
            (_, Some(member)) => {
                self.is_stirred = true;
                Ok(self.hear(step, member, decode(request)?)?)
            }
            (_, None) => Err(Refusal::NotPermitted("only members gossip".into())),
        }
    }

    fn tick(&mut self, step: &mut Step) -> Result<(), Refusal> {
        Ok(self.keep_up(step)?)
    }

    fn flush(&mut self, step: &mut Step) -> Result<(), Refusal> {
        if mem::take(&mut self.is_stirred) {
            self.catch_up(step)?;
            self.advance(step)?;
            self.answer_members(step)?;
            let (desk, standing) = self.desk();
            desk.serve(step, &standing)?;
        }
        Ok(())
    }

    fn catalog_changed(&mut self, step: &mut Step, _old: &Catalog) -> Result<(), Refusal> {
        self.admit_members(&step.catalog());
        Ok(())
    }

    fn report(&mut self, step: &mut Step, report: &mut Report) -> Result<(), Refusal> {
        Ok(self.describe(step, report)?)
    }
}

/// How long ago, on a clock that never steps back.
fn age(step: &Step, since: Duration) -> Duration {
    step.clock.uptime.saturating_sub(since)
}
