//! Stamping the writes of a bucket that is shared with other sites, and refusing those that are not this site's to make.

use nmdb_backend::collection::home_of;
use nmdb_backend::page::{OWNERS_NUMBER, PAGES_NUMBER};
use nmdb_backend::stamp::{KEY_PREFIX_BYTES, STAMPS_NUMBER, SiteId, Stamp, Time, number, stamp_key};
use nmdb_backend::{KeyspaceId, Record};
use nmdb_core::{Halt, Key, Location, SiteRole};
use nmdb_transport::RefusalKind;

use crate::run::Run;
use crate::workspace::Given;

/// Refuses a client's write to a standby, or to a site that lacks those which must acknowledge it.
#[inline]
pub fn admit_write(run: &Run<'_>) -> Result<(), Halt> {
    // A transaction that has voted must write.
    if !run.own_bucket().is_shared() || run.passes_locks && run.is_shrinking {
        return Ok(());
    } else if !run.core.site().is_standby {
        let message = "fewer sites than --min-sites are in sync with this one; `nmdb-cli status` has their links";
        return if run.core.lacks_sites() { Err(Halt::refuse(RefusalKind::Busy, message)) } else { Ok(()) };
    }
    let name = &run.core.site().name;
    let message =
        format!("the site {name} is a standby; write to the site that it follows, or run `nmdb-cli site promote`");
    Err(Halt::refuse(RefusalKind::ReadOnly, message))
}

/// What the store has under a keyspace's number, with the run's own writes. No cache-only value hides it.
pub fn stored<'a>(run: &'a mut Run<'_>, number: u8, key: &[u8]) -> Result<Option<Record<'a>>, Halt> {
    let Some(keyspace) = run.core.staged_keyspace(run.bucket, number) else { return Ok(None) };
    let (key, bucket) = (run.enter_key(keyspace, key)?, run.bucket);
    let found = run.core.find_staged(key).or_else(|| run.core.find_cached(bucket, key, true).map(Location::Cache));
    let location = match found {
        Some(location) if run.core.is_cache_only(bucket, location) => {
            run.core.find_behind(run.ticket, bucket, key, location)?
        }
        Some(location) => location,
        None => run.core.find_stored(run.ticket, bucket, key)?,
    };
    run.core.record_at(bucket, location, key.bytes)
}

/// A key's stamp, and the version of the record that holds it.
pub fn stamp_of(run: &mut Run<'_>, number: u8, key: &[u8]) -> Result<Option<(Stamp, u64)>, Halt> {
    let mut name = std::mem::take(&mut run.workspace.head);
    stamp_key(number, key, &mut name);
    let found = stored(run, STAMPS_NUMBER, &name).map(|it| it.map(|it| (Stamp::decode(it.value), it.version)));
    run.workspace.head = name;
    let damaged = || Halt::refuse(RefusalKind::Store, "the key's stamp is damaged; write or delete the key");
    found?.map(|(stamp, version)| Ok((stamp.ok_or_else(damaged)?, version))).transpose()
}

/// The stamp for adding to a counter, or for changing its expiry, so that it becomes `new`. `None` if it is no counter.
pub fn counted(run: &mut Run<'_>, key: &[u8], new: &Record<'_>, may_begin: bool) -> Result<Option<Given>, Halt> {
    let Some(sum) = number(new).filter(|_| !new.is_expired(run.now_ms())) else { return Ok(None) };
    let database = run.database;
    let old = stored(run, database, key)?.map(|old| number(&old));
    let (mut stamp, old) = match (stamp_of(run, database, key)?, old) {
        (Some((stamp, _)), Some(Some(old))) if may_begin || !stamp.tallies.is_empty() => (stamp, old),
        (stamp, None) if may_begin => (stamp.map_or(Stamp::NONE, |(stamp, _)| stamp.buried()), 0),
        _ => return Ok(None),
    };
    stamp.count(run.core.next_moment(), sum.wrapping_sub(old), new.expires_ms);
    Ok(Some(Given { stamp, via: None }))
}

