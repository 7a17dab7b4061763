//! A linearizable read of some keys or of a page.
//!
//! Whatever had committed when the read began shows in its first quorum, as a row or as an intent.
//! The read therefore waits only for the versions that it saw there, and later writes cannot
//! starve it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use quorate_engine::{ErrorKind, Result};

use super::acceptors::Resolution;
use super::attempt::Attempt;
use super::fetch::{Wanted, fetch};
use super::reconcile::{KeyResult, ReadResult, reconcile};
use super::replies::Replies;
use super::resolve::Resolver;
use super::state::CallerState;
use super::views::{hedged_read, read_from_all};
use crate::ids::KeyEpoch;
use crate::quorum::intent::Seen;
use crate::quorum::message::{PAGE_ROWS, Target, Undecided, View, Want};
use crate::quorum::version::Version;
use crate::runtime::{Operation, Page, Span};
use crate::secrecy::Keyring;

const MAX_PAUSE: Duration = Duration::from_millis(50);

/// What a read found at one key that has a row.
pub(super) struct Found {
    pub(super) key: Bytes,
    pub(super) seen: Seen,
    pub(super) key_epoch: KeyEpoch,
    pub(super) value: Option<Bytes>,
}

/// The keys that have a row, tombstones included, in the target's order.
pub(super) struct FoundPage {
    pub(super) found: Vec<Found>,
    /// The last key covered, if the span has more.
    pub(super) through: Option<Bytes>,
}

impl FoundPage {
    /// The values, as the first page of `span`.
    pub(super) fn into_page(self, span: &Span) -> Page {
        let live = |found: Found| Some((found.key, found.value?));
        Page {
            rows: self.found.into_iter().filter_map(live).collect(),
            rest: self.through.map(|key| span.after(key)),
        }
    }
}

/// Reads versions and values, and decrypts.
pub(super) async fn read(
    operation: &Operation,
    state: &Arc<CallerState>,
    keyring: &Keyring,
    target: &Target,
) -> Result<FoundPage> {
    let mut want = Want::Piece;
    loop {
        let ReadResult { keys, through } =
            read_latest(operation, state, target.clone(), want, None).await?;
        let attempt = Attempt::new(operation, state)?;
        let mut wanted: Vec<_> = keys.iter().filter_map(Wanted::of).collect();
        fetch(&attempt, &mut wanted).await;
        if wanted.iter().all(|wanted| wanted.value.is_some()) {
            let cipher = keyring.cipher(operation, &attempt.entry).await?;
            let mut values = wanted.into_iter().filter_map(|wanted| wanted.value);
            let open = |result: KeyResult| {
                let row = result.latest.row()?;
                let key_epoch = row
                    .content
                    .map(|content| content.key_epoch)
                    .unwrap_or_default();
                let sealed = row.content.and_then(|_| values.next());
                let value = sealed
                    .map(|sealed| cipher.open(&result.key, key_epoch, sealed))
                    .transpose();
                let (key, seen) = (result.key.clone(), row.seen());
                Some(value.map(|value| Found {
                    key,
                    seen,
                    key_epoch,
                    value,
                }))
            };
            match keys.into_iter().filter_map(open).collect::<Result<_>>() {
                // The encryption key has changed since this attempt began.
                Err(error) if error.kind() == ErrorKind::Unavailable => {}
                found => {
                    return Ok(FoundPage {
                        found: found?,
                        through,
                    });
                }
            }
        }
        // The version was replaced before its pieces came. Take them with the versions next time.
        want = Want::Most;
        operation.retry().await?;
    }
}

