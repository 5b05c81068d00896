//! Blocking calls to one member of etcd.

use std::error::Error;
use std::time::Duration;

use anyhow::{Result, bail};
use etcd_client::Client;
use tokio::runtime::Runtime;

use crate::Access;

/// Each cluster has a folder in this one.
pub const ROOT: &str = "/nmdb/";
/// How long one call may take.
pub const TIMEOUT: Duration = Duration::from_secs(3);

pub fn open(url: &str, access: &Access) -> Result<(Runtime, Client)> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let options = access.options(url)?.with_connect_timeout(TIMEOUT).with_require_leader(true);
    let client = call(&runtime, Client::connect([url], Some(options)))?;
    Ok((runtime, client))
}

pub fn call<T>(runtime: &Runtime, request: impl Future<Output = Result<T, etcd_client::Error>>) -> Result<T> {
    match runtime.block_on(async { tokio::time::timeout(TIMEOUT, request).await }) {
        Ok(Err(etcd_client::Error::GRpcStatus(status))) => {
            // Only a failure of the connection has a cause beneath it.
            match std::iter::successors(status.source(), |&cause| cause.source()).last() {
                Some(cause) => {
                    bail!("cannot connect to etcd: {cause}; check that it runs, and that --etcd is its client URL")
                }
                None => bail!("etcd fails: {}", status.message()),
            }
        }
        Ok(answer) => Ok(answer?),
        Err(_) => bail!("etcd does not answer; check that it runs, and has a majority of its members"),
    }
}