/// The number of a keyspace whose keys have stamps.
fn number_of(run: &Run<'_>, keyspace: KeyspaceId) -> Option<u8> {
    let mut numbers = std::iter::once(run.database).chain(0..=OWNERS_NUMBER);
    numbers.find(|&number| run.core.staged_keyspace(run.bucket, number) == Some(keyspace))
}

/// Stages the stamp of a write that is staged next, and that nothing can refuse any more.
#[inline(never)]
pub fn stage(run: &mut Run<'_>, key: Key<'_>, record: Option<Record<'_>>, is_stored: bool) -> Result<(), Halt> {
    let Some(number) = number_of(run, key.keyspace) else { return Ok(()) };
    let given = run.workspace.given.take();
    if given.as_ref().is_none_or(|given| given.via.is_none()) {
        admit_write(run)?;
        if !is_stored {
            return Ok(());
        } else if number == OWNERS_NUMBER {
            admit_home(run, key.bytes, true)?;
        } else if let Some(head) = record.filter(|record| record.kind.is_collection())
            && let Some(home) = run.core.decompress(head).ok().and_then(|head| home_of(&head))
        {
            admit_home(run, &home.owner().encode(), false)?;
        }
    }
    if key.bytes.len() + KEY_PREFIX_BYTES > run.core.budget().key_bytes_max {
        return if record.is_some() { Err(too_long(run)) } else { Ok(()) };
    }
    run.core.require_newest_format(run.ticket)?;
    let tidied_at = run.workspace.tidied_at.filter(|_| number < PAGES_NUMBER);
    let Given { stamp, via } = given.unwrap_or_else(|| Given {
        stamp: Stamp::of_write(
            tidied_at.unwrap_or_else(|| run.core.next_moment()),
            record.map(|record| record.expires_ms),
        ),
        via: None,
    });
    stage_alone(run, number, key.bytes, &stamp, via.unwrap_or(0));
    Ok(())
}

#[cold]
pub fn too_long(run: &Run<'_>) -> Halt {
    let limit = run.core.budget().key_bytes_max - KEY_PREFIX_BYTES;
    Halt::refuse(RefusalKind::TooLarge, format!("a site takes keys of up to {limit} bytes; use a shorter one"))
}

pub fn stage_alone(run: &mut Run<'_>, number: u8, key: &[u8], stamp: &Stamp, via: SiteId) {
    run.last_version += 1;
    run.core.stage_stamp((run.bucket, number, key), stamp, via, run.last_version);
}

/// Whether two stamps of a page or an owner show that two sites each take its collection for their own.
pub fn are_of_two_homes(here: &SiteRole, local: &Stamp, remote: &Stamp) -> bool {
    let (ours, theirs) = (local.written, remote.written);
    let is_from_before = ours.time == Time::EARLIEST && theirs.time == Time::EARLIEST;
    let is_contested = ours.site == here.id && !here.inherited.contains(&theirs.site);
    ours.site != theirs.site && !(local.is_deleted && remote.is_deleted) && (is_from_before || is_contested)
}

/// The pages of two writers cannot be merged, so only its home may change a collection that has any.
pub fn admit_home(run: &mut Run<'_>, owner: &[u8], may_be_new: bool) -> Result<(), Halt> {
    let message = match stored(run, OWNERS_NUMBER, owner)?.map(|owner| owner.flags) {
        Some(home) if run.core.is_home_of(run.bucket, home) => return Ok(()),
        None if may_be_new => return Ok(()),
        None => "the collection is still being copied from another site".into(),
        Some(home) => match run.core.site().names.iter().find(|(id, _)| *id == home) {
            Some((_, name)) => format!("the collection has its home at the site {name}; change it there, or delete it"),
            None => "the collection has its home at a site that has no link with this one; if that is forgotten, \
                     `nmdb-cli site promote` takes over from it"
                .into(),
        },
    };
    Err(Halt::refuse(RefusalKind::ReadOnly, message))
}
