//! Where the primary serves Redis clients, for those that take a server for a Sentinel. A primary that has mirrors
//! keeps its listeners in a note, which they get with the log.

use std::net::SocketAddr;

use nmdb_backend::Change;
use nmdb_commands::queries::{FindPrimary, LinkState, PrimaryAddress, ReplicationReport};
use nmdb_core::Core;
use nmdb_transport::Level;

const NOTE: &str = "redis-listeners";

#[derive(Clone, Copy)]
pub struct RedisListener {
    pub bucket: usize,
    pub address: SocketAddr,
    pub is_tls: bool,
}

/// Each with its bucket's name, and whether it speaks TLS.
type Listed = Vec<(String, bool, SocketAddr)>;

pub struct RedisListeners {
    own: Listed,
    note: Vec<u8>,
}

impl RedisListeners {
    pub fn new(core: &Core, listeners: &[RedisListener]) -> Self {
        let own: Listed =
            listeners.iter().map(|it| (core.bucket(it.bucket).name().into(), it.is_tls, it.address)).collect();
        Self { note: serde_json::json!(own).to_string().into(), own }
    }

    pub fn keep_note(&self, core: &mut Core) {
        let is_due = core.catalog().note(NOTE).unwrap_or(b"[]") != self.note && core.admission().is_primary();
        if is_due && core.may_write() && !core.admission().is_read_only() {
            core.write(&[Change::Note { name: NOTE, value: Some(&self.note) }], Level::Async);
        }
    }

    /// `own_address` is where other servers reach this one.
    pub fn find(
        &self,
        core: &Core,
        query: &FindPrimary,
        report: ReplicationReport,
        own_address: &str,
    ) -> Result<PrimaryAddress, &'static str> {
        let ReplicationReport { epoch, upstream, .. } = report;
        let is_tls = query.is_tls;
        let (listed, peer_address, is_up) = match (&upstream, query.reached) {
            (None, Some(at)) => {
                (vec![(core.bucket(query.bucket).name().into(), is_tls, at)], "", core.admission().admits_reads())
            }
            (None, None) => (self.own.clone(), own_address, true),
            (Some(link), _) if link.address.is_empty() => return Err("this server is a mirror of nobody"),
            (Some(link), _) => {
                let noted = core.catalog().note(NOTE).and_then(|note| serde_json::from_slice(note).ok());
                (noted.unwrap_or_default(), &*link.address, link.state != LinkState::Down)
            }
        };
        let mut alike = listed.iter().filter(|it| it.0 == core.bucket(query.bucket).name() && it.1 == is_tls);
        let (.., address) = alike.next().ok_or("it has not told of a Redis listener like this one")?;
        let peer_host =
            peer_address.rsplit("://").next().and_then(|it| it.rsplit_once(':')).map_or("", |(host, _)| host);
        let host = match address.ip().to_canonical() {
            ip if ip.is_unspecified() => peer_host.trim_matches(['[', ']']).into(),
            ip => ip.to_string(),
        };
        Ok(PrimaryAddress { host, port: address.port(), is_up, epoch })
    }
}
