//! The settings of mirrors.

use anyhow::{Result, ensure};
use nmdb_commands::Password;
use nmdb_mirror::replication::Roster;
use nmdb_services::ReplicationSettings;
use nmdb_transport::{Carrier, Endpoint};

use super::BucketConfig;
use super::options::Options;
use super::values::Text;

pub fn settings(options: &Options, buckets: &[BucketConfig]) -> Result<ReplicationSettings> {
    let endpoint = |flag: &str, option: &Option<Text<Endpoint>>| {
        let endpoint = option.clone().map(|Text(endpoint)| endpoint);
        let is_stream = endpoint.as_ref().is_none_or(|endpoint| endpoint.carrier().is_stream());
        ensure!(is_stream, "{flag} takes a TCP, TLS or RDMA address; TIPC multicast is then used by itself");
        Ok(endpoint)
    };
    let (mirror_of, min_mirrors) = (endpoint("--mirror-of", &options.mirror_of)?, options.min_mirrors.unwrap_or(0));
    let (is_managed, has_log_role) = (options.managed.unwrap_or(false), mirror_of.is_some() || min_mirrors > 0);
    ensure!(min_mirrors < Roster::NODES_MAX, "--min-mirrors must be below {}", Roster::NODES_MAX);
    ensure!(!(is_managed && has_log_role), "with --managed the manager decides; drop --mirror-of and --min-mirrors");
    ensure!(
        options.passive != Some(true) || !(is_managed || has_log_role),
        "-p is the classic way to keep a copy, and does not go with --mirror-of, --min-mirrors or --managed"
    );
    if let Some(path) = &options.peer_ca {
        ensure!(is_managed, "--peer-ca is for a cluster; a mirror takes --mirror-of tls://HOST:PORT?ca=FILE");
        ensure!(
            options.tls.is_some(),
            "--peer-ca needs --tls, so that the other nodes can reach this one in the same way"
        );
        ensure!(options.mirror_multicast != Some(true), "multicast has no TLS; drop --mirror-multicast or --peer-ca");
        nmdb_transport::reactor::check_authorities(path)?;
    }
    // Multicast shows every bucket's data to the whole TIPC cluster, and takes entries from anyone in it.
    let is_guarded = buckets.iter().any(|bucket| bucket.password.is_some() || bucket.allow.is_some());
    let has_tipc = buckets[0].listeners.iter().any(|listener| listener.endpoint.carrier() == Carrier::Tipc);
    Ok(ReplicationSettings {
        mirror_of,
        min_mirrors,
        is_managed,
        peer_ca: options.peer_ca.clone(),
        advertise: endpoint("--advertise", &options.advertise)?,
        multicast: options.mirror_multicast.or((is_guarded || !has_tipc || options.peer_ca.is_some()).then_some(false)),
        password: options.password_file.as_deref().map(Password::read_text).transpose()?.unwrap_or_default(),
    })
}
