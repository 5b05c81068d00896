//! The C ABI of the original libnmdb, on the Rust client. `nmdb.h` gives each function's results.
//!
//! Every function relies on the same promises of its caller: a handle is null or comes from
//! `nmdb_init`, is not freed yet and is used by one thread at a time; a string ends in NUL; and a
//! buffer is as long as its stated size. An input is copied before an output is written, so the two
//! may overlap.

#![allow(unsafe_code, clippy::missing_safety_doc)]

mod servers;

use std::ffi::{c_int, c_uint};

use nmdb_client::{Client, Error, Level, Options, Outcome, Result};

type Handle<'a> = Option<&'a mut Client>;

/// No classic message is longer, so a larger size is refused before any byte is read.
const INPUT_BYTES_MAX: usize = 65536;

#[unsafe(no_mangle)]
pub extern "C" fn nmdb_init() -> Box<Client> {
    Box::new(Client::sharded(Options { classic: true, ..Options::default() }))
}

#[unsafe(no_mangle)]
pub extern "C" fn nmdb_free(db: Option<Box<Client>>) -> c_int {
    drop(db);
    1
}

/// # Safety
/// `bytes` is null, or points to `size` bytes that stay unchanged for `'a`.
unsafe fn input<'a>(bytes: *const u8, size: usize) -> Option<&'a [u8]> {
    if size == 0 {
        return Some(&[]);
    }
    // SAFETY: the caller's promise, and the pointer is not null.
    (!bytes.is_null() && size <= INPUT_BYTES_MAX).then(|| unsafe { std::slice::from_raw_parts(bytes, size) })
}

/// Copies a result to the caller, and returns its size, -1 for none or -2 for an error.
///
/// # Safety
/// `buffer` is null, or points to `capacity` writable bytes.
unsafe fn output(result: Option<Result<Option<Vec<u8>>>>, buffer: *mut u8, capacity: usize) -> isize {
    match result {
        Some(Ok(None)) => -1,
        Some(Ok(Some(bytes))) if bytes.is_empty() => 0,
        Some(Ok(Some(bytes))) if bytes.len() <= capacity && !buffer.is_null() => {
            // SAFETY: the bytes fit the caller's buffer, which can't overlap our own vector.
            unsafe { buffer.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
            bytes.len().cast_signed()
        }
        _ => -2,
    }
}

fn outcome_code<T>(result: Result<Outcome<T>>, done: impl FnOnce(T)) -> c_int {
    match result {
        Ok(Outcome::Done(value)) => {
            done(value);
            2
        }
        Ok(Outcome::NoMatch) => 1,
        Ok(Outcome::NotFound) => 0,
        Err(_) => -1,
    }
}

/// Exports one function for each name and level.
macro_rules! export {
    ([$($name:ident: $at:ident),+] |$level:ident| $parameters:tt -> $result:ty $body:block) => {$(
        #[unsafe(no_mangle)]
        pub unsafe extern "C" fn $name $parameters -> $result {
            let $level = Level::$at;
            $body
        }
    )+};
}

export!([nmdb_get: Async, nmdb_cache_get: Cache] |level|
    (db: Handle<'_>, key: *const u8, key_size: usize, value: *mut u8, capacity: usize) -> isize {
    // SAFETY: the caller's promises.
    unsafe { output(db.zip(input(key, key_size)).map(|(db, key)| db.get_at(level, key)), value, capacity) }
});

export!([nmdb_set: Async, nmdb_set_sync: Sync, nmdb_cache_set: Cache] |level|
    (db: Handle<'_>, key: *const u8, key_size: usize, value: *const u8, value_size: usize) -> c_int {
    // SAFETY: the caller's promises.
    let arguments = unsafe { (db, input(key, key_size), input(value, value_size)) };
    let (Some(db), Some(key), Some(value)) = arguments else { return -1 };
    db.set_at(level, key, value).map_or(-1, |()| 1)
});

export!([nmdb_del: Async, nmdb_del_sync: Sync, nmdb_cache_del: Cache] |level|
    (db: Handle<'_>, key: *const u8, key_size: usize) -> c_int {
    // SAFETY: the caller's promises.
    let (Some(db), Some(key)) = (db, unsafe { input(key, key_size) }) else { return -1 };
    db.del_at(level, key).map_or(-1, c_int::from)
});

export!([nmdb_cas: Async, nmdb_cache_cas: Cache] |level|
    (db: Handle<'_>, key: *const u8, key_size: usize, old: *const u8, old_size: usize, new: *const u8, new_size: usize)
    -> c_int {
    // SAFETY: the caller's promises.
    let arguments = unsafe { (db, input(key, key_size), input(old, old_size), input(new, new_size)) };
    let (Some(db), Some(key), Some(old), Some(new)) = arguments else { return -1 };
    outcome_code(db.cas_at(level, key, old, new), drop)
});

export!([nmdb_incr: Async, nmdb_cache_incr: Cache] |level|
    (db: Handle<'_>, key: *const u8, key_size: usize, delta: i64, result: *mut i64) -> c_int {
    // SAFETY: the caller's promises.
    let (Some(db), Some(key)) = (db, unsafe { input(key, key_size) }) else { return -1 };
    outcome_code(db.incr_at(level, key, delta), |sum| {
        if !result.is_null() {
            // SAFETY: the caller's promises, and the pointer is not null.
            unsafe { result.write(sum) }
        }
    })
});

#[unsafe(no_mangle)]
pub unsafe extern "C" fn nmdb_firstkey(db: Handle<'_>, key: *mut u8, capacity: usize) -> isize {
    // SAFETY: the caller's promises.
    unsafe { output(db.map(Client::firstkey), key, capacity) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn nmdb_nextkey(
    db: Handle<'_>,
    key: *const u8,
    key_size: usize,
    next: *mut u8,
    capacity: usize,
) -> isize {
    // SAFETY: the caller's promises.
    unsafe { output(db.zip(input(key, key_size)).map(|(db, key)| db.nextkey(key)), next, capacity) }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn nmdb_stats(
    db: Handle<'_>,
    buffer: *mut u8,
    capacity: usize,
    servers: *mut c_uint,
    counters: *mut c_uint,
) -> c_int {
    let all = match db.map(Client::stats) {
        Some(Ok(all)) => all,
        Some(Err(Error::Unreachable(_))) => return -2,
        _ => return -1,
    };
    let count = all.first().map_or(0, Vec::len);
    if all.iter().any(|server| server.len() != count) {
        return -4;
    }
    // The original leaves four bytes after each server's counters, and its callers step over them.
    let bytes = all.iter().flat_map(|server| server.iter().flat_map(|counter| counter.to_be_bytes()).chain([0; 4]));
    // SAFETY: the caller's promises.
    if unsafe { output(Some(Ok(Some(bytes.collect()))), buffer, capacity) } < 0 {
        return -3;
    }
    for (place, number) in [(servers, all.len()), (counters, count)] {
        if !place.is_null() {
            // SAFETY: the caller's promises, and the pointer is not null.
            unsafe { place.write(number as c_uint) };
        }
    }
    1
}