/// Finds the newest committed version of each key. `dismissed` is an intent known not to matter.
pub(crate) async fn read_latest(
    operation: &Operation,
    state: &Arc<CallerState>,
    mut target: Target,
    want: Want,
    dismissed: Option<Version>,
) -> Result<ReadResult> {
    let mut awaited = Awaited {
        relevant: None,
        met: BTreeSet::new(),
        dismissed: dismissed.into_iter().collect(),
    };
    let mut resolver = Resolver::default();
    let mut through = None;
    for pass in 0_u32.. {
        let attempt = Attempt::new(operation, state)?;
        let views = if pass == 0 && want != Want::Most {
            hedged_read(&attempt, &target, want).await
        } else {
            let is_done = |views: &Replies<View>| {
                awaited
                    .reconcile(&attempt, &target, views)
                    .keys
                    .iter()
                    .all(KeyResult::is_certain)
            };
            let about = awaited.met.iter().copied().take(PAGE_ROWS).collect();
            read_from_all(&attempt, &target, want, about, is_done).await
        };
        let Some(views) = views else {
            operation.retry().await?;
            continue;
        };
        let ReadResult { keys, through: end } = awaited.reconcile(&attempt, &target, &views);
        through = end.or(through);
        if keys.iter().all(KeyResult::is_certain) {
            return Ok(ReadResult { keys, through });
        }
        if let (Target::Span { span, .. }, Some(end)) = (&mut target, &through) {
            *span = span.through(end.clone());
        }
        let mut rivals: Vec<_> = keys.into_iter().flat_map(|result| result.rivals).collect();
        rivals.sort_by_key(|rival| (rival.version, rival.age_ms));
        rivals.dedup();
        awaited.note(&attempt, &views, &rivals);
        if pass == 0 {
            continue;
        }
        match resolver.resolve_one(&attempt, &rivals).await {
            Some((version, Some(resolution))) => awaited.ended(version, &resolution),
            Some((_, None)) => operation.retry().await?,
            None if pass % 8 == 0 => operation.retry().await?,
            None => {
                attempt
                    .link()
                    .sleep(MAX_PAUSE.min(Duration::from_micros(250 << pass.min(16))))
                    .await
            }
        }
    }
    Err(operation.unavailable())
}

/// Which intents a read must see resolved.
struct Awaited {
    /// The versions in the first quorum of views. `None` before there was one.
    relevant: Option<BTreeSet<Version>>,
    /// The intents that were rivals at some time. Later fanouts ask every node about them.
    met: BTreeSet<Version>,
    /// The intents that are known to leave no row which the views could lack.
    dismissed: BTreeSet<Version>,
}

impl Awaited {
    fn reconcile(&self, attempt: &Attempt, target: &Target, views: &Replies<View>) -> ReadResult {
        reconcile(attempt, target, views, |version| {
            !self.dismissed.contains(&version)
                && self
                    .relevant
                    .as_ref()
                    .is_none_or(|relevant| relevant.contains(&version))
        })
    }

    fn note(&mut self, attempt: &Attempt, views: &Replies<View>, rivals: &[Undecided]) {
        self.relevant.get_or_insert_with(|| {
            let rows = views.iter().flat_map(|view| &view.rows);
            let rows = rows.map(|(_, row, _)| row.version);
            let intents = views.iter().flat_map(|view| &view.intents);
            rows.chain(intents.map(|(intent, _)| intent.version))
                .collect()
        });
        self.met.extend(rivals.iter().map(|rival| rival.version));
        for rival in rivals {
            if attempt
                .quorums()
                .can_vouch(views.who(|view| view.horizon > rival.version))
            {
                self.ended(rival.version, &Resolution::Forgotten);
            }
        }
    }

    /// What took an intent's place may be newer than the first views, so the read starts afresh.
    fn ended(&mut self, version: Version, resolution: &Resolution) {
        match resolution {
            Resolution::Decided(decision) if !decision.outcome.is_commit() => {
                self.dismissed.insert(version);
            }
            Resolution::Decided(decision) if decision.outcome.superseded().is_empty() => {}
            Resolution::Decided(_) => self.relevant = None,
            Resolution::Forgotten => {
                self.dismissed.insert(version);
                self.relevant = None;
            }
        }
    }
}
