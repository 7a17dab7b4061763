//! Revoking certificates, which takes a vote, and marking the keys that their holders could know.

use quorate_engine::{Error, Result};
use quorate_protocol::catalog::Change;
use quorate_protocol::identity::Rights;

use super::Admin;
use crate::folder::Issuer;

/// What [`Admin::revoke_issued_by`] found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Revocation {
    /// Whether the issuer has a record of the name. If not, the name may be misspelt.
    pub is_on_record: bool,
    /// The secret keyspaces that are due for [`Client::rekey`](crate::Client::rekey), for this
    /// reason or an earlier one. It is empty if no member answered after the vote;
    /// [`Admin::status`] lists them too.
    pub rekey_due: Vec<String>,
}

impl Admin {
    /// Revokes, for good, every certificate of this name and all that they have issued. Every
    /// secret keyspace becomes due for a re-key.
    pub fn revoke(&self, name: &str) -> Result<()> {
        self.commit_revocation(name, None)
    }

    /// Like [`revoke`](Self::revoke), but only the secret keyspaces that `issuer` ever opened to
    /// this name become due for a re-key. If it has no record of the name, all do.
    ///
    /// Use it only if no other issuer has given out the same name.
    ///
    /// ```no_run
    /// # use quorate_replication as quorate;
    /// use quorate::{Client, Issuer};
    ///
    /// let client = Client::connect("cluster/admin.toml")?;
    /// let issuer = Issuer::delegate("cluster/admin.toml")?;
    /// for keyspace in client.admin().revoke_issued_by("reports", &issuer)?.rekey_due {
    ///     client.rekey(&keyspace, |_| {})?;
    /// }
    /// # Ok::<(), quorate_engine::Error>(())
    /// ```
    pub fn revoke_issued_by(&self, name: &str, issuer: &Issuer) -> Result<Revocation> {
        if issuer.catalog().cluster != self.link().catalog().cluster {
            return Err(Error::invalid("the issuer belongs to another cluster"));
        }
        let rights = issuer.rights_given(name);
        let is_on_record = rights.is_some();
        self.commit_revocation(name, rights)?;
        // The revocation has committed, so a failure here must not be reported as its failure.
        let catalog = self.catalog();
        let keyspaces = catalog
            .iter()
            .flat_map(|catalog| catalog.keyspaces.values());
        let due = keyspaces.filter(|entry| entry.keys.due().is_some());
        Ok(Revocation {
            is_on_record,
            rekey_due: due.map(|entry| entry.name.clone()).collect(),
        })
    }

    /// Marks for a re-key the secret keyspaces that `rights` reach, or all if they are unknown.
    fn commit_revocation(&self, name: &str, rights: Option<Rights>) -> Result<()> {
        if self.catalog()?.member_named(name).is_ok() {
            return Err(Error::invalid(format!(
                "{name} is a member, and stands by its key; to shut it out at once, use `quorate \
                 member replace {name} --stolen --out DIR`"
            )));
        }
        let name = name.to_owned();
        self.commit(Change::Revoke { name, rights }).map(drop)
    }
}
