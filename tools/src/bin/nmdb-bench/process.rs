//! What the kernel tells of a process, and which core it runs on.

use std::fs;

use anyhow::{Context, Result};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::time::{ClockId, clock_getcpuclockid};
use nix::unistd::{Pid, SysconfVar, sysconf};

fn read(pid: u32, file: &str) -> Result<String> {
    fs::read_to_string(format!("/proc/{pid}/{file}")).with_context(|| format!("there is no process {pid}"))
}

fn seconds(clock: ClockId) -> Result<f64> {
    Ok(std::time::Duration::from(clock.now()?).as_secs_f64())
}

/// User and system time of all threads, and of the children that have ended, such as Valkey's forks.
pub fn cpu_seconds(pid: u32) -> Result<f64> {
    let stat = read(pid, "stat")?;
    let after_name = stat.rsplit_once(')').context("/proc/PID/stat is malformed")?.1;
    let children_ticks =
        after_name.split_whitespace().skip(13).take(2).map(str::parse::<f64>).sum::<Result<f64, _>>()?;
    let ticks_per_second = sysconf(SysconfVar::CLK_TCK)?.context("the clock has no tick")? as f64;
    Ok(seconds(clock_getcpuclockid(Pid::from_raw(pid.cast_signed()))?)? + children_ticks / ticks_per_second)
}

/// That of its first thread alone.
pub fn main_thread_cpu_seconds(pid: u32) -> Result<f64> {
    let figures = read(pid, &format!("task/{pid}/schedstat"))?;
    Ok(figures.split_whitespace().next().context("the kernel keeps no schedstat")?.parse::<f64>()? / 1e9)
}

pub fn thread_cpu_seconds() -> Result<f64> {
    seconds(ClockId::CLOCK_THREAD_CPUTIME_ID)
}

pub fn resident_bytes(pid: u32) -> Result<u64> {
    memory_bytes(pid, "VmRSS:")
}

pub fn peak_resident_bytes(pid: u32) -> Result<u64> {
    memory_bytes(pid, "VmHWM:")
}

fn memory_bytes(pid: u32, field: &str) -> Result<u64> {
    let status = read(pid, "status")?;
    let size = status.lines().find_map(|line| line.strip_prefix(field)?.strip_suffix("kB"));
    Ok(1024 * size.context("the process has ended")?.trim().parse::<u64>()?)
}

/// What it has caused to be written to the disk.
pub fn written_bytes(pid: u32) -> Result<u64> {
    let figures = read(pid, "io")?;
    Ok(figures
        .lines()
        .find_map(|line| line.strip_prefix("write_bytes: "))
        .context("the kernel counts no I/O")?
        .parse()?)
}

pub fn allowed_cores() -> Result<Vec<usize>> {
    let allowed = sched_getaffinity(Pid::from_raw(0))?;
    Ok((0..CpuSet::count()).filter(|&core| allowed.is_set(core) == Ok(true)).collect())
}

/// Pins the calling thread, and so the threads and processes that it starts from now on.
pub fn pin(core: usize) -> Result<()> {
    let mut set = CpuSet::new();
    set.set(core)?;
    Ok(sched_setaffinity(Pid::from_raw(0), &set)?)
}
