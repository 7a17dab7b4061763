//! One step of a state transfer: getting one query answered by enough other members.
//!
//! One member offers an answer and others countersign it. They need not be online at the same time.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::catalog::Catalog;
use crate::codec::encode;
use crate::identity::Signature;
use crate::ids::{Digest, NodeId};
use crate::runtime::Step;
use crate::voting::message::PeerMessage;
use crate::voting::query::{Answer, Effects, Query, Statement, Subject};
use crate::voting::server::ledger::rows;
use crate::voting::server::rounds::Sources;
use crate::voting::server::step_ext::StepExt;

/// After this long, one member's word that it cannot look back far enough will do.
const UNABLE_TIMEOUT: Duration = Duration::from_secs(3);
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const MAX_PAUSE: Duration = Duration::from_millis(800);

struct Offer {
    round: u64,
    answer: Answer,
    statement: Statement,
    /// The member that made the offer is one of them.
    backers: BTreeSet<NodeId>,
    /// Whether a member declined to countersign it, so that a newer offer is worth asking for.
    is_disputed: bool,
    has_new_catalog: bool,
}

pub(crate) struct Transfer {
    query: Query,
    digest: Digest,
    offers: BTreeMap<NodeId, Offer>,
    /// The members that cannot answer, since they no longer remember enough.
    unable: BTreeSet<NodeId>,
    started: Duration,
    last_asked: Option<NodeId>,
    next_try: Duration,
    pause: Duration,
}

impl Transfer {
    pub(crate) fn new(subject: Subject, now: Duration) -> Self {
        let query = Query::new(subject);
        Self {
            digest: query.digest(),
            query,
            offers: BTreeMap::new(),
            unable: BTreeSet::new(),
            started: now,
            last_asked: None,
            next_try: now,
            pause: FIRST_PAUSE,
        }
    }

    pub(crate) fn subject(&self) -> &Subject {
        &self.query.subject
    }

    pub(crate) fn is_copy(&self) -> bool {
        matches!(self.subject(), Subject::Copy(_))
    }

    /// Whether the members no longer remember enough to answer.
    pub(crate) fn is_hopeless(&self, step: &Step, sources: &Sources) -> bool {
        let unable = self.unable.len();
        unable >= sources.needed || (unable > 0 && step.age(self.started) > UNABLE_TIMEOUT)
    }

    /// Asks the next member for an offer, and the others to countersign, with exponential backoff.
    /// `in_touch` is the member that was last heard from.
    pub(crate) fn ask_if_due(
        &mut self,
        step: &mut Step,
        sources: &Sources,
        in_touch: Option<NodeId>,
    ) {
        if step.clock.uptime < self.next_try {
            return;
        }
        self.next_try = step.clock.uptime + self.pause;
        self.pause = MAX_PAUSE.min(2 * self.pause);
        let members = sources.members.iter().copied();
        let fresh = members.filter(|id| self.offers.get(id).is_none_or(|offer| offer.is_disputed));
        let next = (fresh.clone().find(|&id| Some(id) == in_touch))
            .filter(|_| in_touch != self.last_asked)
            .or_else(|| fresh.clone().find(|&id| Some(id) > self.last_asked))
            .or_else(|| fresh.clone().next());
        self.last_asked = next;
        step.send(next, &PeerMessage::Inquire(self.query.clone()));
        for offer in self.offers.values() {
            offer.seek_backers(step, &self.query, sources);
        }
    }

    pub(crate) fn hear_offer(
        &mut self,
        step: &mut Step,
        sources: &Sources,
        from: NodeId,
        (query, round, answer): (Digest, u64, Answer),
    ) {
        if query != self.digest || !sources.members.contains(&from) {
            return;
        }
        if answer == Answer::Gone {
            self.unable.insert(from);
            return;
        }
        let offer = Offer {
            statement: Statement::new(step.catalog().cluster, query, round, &answer),
            round,
            has_new_catalog: has_other_catalog(&answer, &step.catalog()),
            answer,
            backers: BTreeSet::from([from]),
            is_disputed: false,
        };
        match self.offers.get_mut(&from) {
            Some(known) if known.statement == offer.statement => known.is_disputed = false,
            _ => {
                offer.seek_backers(step, &self.query, sources);
                self.offers.insert(from, offer);
            }
        }
    }

    pub(crate) fn hear_signature(
        &mut self,
        step: &Step,
        from: NodeId,
        (query, round): (Digest, u64),
        signature: Option<Signature>,
    ) {
        let catalog = step.catalog();
        let Some(member) = catalog.members.get(&from).filter(|_| query == self.digest) else {
            return;
        };
        for offer in self
            .offers
            .values_mut()
            .filter(|offer| offer.round == round)
        {
            if signature.is_some_and(|signed| offer.statement.verify(&member.key, &signed)) {
                offer.backers.insert(from);
            } else {
                offer.is_disputed = true;
            }
        }
    }

    /// Rounds whose order is believed, though too few have signed for the catalog that they bring.
    pub(crate) fn believed_order(&self, sources: &Sources) -> Option<Vec<Effects>> {
        self.offers.values().find_map(|offer| match &offer.answer {
            Answer::Effects(effects) if offer.backing(sources) >= sources.needed => {
                Some(effects.clone())
            }
            _ => None,
        })
    }

    /// An answer that enough of `sources` back.
    pub(crate) fn take_believed(&mut self, sources: &Sources) -> Option<Answer> {
        let mut believed = self.offers.extract_if(.., |_, offer| {
            offer.backing(sources) >= offer.needed(sources)
        });
        believed.next().map(|(_, offer)| offer.answer)
    }
}

fn has_other_catalog(answer: &Answer, known: &Catalog) -> bool {
    let (effects, rows) = match answer {
        Answer::Effects(effects) => (effects, &[][..]),
        Answer::Copy(_, effects, page) => (effects, &page.rows[..]),
        _ => return false,
    };
    let changed = effects.iter().flat_map(|effects| &effects.rows);
    let changed = changed.map(|(row, value)| (row, value.as_ref()));
    let mut all = changed.chain(rows.iter().map(|(row, value)| (row, Some(value))));
    all.any(|(row, value)| row == rows::CATALOG && value != Some(&encode(known)))
}

impl Offer {
    fn backing(&self, sources: &Sources) -> usize {
        let members = sources.members.iter();
        members.filter(|id| self.backers.contains(id)).count()
    }

    fn needed(&self, sources: &Sources) -> usize {
        match self.has_new_catalog {
            true => sources.for_catalog,
            false => sources.needed,
        }
    }

    fn seek_backers(&self, step: &mut Step, query: &Query, sources: &Sources) {
        if self.backers.len() < self.needed(sources) {
            let members = sources.members.iter().copied();
            let silent = members.filter(|id| !self.backers.contains(id));
            let request = PeerMessage::Countersign(query.clone(), self.round);
            step.send(silent, &request);
        }
    }
}
