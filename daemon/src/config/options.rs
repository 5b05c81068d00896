//! Every flag and config key, declared once. A flag's long name is its key in the file.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use clap::ArgAction::Append;
use clap::{ArgMatches, Parser};
use ipnet::IpNet;
use nmdb_backend::cache::Policy;
use nmdb_commands::Classes;
use nmdb_mirror::sites::Mode;
use nmdb_transport::{Carrier, Endpoint, Level};
use serde::Deserialize;

use super::values::{Backend, Many, Share, Size, Text, WhenFull};

/// A cache with a database behind it.
#[derive(Default, Deserialize, Parser)]
#[command(name = "nmdb", version, args_override_self = true)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Options {
    /// Read these options from a TOML file; flags win
    #[arg(long, value_name = "FILE")]
    #[serde(skip)]
    pub config: Option<PathBuf>,
    /// Only validate the options, and exit
    #[arg(long)]
    #[serde(skip)]
    pub check: bool,
    /// Print the listeners and limits that the options amount to, as JSON, and exit
    #[arg(long)]
    #[serde(skip)]
    pub describe: bool,
    /// Keep what is readable of a damaged journal or store, and exit
    #[arg(long)]
    #[serde(skip)]
    pub salvage: bool,

    /// Check that every collection in the database has all its pages and no others, and exit
    #[arg(long, conflicts_with = "salvage")]
    #[serde(skip)]
    pub check_data: bool,
    /// Move the database's records to this store, sled or fjall, and exit
    #[arg(long, value_name = "STORE", conflicts_with_all = ["salvage", "check_data"])]
    #[serde(skip)]
    pub convert_to: Option<Text<Backend>>,

    /// The database directory, made if missing [default: database]
    #[arg(short, long, value_name = "DIR")]
    pub database: Option<PathBuf>,
    /// The store: sled, fjall, or null to keep nothing [default: sled]
    #[arg(short, long, value_name = "STORE")]
    pub backend: Option<Text<Backend>>,
    /// All that the daemon may hold [default: 256M]
    #[arg(long, value_name = "SIZE")]
    pub memory: Option<Text<Size>>,
    /// Also limit each bucket's cache to N times 1024 objects
    #[arg(short, long, value_name = "N")]
    pub cache_objects: Option<u32>,
    /// The largest value [default: 16M]
    #[arg(long, value_name = "SIZE")]
    pub max_value: Option<Text<Size>>,
    /// The most that the database directory may take [default: the whole disk]
    #[arg(long, value_name = "SIZE")]
    pub disk: Option<Text<Size>>,
    /// What a write beyond that, or beyond a bucket's quota, does: refuse or evict [default: refuse]
    #[arg(long, value_name = "ACTION")]
    pub when_disk_full: Option<Text<WhenFull>>,
    /// The most that the journal holds [default: 4 times the memory, at most 2G and an eighth of --disk]
    #[arg(long, value_name = "SIZE")]
    pub journal_size: Option<Text<Size>>,
    /// For writes whose protocol can't say: cache, async or sync [default: async]
    #[arg(long, value_name = "LEVEL")]
    pub durability: Option<Text<Level>>,
    /// How long a reply waits for its write to be confirmed [default: 10s]
    #[arg(long, value_name = "TIME")]
    pub write_timeout: Option<Text<Duration>>,
    /// What goes first when memory is full: lru, frequency or none [default: lru]
    #[arg(long, value_name = "POLICY")]
    pub eviction: Option<Text<Policy>>,
    /// Drop from the cache what nobody has used for this long
    #[arg(long, value_name = "TIME")]
    pub idle_time: Option<Text<Duration>>,
    /// Compress values with dictionaries that are learned from them
    #[arg(long, num_args = 0, default_missing_value = "true")]
    pub compress: Option<bool>,
    /// Key patterns whose values are alike, beside those that are learned
    #[arg(long, action = Append, value_name = "GLOBS")]
    pub compress_classes: Option<Many<String>>,

    /// TCP port [default: 26010]
    #[arg(short, long, value_name = "PORT")]
    pub tcp_port: Option<u16>,
    /// TCP address [default: 127.0.0.1]
    #[arg(short = 'T', long, value_name = "ADDR")]
    pub tcp_address: Option<Text<IpAddr>>,
    /// UDP port [default: 26010]
    #[arg(short, long, value_name = "PORT")]
    pub udp_port: Option<u16>,
    /// UDP address [default: 127.0.0.1]
    #[arg(short = 'U', long, value_name = "ADDR")]
    pub udp_address: Option<Text<IpAddr>>,
    /// SCTP port [default: 26010]
    #[arg(short, long, value_name = "PORT")]
    pub sctp_port: Option<u16>,
    /// SCTP address [default: 127.0.0.1]
    #[arg(short = 'S', long, value_name = "ADDR")]
    pub sctp_address: Option<Text<IpAddr>>,
    /// Lowest TIPC instance [default: 10]
    #[arg(short = 'l', long, value_name = "N")]
    pub tipc_lower: Option<u32>,
    /// Highest TIPC instance [default: the lowest]
    #[arg(short = 'L', long, value_name = "N")]
    pub tipc_upper: Option<u32>,
    /// Leave out some of tcp, udp, sctp and tipc
    #[arg(long, action = Append, value_name = "CARRIERS")]
    pub disable: Option<Many<Carrier>>,
    /// Serve the nmdb protocol on a unix socket
    #[arg(long, value_name = "PATH")]
    pub unix: Option<PathBuf>,
    /// Serve the nmdb protocol over RDMA
    #[arg(long, value_name = "ADDR:PORT")]
    pub rdma: Option<Text<SocketAddr>>,
    /// Serve the nmdb protocol over TLS; --memcached and --redis take tls://ADDR:PORT
    #[arg(long, value_name = "ADDR:PORT")]
    pub tls: Option<Text<SocketAddr>>,
    /// The certificate chain of the TLS listeners, in PEM
    #[arg(long, value_name = "FILE")]
    pub tls_certificate: Option<PathBuf>,
    /// The certificate's private key, in PEM
    #[arg(long, value_name = "FILE")]
    pub tls_key: Option<PathBuf>,
    /// In a cluster, reach the other nodes at their --tls listeners, and trust the authorities in this PEM file
    #[arg(long, value_name = "FILE")]
    pub peer_ca: Option<PathBuf>,
    /// In a cluster, keep copies of up to this many keys whose reads are forwarded most, or of none with 0 [default: 64]
    #[arg(long, value_name = "N")]
    pub hot_keys: Option<usize>,
    /// Serve the memcached protocols
    #[arg(long, action = Append, value_name = "ADDR:PORT")]
    pub memcached: Option<Many<Endpoint>>,
    /// Serve the Redis protocol
    #[arg(long, action = Append, value_name = "ADDR:PORT")]
    pub redis: Option<Many<Endpoint>>,
    /// The same, but in a cluster forward requests for other nodes' keys, and send no MOVED
    #[arg(long, action = Append, value_name = "ADDR:PORT")]
    pub redis_forward: Option<Many<Endpoint>>,
    /// The keyspace notifications to publish, in Redis's letters, such as Ex [default: none]
    #[arg(long, value_name = "CLASSES")]
    pub notify_keyspace_events: Option<Text<Classes>>,
    /// The primary's name for clients that are configured for Sentinel [default: mymaster]
    #[arg(long, value_name = "NAME")]
    pub sentinel_name: Option<String>,

    /// Require the password in this file on every stream listener
    #[arg(long, value_name = "FILE")]
    pub password_file: Option<PathBuf>,
    /// Accept only these source addresses or networks
    #[arg(long, action = Append, value_name = "NETWORKS")]
    pub allow: Option<Many<IpNet>>,
    /// Keep the datagram listeners, which can't check a password, although one is set
    #[arg(long, num_args = 0, default_missing_value = "true")]
    pub open_datagrams: Option<bool>,
    /// Connections beyond this are closed at once [default: 20000]
    #[arg(long, value_name = "N")]
    pub max_connections: Option<usize>,
    /// Threads that read and write the clients' connections, and do their TLS, beside the one that runs requests [default: 0]
    #[arg(long, value_name = "N")]
    pub io_threads: Option<usize>,

    /// Follow the primary at this address: HOST:PORT, tls://HOST:PORT or rdma://HOST:PORT
    #[arg(long, value_name = "ADDR:PORT")]
    pub mirror_of: Option<Text<Endpoint>>,
    /// Acknowledge a write only when this many mirrors have it [default: 0]
    #[arg(long, value_name = "N")]
    pub min_mirrors: Option<usize>,
    /// Send the log by TIPC multicast [default: where there is TIPC, unless a password or --allow is set]
    #[arg(long, value_name = "BOOL")]
    pub mirror_multicast: Option<bool>,
    /// Where the primary and other mirrors reach this server [default: its TCP listener]
    #[arg(long, value_name = "ADDR:PORT")]
    pub advertise: Option<Text<Endpoint>>,
    /// Take the role from nmdb-manager, and serve no data until then
    #[arg(long, num_args = 0, default_missing_value = "true")]
    pub managed: Option<bool>,

    /// Be a site of this name, which other sites can follow
    #[arg(long, value_name = "NAME")]
    pub site: Option<String>,
    /// Whether it takes writes while it follows another: standby or active [default: standby]
    #[arg(long, value_name = "MODE")]
    pub site_mode: Option<Text<Mode>>,
    /// Pull the writes of the site at this address: HOST:PORT or tls://HOST:PORT
    #[arg(long, action = Append, value_name = "ADDR:PORT")]
    pub follow_site: Option<Many<String>>,
    /// Acknowledge a write only when this many other sites have it [default: 0]
    #[arg(long, value_name = "N")]
    pub min_sites: Option<usize>,
    /// Share only these buckets with other sites [default: all that can be]
    #[arg(long, action = Append, value_name = "NAMES")]
    pub site_buckets: Option<Many<String>>,
    /// Log in to other sites with the password in this file [default: this server's own]
    #[arg(long, value_name = "FILE")]
    pub site_password_file: Option<PathBuf>,
    /// Serve HTTP: /metrics, /healthz, and a status page at /
    #[arg(long, value_name = "ADDR:PORT")]
    pub metrics: Option<Text<SocketAddr>>,
    /// Append the log to this file; - is standard output [default: -]
    #[arg(short = 'o', long, value_name = "FILE")]
    pub log_file: Option<PathBuf>,
    /// error, warning, info or debug [default: info]
    #[arg(long, value_name = "LEVEL")]
    pub log_level: Option<Text<log::LevelFilter>>,
    /// Write the process id to this file
    #[arg(short = 'i', long, value_name = "FILE")]
    pub pid_file: Option<PathBuf>,
    /// Stay in the foreground
    #[arg(short, long, num_args = 0, default_missing_value = "true")]
    pub foreground: Option<bool>,
    /// Start passive: execute every request and answer none
    #[arg(short, long, num_args = 0, default_missing_value = "true")]
    pub passive: Option<bool>,
    /// Refuse all writes
    #[arg(short, long, num_args = 0, default_missing_value = "true")]
    pub read_only: Option<bool>,

    #[arg(skip)]
    pub bucket: Vec<BucketOptions>,
}

