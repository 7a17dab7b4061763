//! Backing up, restoring, renewing and revoking through the library, on running nodes.

use std::path::Path;

use quorate::{
    BackupOptions, BackupProgress, Batch, CertificateRequest, Client, Db, Error, ErrorKind, Issuer,
    Policy, Renewal, RestoreOptions,
};

use crate::support::Cluster;

/// More than one batch of a copy holds.
const KEYS: u32 = 10_001;

#[track_caller]
fn assert_refused(error: &Error, kind: ErrorKind, words: &str) {
    assert_eq!(error.kind(), kind, "{error}");
    assert!(error.to_string().contains(words), "{error}");
    assert!(!error.may_have_happened(), "{error}");
}

fn issue(cluster: &Cluster, name: &str, grant: &str, file: &str) {
    let request = CertificateRequest::new(name).allow(grant.parse().unwrap());
    let issuer = Issuer::delegate(cluster.path("admin.toml")).unwrap();
    issuer.issue(&request, cluster.path(file)).unwrap();
}

/// One value in each of `default`, the secret `vault` and the counter keyspace `visits`.
fn filled_cluster() -> Cluster {
    let cluster = Cluster::start(1);
    let client = cluster.client();
    let create = |name, policy| {
        client.admin().create_keyspace(name, policy).unwrap();
        client.keyspace(name).unwrap()
    };
    cluster.keyspace().insert("k", "plain").unwrap();
    let vault = create("vault", Policy::quorum().secret(1));
    vault.insert("k", "secret").unwrap();
    let visits = create("visits", Policy::quorum().counter(true));
    visits.add("k", -7).unwrap();
    cluster
}

fn value(client: &Client, keyspace: &str) -> Option<String> {
    let found = client.keyspace(keyspace).unwrap().get("k").unwrap();
    found.map(|value| String::from_utf8(value.to_vec()).unwrap())
}

fn restore(client: &Client, folder: &Path) -> quorate::Result<quorate::BackupSummary> {
    client.restore(folder, &RestoreOptions::new(), |_| {})
}

#[test]
fn a_backup_is_restored_with_its_values_and_policies() {
    let (old, new) = (filled_cluster(), Cluster::start(1));
    let mut batch = Batch::new();
    for number in 1..KEYS {
        batch.insert(number.to_be_bytes(), "");
    }
    old.keyspace().load(batch).unwrap();
    let (folder, mut steps) = (old.path("backups/monday"), Vec::new());
    let options = BackupOptions::new().with_secrets();
    let saved = old.client().backup(&folder, &options, |step| {
        if let BackupProgress::Copied { keyspace, keys, .. } = step {
            steps.push(format!("{keyspace} {keys}"));
        }
    });
    let saved = saved.unwrap();
    assert_eq!(saved.keyspaces, ["default", "vault", "visits"]);
    assert_eq!(saved.keys, u64::from(KEYS) + 2);
    assert_eq!(
        steps,
        ["default 10000", "default 10001", "vault 1", "visits 1"]
    );

    let client = new.client();
    assert_eq!(restore(&client, &folder).unwrap(), saved);
    let again = restore(&client, &folder).unwrap_err();
    assert_refused(&again, ErrorKind::Invalid, "it holds data");
    new.keyspace().insert("k", "changed").unwrap();
    let overwrite = RestoreOptions::new().overwrite(true);
    client.restore(&folder, &overwrite, |_| {}).unwrap();

    let values = ["default", "vault", "visits"].map(|name| value(&client, name).unwrap());
    assert_eq!(values, ["plain", "secret", "-7"]);
    assert_eq!(new.keyspace().iter().count(), KEYS as usize);
    let policies = |cluster: &Cluster| -> Vec<_> {
        let keyspaces = cluster.client().admin().status().unwrap().keyspaces;
        keyspaces.iter().map(|keyspace| keyspace.policy).collect()
    };
    assert_eq!(policies(&new), policies(&old));
}

