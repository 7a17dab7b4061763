//! Living beside other releases: which one a node runs, and what it tells an older caller.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::catalog::{Catalog, FeatureLevel};
use crate::runtime::{Caller, Refusal, Service};

/// The services that a caller can use with the catalog that it has, until that goes stale.
const NEED_NO_NEW_CATALOG: [Service; 4] = [
    Service::Quorum,
    Service::Counter,
    Service::Causal,
    Service::Secrecy,
];

/// The release of Quorate that a node runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Release {
    /// Its major, minor and patch numbers.
    pub version: [u32; 3],
    /// The highest feature level that it supports.
    pub highest_level: FeatureLevel,
}

impl Release {
    /// The first release, which cannot say what it is: it refuses the question as invalid.
    pub const FIRST: Self = Self {
        version: [0, 1, 0],
        highest_level: FeatureLevel::FIRST,
    };

    /// The release that this code belongs to.
    pub const THIS: Self = Self {
        version: [
            number(env!("CARGO_PKG_VERSION_MAJOR")),
            number(env!("CARGO_PKG_VERSION_MINOR")),
            number(env!("CARGO_PKG_VERSION_PATCH")),
        ],
        highest_level: FeatureLevel::HIGHEST,
    };
}

const fn number(digits: &str) -> u32 {
    match u32::from_str_radix(digits, 10) {
        Ok(number) => number,
        Err(_) => panic!("the parts of a crate's version are numbers"),
    }
}

/// The version alone, as in `0.1.0`.
impl fmt::Display for Release {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [major, minor, patch] = self.version;
        write!(formatter, "{major}.{minor}.{patch}")
    }
}

/// Refuses a request whose reply a caller of the first release could not decode, or would read
/// against a catalog that it can no longer bring up to date.
pub(super) fn check_caller(
    caller: &Caller,
    service: Service,
    catalog: &Catalog,
) -> Result<(), Refusal> {
    if can_read(caller, catalog) || NEED_NO_NEW_CATALOG.contains(&service) {
        return Ok(());
    }
    Err(must_upgrade(catalog))
}

/// `Stale` asks a caller to fetch the catalog. One that cannot read it would try until its timeout.
pub(super) fn refusal_for(caller: &Caller, catalog: &Catalog, refusal: Refusal) -> Refusal {
    match refusal {
        Refusal::Stale if !can_read(caller, catalog) => must_upgrade(catalog),
        refusal => refusal,
    }
}

fn can_read(caller: &Caller, catalog: &Catalog) -> bool {
    caller.level >= catalog.level().min(FeatureLevel::EXTENSIBLE)
}

/// Of the refusals that the first release knows, only this one ends every call with its text.
fn must_upgrade(catalog: &Catalog) -> Refusal {
    Refusal::NotPermitted(format!(
        "the cluster is at feature level {}, which Quorate {} does not support; upgrade this program",
        catalog.level(),
        Release::FIRST
    ))
}
