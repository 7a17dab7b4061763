//! A node's record of the root's eviction notices, and what they leave it free to decide.
//!
//! The record is durable, so a node that froze stays frozen across a restart.

use std::collections::BTreeMap;

use quorate_engine::Result;

use crate::runtime::Storage;
use crate::voting::batch::{BatchId, Position, Winner};
use crate::voting::eviction::{Attempt, Directive, Notice};
use crate::voting::server::tables::{EVICTIONS_KEY, RECORDS};

/// What an eviction leaves a node free to do in its next round.
pub(crate) enum Mandate<'a> {
    /// Decide it as usual.
    Free,
    /// Wait for a release or a decree.
    Frozen,
    /// Commit what the root has decreed.
    Commit(&'a Winner),
}

/// The latest notice of each attempt since the last decree.
pub(crate) struct Evictions {
    notices: BTreeMap<Attempt, Notice>,
    /// The positions along the governing notice, if it is a decree.
    decreed: Vec<Position>,
}

impl Evictions {
    pub(crate) fn open(storage: &Storage) -> Result<Self> {
        let mut evictions = Self {
            notices: storage.load(RECORDS, EVICTIONS_KEY)?.unwrap_or_default(),
            decreed: Vec::new(),
        };
        evictions.index();
        Ok(evictions)
    }

    /// Takes in a notice that has been verified. A replay changes nothing.
    pub(crate) fn record(&mut self, storage: &mut Storage, notice: Notice) {
        let attempt = notice.attempt;
        let is_news = match self.notices.get(&attempt) {
            Some(known) => !known.directive.is_final() && notice.directive != Directive::Freeze,
            None => {
                notice.directive.is_final()
                    || self.governing().is_none_or(|other| other.attempt < attempt)
            }
        };
        if is_news {
            self.notices.insert(attempt, notice);
            let mut notices = self.notices.values().rev();
            if let Some(decree) =
                notices.find(|notice| matches!(notice.directive, Directive::Decree(_)))
            {
                self.notices = self.notices.split_off(&{ decree.attempt });
            }
            storage.save(RECORDS, EVICTIONS_KEY, &self.notices);
            self.index();
        }
    }

    /// The latest attempt that has not been called off.
    pub(crate) fn governing(&self) -> Option<&Notice> {
        let mut notices = self.notices.values().rev();
        notices.find(|notice| notice.directive != Directive::Release)
    }

    /// The governing notice, unless a node at `round` has done all that it asks.
    pub(crate) fn unfinished(&self, round: u64) -> Option<&Notice> {
        self.governing().filter(|notice| match &notice.directive {
            Directive::Decree(segment) => round < segment.last_round(),
            _ => true,
        })
    }

    /// The attempt whose end this node is waiting for.
    pub(crate) fn frozen_for(&self) -> Option<Attempt> {
        let notice = self.governing()?;
        (!notice.directive.is_final()).then_some(notice.attempt)
    }

    /// The notices that end a freeze for `attempt`.
    pub(crate) fn endings(&self, attempt: Attempt) -> impl Iterator<Item = &Notice> {
        let notices = self.notices.range(attempt..).map(|(_, notice)| notice);
        notices.filter(|notice| notice.directive.is_final())
    }

    /// The batches that a draft or a decree would have a node at `position` commit.
    pub(crate) fn batches_ahead(&self, position: Position) -> Option<Vec<(u64, BatchId)>> {
        match &self.unfinished(position.round)?.directive {
            Directive::Draft(segment) | Directive::Decree(segment) => {
                segment.batches_after(position)
            }
            Directive::Freeze | Directive::Release => None,
        }
    }

    pub(crate) fn mandate(&self, position: Position) -> Mandate<'_> {
        let Some(notice) = self.unfinished(position.round) else {
            return Mandate::Free;
        };
        let Directive::Decree(segment) = &notice.directive else {
            return Mandate::Frozen;
        };
        match position.round.checked_sub(segment.base.round) {
            None => Mandate::Free,
            Some(index) if self.decreed[index as usize] == position => {
                Mandate::Commit(&segment.winners[index as usize])
            }
            Some(_) => Mandate::Frozen,
        }
    }

    fn index(&mut self) {
        self.decreed = match self.governing().map(|notice| &notice.directive) {
            Some(Directive::Decree(segment)) => segment.positions().collect(),
            _ => Vec::new(),
        };
    }
}
