//! Blocking calls to one member of etcd.

use std::time::Duration;

use anyhow::{Result, bail};
use etcd_client::{Client, ConnectOptions};
use tokio::runtime::Runtime;

/// Each cluster has a folder in this one.
pub const ROOT: &str = "/nmdb/";
/// How long one call may take.
pub const TIMEOUT: Duration = Duration::from_secs(3);

pub fn open(url: &str) -> Result<(Runtime, Client)> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let options = ConnectOptions::new().with_connect_timeout(TIMEOUT).with_require_leader(true);
    let client = call(&runtime, Client::connect([url], Some(options)))?;
    Ok((runtime, client))
}

pub fn call<T>(runtime: &Runtime, request: impl Future<Output = Result<T, etcd_client::Error>>) -> Result<T> {
    match runtime.block_on(async { tokio::time::timeout(TIMEOUT, request).await }) {
        Ok(Err(etcd_client::Error::GRpcStatus(status))) => bail!("etcd fails: {}", status.message()),
        Ok(answer) => Ok(answer?),
        Err(_) => bail!("etcd does not answer"),
    }
}