#[test]
fn a_backup_needs_a_choice_about_secrets_and_the_right_to_read() {
    let cluster = filled_cluster();
    let (client, folder) = (cluster.client(), cluster.path("saved"));
    let undecided = client.backup(&folder, &BackupOptions::new(), |_| {});
    assert_refused(
        &undecided.unwrap_err(),
        ErrorKind::Invalid,
        "vault is secret",
    );

    let options = BackupOptions::new().without_secrets();
    issue(&cluster, "reader", "read:default", "reader.toml");
    let reader = Client::connect(cluster.path("reader.toml")).unwrap();
    let partial = reader.backup(&folder, &options, |_| {}).unwrap_err();
    assert_refused(&partial, ErrorKind::NotPermitted, "read:visits");
    assert!(!folder.exists());

    let mut skipped = Vec::new();
    let saved = client.backup(&folder, &options, |step| {
        if let BackupProgress::SkippedSecret { keyspace, .. } = step {
            skipped.push(keyspace.clone());
        }
    });
    assert_eq!(saved.unwrap().keyspaces, ["default", "visits"]);
    assert_eq!(skipped, ["vault"]);
    let db = Db::open(&folder).unwrap();
    assert!(db.existing_keyspace("vault").unwrap().is_none());
}

#[test]
fn a_failed_restore_says_whether_it_may_have_written() {
    let (old, new) = (filled_cluster(), Cluster::start(1));
    let (client, folder) = (new.client(), old.path("saved"));
    let options = BackupOptions::new().with_secrets();
    old.client().backup(&folder, &options, |_| {}).unwrap();
    let visits = || Db::open(&folder).unwrap().keyspace("visits").unwrap();

    // The last keyspace fails its check, and so the first is not written.
    visits().insert("extra", "1").unwrap();
    let altered = restore(&client, &folder).unwrap_err();
    assert_refused(&altered, ErrorKind::Damaged, "has been changed");
    assert_eq!(value(&client, "default"), None);

    visits().remove("extra").unwrap();
    visits().insert("k", "no number").unwrap();
    assert!(restore(&client, &folder).unwrap_err().may_have_happened());
    assert_eq!(value(&client, "default").as_deref(), Some("plain"));
}

#[test]
fn a_revocation_marks_every_key_that_the_issuer_gave_the_name_and_no_other() {
    let cluster = Cluster::start(1);
    let admin = cluster.client().admin();
    for name in ["first", "second", "other"] {
        let policy = Policy::quorum().secret(1);
        admin.create_keyspace(name, policy).unwrap();
    }
    issue(&cluster, "app", "read:first", "one.toml");
    issue(&cluster, "app", "read:second", "two.toml");

    let foreign = Issuer::delegate(Cluster::init(1).path("admin.toml")).unwrap();
    let refused = admin.revoke_issued_by("app", &foreign).unwrap_err();
    assert_refused(&refused, ErrorKind::Invalid, "another cluster");

    let issuer = Issuer::delegate(cluster.path("admin.toml")).unwrap();
    let known = admin.revoke_issued_by("app", &issuer).unwrap();
    assert!(known.is_on_record);
    assert_eq!(known.rekey_due, ["first", "second"]);
    let unknown = admin.revoke_issued_by("stranger", &issuer).unwrap();
    assert!(!unknown.is_on_record);
    assert_eq!(unknown.rekey_due, ["first", "second", "other"]);
}

#[test]
fn a_running_member_is_sent_its_renewed_certificate() {
    let cluster = Cluster::start(1);
    let client = cluster.client();
    // With no node folder beside it, this issuer cannot install the certificate itself.
    let elsewhere = cluster.folder.path().join("admin.toml");
    std::fs::copy(cluster.path("admin.toml"), &elsewhere).unwrap();
    let renewal = Renewal::new("n1").days(3000).cluster(&client);
    let renewed = Issuer::delegate(elsewhere).unwrap().renew_by_name(&renewal);
    let certificate = renewed.unwrap().to_deliver.unwrap();
    let stored = || quorate::Certificate::held_by(cluster.path("n1")).unwrap();

    let dry_run = client.admin().dry_run(true);
    dry_run.deliver_certificate(&certificate).unwrap();
    assert!(stored().expires() < certificate.expires());
    client.admin().deliver_certificate(&certificate).unwrap();
    assert_eq!(stored().expires(), certificate.expires());
}
