//! Pointing a node's folder or a credential file at members' new addresses.

use std::path::Path;

use quorate_engine::Result;

use super::client::ClientFile;
use super::node::NodeFolder;
use super::settings::Redirects;

/// Makes a node's folder or a credential file dial members at new addresses, without the cluster.
///
/// This is for members that have moved, and cannot find each other to vote on
/// [`Admin::set_address`](crate::Admin::set_address). Each pair is an address in the catalog, and
/// the one to use in its place. A node that listened on an old address listens on the new one.
/// Nodes and clients that are running see the change when they next start.
///
/// Returns the address that the node will listen on, or `None` for a credential file.
///
/// ```
/// # use quorate_replication as quorate;
/// # let temporary = tempfile::tempdir().unwrap();
/// # let cluster = temporary.path();
/// # quorate::ClusterConfig::new().node("n1", "db1:7400").node("n2", "db2:7400").init(cluster)?;
/// let moves = [("db1:7400", "new1:7400"), ("db2:7400", "new2:7400")];
/// let listens_on = quorate::redirect(cluster.join("n1"), &moves)?;
/// assert_eq!(listens_on.as_deref(), Some("new1:7400"));
/// quorate::redirect(cluster.join("admin.toml"), &moves)?;
/// # Ok::<(), quorate_engine::Error>(())
/// ```
pub fn redirect(
    path: impl AsRef<Path>,
    moves: &[(impl AsRef<str>, impl AsRef<str>)],
) -> Result<Option<String>> {
    let path = path.as_ref();
    let moves = || moves.iter().map(|(old, new)| (old.as_ref(), new.as_ref()));
    let extend =
        |redirects: &mut Redirects| moves().try_for_each(|(old, new)| redirects.insert(old, new));
    if !path.is_dir() {
        ClientFile::update(path, |file| extend(&mut file.redirects))?;
        return Ok(None);
    }
    let mut node = NodeFolder::open(path)?;
    // After an earlier redirect, the node listens on the substitute for its address in the catalog.
    let own = moves().find(|(old, _)| node.redirects().resolve(old) == node.listen());
    let listen = own.map_or(node.listen(), |(_, new)| new).to_owned();
    let mut redirects = node.redirects().clone();
    extend(&mut redirects)?;
    node.relocate(&listen, redirects)?;
    Ok(Some(listen))
}
