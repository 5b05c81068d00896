//! From the command line and the config file to a checked [`Config`].

mod bucket;
mod description;
mod disk;
mod options;
mod replication;
mod settings;
mod sites;
mod values;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
pub use bucket::{BucketConfig, ListenerConfig, Protocol};
use clap::error::ErrorKind;
use clap::{CommandFactory, Parser};
use nmdb_backend::store::{self, StoreKind};
use nmdb_config_file::ConfigFile;
use nmdb_core::Budget;
use nmdb_services::{ReplicationSettings, SitesSettings};
use nmdb_transport::reactor::check_certificate;
use options::Options;
pub use settings::Settings;
use values::{Backend, Size, Text};

const HOT_KEYS_MAX: usize = 1024;
const IO_THREADS_MAX: usize = 16;
const MEMORY_BYTES_MIN: usize = 1 << 20;
const VALUE_BYTES_MAX: usize = 512 << 20;

pub enum Action {
    Serve(Box<Config>),
    Salvage(PathBuf),
    CheckData(PathBuf),
    Convert(PathBuf, &'static StoreKind),
    Print { text: String, status: ExitCode },
}

#[derive(Clone)]
pub struct Config {
    pub directory: PathBuf,
    /// `None` is the null store.
    pub store: Option<&'static StoreKind>,
    pub budget: Budget,
    pub cache_items_max: usize,
    pub journal_bytes_max: u64,
    pub disk_bytes_max: Option<u64>,
    pub write_timeout: Duration,
    pub connections_max: usize,
    pub io_threads: usize,
    pub hot_keys_max: usize,
    /// The default bucket comes first.
    pub buckets: Vec<BucketConfig>,
    pub replication: ReplicationSettings,
    pub sites: SitesSettings,
    pub log_file: Option<PathBuf>,
    pub log_level: log::LevelFilter,
    pub pid_file: Option<PathBuf>,
    pub foreground: bool,
    pub passive: bool,
    pub read_only: bool,
    pub metrics: Option<std::net::SocketAddr>,
    pub settings: Settings,
}

pub fn read(arguments: impl IntoIterator<Item = OsString>) -> Result<Action> {
    nmdb_manual::write_if_asked::<Options>();
    let arguments: Vec<_> = arguments.into_iter().collect();
    let mut options = match nmdb_manual::usage::try_parse_from::<Options>(&arguments) {
        Ok(options) => options,
        Err(usage) => {
            // As in the original, -h and a bad option both print to standard output and end with 1.
            let is_asked = matches!(usage.kind(), ErrorKind::DisplayHelp | ErrorKind::DisplayVersion);
            let is_success = is_asked && arguments.iter().all(|argument| argument != "-h");
            return Ok(Action::Print { text: usage.to_string(), status: ExitCode::from(u8::from(!is_success)) });
        }
    };
    let mut file = toml::Table::new();
    if let Some(path) = &options.config {
        (options, file) = read_file(path).with_context(|| format!("in the config file {}", path.display()))?;
        options.try_update_from(&arguments)?;
    }
    let flags = Options::command().try_get_matches_from(&arguments)?;
    options.join_lists(&flags);
    let config = Config::new(&options, Settings::new(file, &flags))?;
    Ok(if options.check {
        for files in config.buckets.iter().flat_map(|bucket| &bucket.listeners).flat_map(|listener| &listener.tls) {
            check_certificate(&files.certificate, &files.key)?;
        }
        Action::Print { text: "the configuration is valid".into(), status: ExitCode::SUCCESS }
    } else if options.describe {
        Action::Print { text: description::describe(&config).to_string(), status: ExitCode::SUCCESS }
    } else if options.check_data {
        Action::CheckData(config.directory)
    } else if let Some(Text(Backend(kind))) = options.convert_to {
        Action::Convert(config.directory, kind.context("the null store keeps nothing; convert to sled or fjall")?)
    } else if options.salvage {
        Action::Salvage(config.directory)
    } else {
        Action::Serve(Box::new(config))
    })
}

fn read_file(path: &Path) -> Result<(Options, toml::Table)> {
    let file = ConfigFile::read(path)?;
    Ok((file.parse()?, file.parse()?))
}

impl Config {
    fn new(options: &Options, settings: Settings) -> Result<Self> {
        let size = |option: Option<Text<Size>>, default: usize| option.map_or(default, |Text(Size(bytes))| bytes);
        let memory = size(options.memory, 256 << 20);
        ensure!(memory >= MEMORY_BYTES_MIN, "--memory is {memory} bytes, and must be 1M or more; is its unit missing?");
        let max_value = size(options.max_value, 16 << 20);
        ensure!(
            (1..=VALUE_BYTES_MAX).contains(&max_value),
            "--max-value is {max_value} bytes, and must be from 1 to 512M"
        );
        let disk_bytes_max = disk::bytes_max(options)?;
        ensure!(
            options.cache_objects != Some(0),
            "-c must be 1 or more; leave it out to limit the cache by --memory alone"
        );
        // Other servers take 0 for no limit.
        ensure!(options.write_timeout != Some(Text(Duration::ZERO)), "--write-timeout must be longer than 0");
        ensure!(options.max_connections != Some(0), "--max-connections must be 1 or more");
        ensure!(
            options.database != Some(PathBuf::new()),
            "`database` is empty; name a directory, or leave the key out"
        );
        let store = options.backend.map_or(store::STORES.first(), |Text(Backend(kind))| kind);
        let buckets = bucket::buckets(options, memory)?;
        let hot_keys_max = options.hot_keys.unwrap_or(64);
        ensure!(hot_keys_max <= HOT_KEYS_MAX, "--hot-keys must be at most {HOT_KEYS_MAX}");
        let io_threads = options.io_threads.unwrap_or(0);
        ensure!(
            io_threads <= IO_THREADS_MAX,
            "--io-threads must be at most {IO_THREADS_MAX}; one loop cannot keep more busy"
        );
        Ok(Self {
            directory: options.database.clone().unwrap_or_else(|| "database".into()),
            store,
            budget: Budget::new(memory, max_value, store),
            cache_items_max: options.cache_objects.map_or(usize::MAX, |units| units as usize * 1024),
            journal_bytes_max: disk::journal_bytes_max(options, memory)?,
            disk_bytes_max,
            write_timeout: options
                .write_timeout
                .map_or(Duration::from_secs(10), |Text(time)| time.min(Duration::from_hours(24))),
            io_threads,
            hot_keys_max,
            connections_max: options.max_connections.unwrap_or(20_000),
            replication: replication::settings(options, &buckets)?,
            sites: sites::settings(options)?,
            buckets,
            log_file: options.log_file.clone().filter(|path| path != Path::new("-")),
            log_level: options.log_level.map_or(log::LevelFilter::Info, |Text(level)| level),
            pid_file: options.pid_file.clone(),
            foreground: options.foreground.unwrap_or(false),
            passive: options.passive.unwrap_or(false),
            read_only: options.read_only.unwrap_or(false),
            metrics: options.metrics.map(|Text(address)| address),
            settings,
        })
    }
}
