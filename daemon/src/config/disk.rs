//! The limits on the disk: the directory's, the journal's within that, and each bucket's.

use anyhow::{Result, ensure};
use nmdb_services::Quota;

use super::options::{BucketOptions, Options};
use super::values::{Backend, Size, Text, WhenFull};

/// Less would not hold the journal, the reserve and a store's own needs.
const DISK_BYTES_MIN: usize = 64 << 20;
const QUOTA_BYTES_MIN: usize = 1 << 20;
const JOURNAL_BYTES_MIN: usize = 256 << 10;

fn has_store(options: &Options) -> bool {
    !matches!(options.backend, Some(Text(Backend(None))))
}

pub fn bytes_max(options: &Options) -> Result<Option<u64>> {
    let evicts = options.when_disk_full == Some(Text(WhenFull::Evict));
    ensure!(
        !evicts || options.disk.is_some() || options.bucket.iter().any(|bucket| bucket.disk.is_some()),
        "`--when-disk-full evict` needs a limit to evict at; add --disk"
    );
    let Some(Text(Size(bytes))) = options.disk else { return Ok(None) };
    ensure!(has_store(options), "the null store uses no disk; drop --disk, or choose another store");
    ensure!(bytes >= DISK_BYTES_MIN, "--disk is {bytes} bytes, and must be 64M or more; is its unit missing?");
    Ok(Some(bytes as u64))
}

pub fn journal_bytes_max(options: &Options, memory_bytes: usize) -> Result<u64> {
    let disk = options.disk.map_or(usize::MAX, |Text(Size(bytes))| bytes);
    let journal = options.journal_size.map_or((4 * memory_bytes).min(2 << 30).min(disk / 8), |Text(Size(bytes))| bytes);
    ensure!(journal >= JOURNAL_BYTES_MIN, "--journal-size is {journal} bytes, and must be 256K or more");
    ensure!(journal <= disk / 4, "--journal-size is more than a quarter of --disk; lower it, or leave it out");
    Ok(journal as u64)
}

pub fn quota(bucket: &BucketOptions, options: &Options) -> Result<Quota> {
    let (name, bytes_max) = (&bucket.name, bucket.disk.map(|Text(Size(bytes))| bytes));
    let has_limit = bytes_max.is_some() || options.disk.is_some();
    let asks_to_evict = bucket.when_disk_full == Some(Text(WhenFull::Evict));
    ensure!(
        bucket.postgres.is_none() || bytes_max.is_none() && !asks_to_evict,
        "the bucket {name:?} has a table, whose rows are not kept on this disk; drop its `disk` and `when-disk-full`"
    );
    ensure!(
        has_store(options) || bytes_max.is_none(),
        "the null store uses no disk; drop `disk` from the bucket {name:?}, or choose another store"
    );
    ensure!(
        bytes_max.is_none_or(|bytes| bytes >= QUOTA_BYTES_MIN),
        "`disk` of the bucket {name:?} must be 1M or more; is its unit missing?"
    );
    ensure!(
        !asks_to_evict || has_limit,
        "the bucket {name:?} needs a limit to evict at; give it a `disk`, or add --disk"
    );
    let evicts = bucket.postgres.is_none()
        && has_limit
        && bucket.when_disk_full.or(options.when_disk_full) == Some(Text(WhenFull::Evict));
    Ok(Quota { bytes_max: bytes_max.map(|bytes| bytes as u64), evicts })
}
