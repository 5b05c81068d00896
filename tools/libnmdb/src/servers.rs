//! The functions that set a handle up: its servers, and its near cache.

use std::ffi::{CStr, c_char, c_int, c_uint};
use std::time::Duration;

use nmdb_client::NearCache;

use crate::Handle;

const DEFAULT_INSTANCE: c_int = 10;
const DEFAULT_PORT: c_int = 26010;

fn add(db: Handle<'_>, endpoint: Option<String>) -> c_int {
    let endpoint = endpoint.and_then(|endpoint| endpoint.parse().ok());
    db.zip(endpoint).is_some_and(|(db, endpoint)| db.add_shard(endpoint).is_ok()).into()
}

/// # Safety
/// `string` is null, or ends in NUL and stays unchanged for `'a`.
unsafe fn text<'a>(string: *const c_char) -> Option<&'a str> {
    // SAFETY: the caller's promise, and the pointer is not null.
    (!string.is_null()).then(|| unsafe { CStr::from_ptr(string) })?.to_str().ok()
}

fn host_endpoint(scheme: &str, host: &str, port: c_int) -> String {
    let port = if port < 0 { DEFAULT_PORT } else { port };
    if host.contains(':') { format!("{scheme}[{host}]:{port}") } else { format!("{scheme}{host}:{port}") }
}

macro_rules! export {
    ($($name:ident: $scheme:literal),+) => {$(
        #[unsafe(no_mangle)]
        pub unsafe extern "C" fn $name(db: Handle<'_>, host: *const c_char, port: c_int) -> c_int {
            // SAFETY: the caller's promises.
            add(db, unsafe { text(host) }.map(|host| host_endpoint($scheme, host, port)))
        }
    )+};
}

export!(nmdb_add_tcp_server: "", nmdb_add_udp_server: "udp://");
export!(nmdb_add_sctp_server: "sctp://", nmdb_add_rdma_server: "rdma://");

#[unsafe(no_mangle)]
pub extern "C" fn nmdb_add_tipc_server(db: Handle<'_>, instance: c_int) -> c_int {
    add(db, Some(format!("tipc://{}", if instance < 0 { DEFAULT_INSTANCE } else { instance })))
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn nmdb_add_unix_server(db: Handle<'_>, path: *const c_char) -> c_int {
    // SAFETY: the caller's promises.
    add(db, unsafe { text(path) }.map(|path| format!("unix://{path}")))
}

#[unsafe(no_mangle)]
pub extern "C" fn nmdb_near_cache(db: Handle<'_>, bytes_max: usize, staleness_ms: c_uint) -> c_int {
    let limits = NearCache { bytes_max, staleness: Duration::from_millis(staleness_ms.into()) };
    db.is_some_and(|db| db.set_near_cache((bytes_max > 0).then_some(limits)).is_ok()).into()
}
