//! Feature levels: which formats and rules the cluster may use, whatever its members could.
//!
//! A member that runs a newer release sends, signs and stores only what the catalog's level allows,
//! so members can be upgraded one at a time, and go back. The level rises once all support it.

use std::collections::BTreeMap;
use std::fmt;

use bytes::Bytes;
use quorate_engine::{Error, Result};
use serde::{Deserialize, Serialize};

use super::Catalog;
use crate::ids::{KeyspaceId, NodeId};

/// One set of formats and rules. It is also the version of the wire and of a node's tables.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct FeatureLevel(pub u32);

impl FeatureLevel {
    /// The level of release 0.1.0, in which nothing can be added to any message or record.
    pub const FIRST: Self = Self(1);
    /// From this level on, a catalog holds its level and can be extended. Every release that
    /// supports it can read and verify the catalogs of all later levels.
    pub const EXTENSIBLE: Self = Self(2);
    /// The highest that this release supports. New clusters start at it.
    pub const HIGHEST: Self = Self::EXTENSIBLE;

    /// Every level that this release supports, the highest first.
    pub fn supported() -> impl Iterator<Item = Self> {
        (Self::FIRST.0..=Self::HIGHEST.0).rev().map(Self)
    }

    /// Whether this release can be a member of a cluster at this level.
    pub fn is_supported(self) -> bool {
        (Self::FIRST..=Self::HIGHEST).contains(&self)
    }
}

impl fmt::Display for FeatureLevel {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// When members vote.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Style {
    /// After a majority has agreed on an order, so that a crash never splits a vote.
    #[default]
    Connected,
    /// At once, so that no majority need ever be online together.
    Epidemic,
}

/// The part of a catalog that says how the cluster runs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "EncodedFeatures", into = "EncodedFeatures")]
pub(super) struct Features {
    level: FeatureLevel,
    style: Style,
    extensions: Extensions,
}

/// The fields that later levels add, by what they describe and a number for each field. Every
/// other type within a catalog is frozen, enums included: a new [`Style`] is an extension too.
///
/// A release keeps those that it does not know as they came. A catalog therefore encodes again to
/// the very bytes that its members signed.
type Extensions = BTreeMap<(ExtensionOwner, u32), Bytes>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
enum ExtensionOwner {
    Cluster,
    Member(NodeId),
    Keyspace(KeyspaceId),
}

/// At the first level a catalog holds a bare [`Style`] here, which the first two variants match.
#[derive(Serialize, Deserialize)]
enum EncodedFeatures {
    Connected,
    Epidemic,
    Extensible {
        level: FeatureLevel,
        style: Style,
        extensions: Extensions,
    },
}

impl Features {
    pub(super) fn new(level: FeatureLevel, style: Style) -> Self {
        Self {
            level,
            style,
            extensions: Extensions::new(),
        }
    }
}

impl From<EncodedFeatures> for Features {
    fn from(encoded: EncodedFeatures) -> Self {
        match encoded {
            EncodedFeatures::Connected => Self::new(FeatureLevel::FIRST, Style::Connected),
            EncodedFeatures::Epidemic => Self::new(FeatureLevel::FIRST, Style::Epidemic),
            EncodedFeatures::Extensible {
                level,
                style,
                extensions,
            } => Self {
                level,
                style,
                extensions,
            },
        }
    }
}

impl From<Features> for EncodedFeatures {
    fn from(features: Features) -> Self {
        let Features {
            level,
            style,
            extensions,
        } = features;
        match style {
            _ if level != FeatureLevel::FIRST || !extensions.is_empty() => Self::Extensible {
                level,
                style,
                extensions,
            },
            Style::Connected => Self::Connected,
            Style::Epidemic => Self::Epidemic,
        }
    }
}

impl Catalog {
    /// When members vote. It is fixed when the cluster is created.
    pub fn style(&self) -> Style {
        self.features.style
    }

    /// The formats and rules that the cluster uses. It only rises.
    pub fn level(&self) -> FeatureLevel {
        self.features.level
    }

    /// It must not matter here which levels this release supports, or members would disagree.
    pub(super) fn raise_level(&mut self, level: FeatureLevel) -> Result<()> {
        if level <= self.level() {
            return Err(Error::invalid(format!(
                "the cluster is at feature level {} already, and a level is never lowered",
                self.level()
            )));
        }
        self.features.level = level;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::codec::{decode, encode};

    #[test]
    fn the_first_level_encodes_as_a_bare_style() {
        for style in [Style::Connected, Style::Epidemic] {
            let features = Features::new(FeatureLevel::FIRST, style);
            assert_eq!(encode(&features), encode(&style));
            assert_eq!(decode(&encode(&style)), Ok(features));
        }
    }

    #[test]
    fn the_fields_of_a_later_level_encode_again_as_they_came() {
        let cluster = [0, 1, 1, b'c'];
        let member = [1, 4, 9, 2, b'm', b'm'];
        let keyspace = [2, 7, 1, 0];
        let later = [&[2, 9, 1, 3][..], &cluster, &member, &keyspace].concat();
        let features: Features = decode(&later).unwrap();
        assert_eq!(
            (features.level, features.style),
            (FeatureLevel(9), Style::Epidemic)
        );
        assert_eq!(encode(&features), later);
    }
}
