//! Clients that move money between accounts, and remember what they were told.

use std::cell::RefCell;
use std::ops::Bound;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use quorate::{ReadMode, Result};
use quorate_protocol::ids::NodeId;
use quorate_protocol::runtime::{Link, Span};
use quorate_protocol::voting::Handle;
use quorate_simulator::check::Violation;
use quorate_simulator::{Client, Cluster};
use rand::RngExt;

use crate::support::*;

const ACCOUNTS: usize = 6;
/// An account that was never written holds this much.
const OPENING_BALANCE: i64 = 100;

#[derive(Default)]
struct Books {
    is_closed: bool,
    /// The note that each transfer writes, and whether its client was told that it committed.
    /// Transfers whose outcome is unknown are not here.
    notes: Vec<(Bytes, bool)>,
    transfers: usize,
    violation: Option<Violation>,
}

#[derive(Clone, Default)]
pub struct Bank(Rc<RefCell<Books>>);

impl Bank {
    /// Starts a client that guards against `liars`.
    pub fn open_branch(&self, cluster: &mut Cluster, client: &Client, liars: usize) {
        let ledger = handle(cluster, client).with_tolerance(liars);
        let (bank, link) = (self.clone(), client.link.clone());
        cluster.spawn(client, async move {
            while !bank.0.borrow().is_closed {
                let ledger = ledger.with_timeout(SECOND);
                match link.random(|random| random.random_range(0..8)) {
                    0 => bank.audit(&ledger).await,
                    1 => bank.audit_in_transaction(&ledger).await,
                    choice => bank.transfer(&link, &ledger, choice == 2).await,
                }
                let pause = link.random(|random| random.random_range(1..400));
                link.sleep(Duration::from_millis(pause)).await;
            }
        });
    }

    pub fn close(&self) {
        self.0.borrow_mut().is_closed = true;
    }

    pub fn committed(&self) -> usize {
        self.0.borrow().notes.iter().filter(|note| note.1).count()
    }

    /// Checks what the clients saw, and that `node` holds exactly what they were told.
    pub fn check(&self, cluster: &mut Cluster, node: NodeId) -> Result<(), Violation> {
        let ledger = at(cluster, node).with_reads(ReadMode::Local);
        let rows = cluster
            .run(ledger.scan(Span::ALL, usize::MAX))
            .unwrap()
            .rows;
        let accounts = rows.iter().filter(|(key, _)| accounts().contains(key));
        self.check_total(
            "the final state",
            accounts.map(|(_, balance)| Some(balance)),
        );
        let books = self.0.borrow();
        for (note, is_committed) in &books.notes {
            if rows.iter().any(|(key, _)| key == note) != *is_committed {
                return Err(Violation(format!(
                    "{note:?} was reported as committed: {is_committed}"
                )));
            }
        }
        books.violation.clone().map_or(Ok(()), Err)
    }

    async fn transfer(&self, link: &Link, ledger: &Handle, is_detached: bool) {
        let (from, step, amount) = link.random(|random| {
            let mut up_to = |end| random.random_range(1..end);
            (up_to(ACCOUNTS + 1) - 1, up_to(ACCOUNTS), up_to(50) as i64)
        });
        let mut transaction = ledger.begin();
        for (number, change) in [(from, -amount), ((from + step) % ACCOUNTS, amount)] {
            let Ok(old) = transaction.get(account(number)).await else {
                return;
            };
            let new = balance(old.as_ref()) + change;
            transaction.put(account(number), Some(bytes(new.to_string())));
        }
        self.0.borrow_mut().transfers += 1;
        let note = bytes(format!("note/{}", self.0.borrow().transfers));
        transaction.put(note.clone(), Some(Bytes::new()));
        if is_detached {
            return drop(transaction.submit().await);
        }
        match transaction.commit().await {
            Err(error) if error.may_have_happened() => {}
            outcome => self.0.borrow_mut().notes.push((note, outcome.is_ok())),
        }
    }

    async fn audit(&self, ledger: &Handle) {
        if let Ok(page) = ledger.scan(accounts(), ACCOUNTS).await {
            self.check_total("a scan", page.rows.iter().map(|(_, balance)| Some(balance)));
        }
    }

    async fn audit_in_transaction(&self, ledger: &Handle) {
        let (mut transaction, mut balances) = (ledger.begin(), Vec::new());
        for number in 0..ACCOUNTS {
            let Ok(balance) = transaction.get(account(number)).await else {
                return;
            };
            balances.push(balance);
        }
        if transaction.commit().await.is_ok() {
            self.check_total("a transaction", balances.iter().map(Option::as_ref));
        }
    }

    fn check_total<'a>(&self, what: &str, balances: impl Iterator<Item = Option<&'a Bytes>>) {
        let surplus: i64 = balances
            .map(|stored| balance(stored) - OPENING_BALANCE)
            .sum();
        if surplus != 0 {
            let violation = Violation(format!("{what} had a total that was off by {surplus}"));
            self.0.borrow_mut().violation.get_or_insert(violation);
        }
    }
}

fn account(number: usize) -> Bytes {
    bytes(format!("account/{number}"))
}

fn accounts() -> Span {
    Span {
        start: Bound::Included(account(0)),
        end: Bound::Excluded(account(ACCOUNTS)),
        reverse: false,
    }
}

fn balance(stored: Option<&Bytes>) -> i64 {
    stored.map_or(OPENING_BALANCE, |text| {
        str::from_utf8(text).unwrap().parse().unwrap()
    })
}