impl Options {
    /// Makes one list of all the values of a list's flag that is repeated. clap by itself keeps only one of them.
    pub fn join_lists(&mut self, flags: &ArgMatches) {
        fn join<T: Clone + Send + Sync + 'static>(list: &mut Option<Many<T>>, flags: &ArgMatches, name: &str) {
            if let Some(given) = flags.get_many::<Many<T>>(name) {
                *list = Some(Many(given.flat_map(|Many(values)| values).cloned().collect()));
            }
        }
        join(&mut self.compress_classes, flags, "compress_classes");
        join(&mut self.disable, flags, "disable");
        join(&mut self.memcached, flags, "memcached");
        join(&mut self.redis, flags, "redis");
        join(&mut self.redis_forward, flags, "redis_forward");
        join(&mut self.follow_site, flags, "follow_site");
        join(&mut self.site_buckets, flags, "site_buckets");
        join(&mut self.allow, flags, "allow");
    }
}

/// A `[[bucket]]` table. What it leaves out is as at the top level, except for the listeners, the memory and the disk.
#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct BucketOptions {
    pub name: String,
    pub nmdb: Many<Endpoint>,
    pub memcached: Many<Endpoint>,
    pub redis: Many<Endpoint>,
    pub redis_forward: Many<Endpoint>,
    pub notify_keyspace_events: Option<Text<Classes>>,
    pub sentinel_name: Option<String>,
    pub tls_certificate: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
    pub password_file: Option<PathBuf>,
    pub allow: Option<Many<IpNet>>,
    pub open_datagrams: Option<bool>,
    pub durability: Option<Text<Level>>,
    pub memory: Option<Text<Share>>,
    pub disk: Option<Text<Size>>,
    pub when_disk_full: Option<Text<WhenFull>>,
    pub eviction: Option<Text<Policy>>,
    pub idle_time: Option<Text<Duration>>,
    pub compress: Option<bool>,
    pub compress_classes: Option<Many<String>>,
    pub postgres: Option<nmdb_backend::postgres::Settings>,
}
