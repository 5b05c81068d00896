//! Serving a run of plain reads and writes by the shortcut. Most of a busy server's time is spent here.

use std::time::Instant;

use nmdb_backend::{Record, Watermarks};
use nmdb_commands::{count_request, expires_ms, item};
use nmdb_requests::{Executor, Sample};
use nmdb_transport::reactor::Outlet;
use nmdb_transport::wire::Wire;
use nmdb_transport::{Condition, Item, Reply, Request};

use super::prefetch::Prefetch;
use super::session::Session;

/// What is left of one stream's share of a turn.
pub struct Share<'a> {
    pub input: &'a [u8],
    pub output: &'a mut Vec<u8>,
    pub outlet: Option<Outlet<'a>>,
    pub requests: usize,
    /// The share ends when no more than this is left of the input.
    pub input_bytes_min: usize,
    /// And when the output and the held replies together are this long.
    pub output_bytes_max: usize,
    /// A longer value is not copied, and goes to the outlet if there is one.
    pub copy_bytes_max: usize,
}

impl Session {
    #[inline]
    pub fn is_output_full(&self, share: &Share<'_>) -> bool {
        share.output.len() + self.pipeline.replies.memory_bytes() >= share.output_bytes_max
    }

    /// Goes on until the share is used up or a request needs a view. Returns how many it has served.
    #[inline(never)]
    pub fn serve_plain<W: Wire>(
        &mut self,
        wire: &mut W,
        executor: &mut Executor,
        share: &mut Share<'_>,
        prefetch: &mut Prefetch,
    ) -> usize {
        let Some(shortcut) = self.pipeline.shortcut(&executor.engine) else { return 0 };
        let (limits, now_ms, mut served) = (executor.core().budget().limits(true), executor.core().now().unix_ms, 0);
        let sequence = executor.core().sequence();
        while let Some((call, echo, used)) = wire.decode_plain(share.input, &limits) {
            let began = executor.sampler.is_due().then(Instant::now);
            let outlet = share.outlet.filter(|_| self.pipeline.replies.is_empty());
            let out = self.pipeline.replies.buffer(share.output);
            let (start, mut is_large) = (out.len(), false);
            let need = match call.request {
                Request::Get { key } => {
                    let hit = shortcut.get(executor.core(), (key, prefetch.hint()), |record| {
                        let item = item(record, true, now_ms);
                        is_large = item.value.len() > share.copy_bytes_max;
                        if is_large {
                            return send_large(wire, &echo, &item, out, outlet?);
                        }
                        put_small(wire, &echo, item, out);
                        Some(())
                    });
                    let Some(()) = hit else { break };
                    Watermarks::default()
                }
                Request::Set { key, value, flags, expiry, condition: Condition::Always } => {
                    let record = Record { flags, expires_ms: expires_ms(expiry, now_ms), ..Record::new(value) };
                    let Some((version, need)) = shortcut.put(executor.core(), call.scope, key, record) else {
                        break;
                    };
                    wire.encode(&echo, Reply::Stored { version }, out);
                    need
                }
                _ => break,
            };
            if is_large {
                // The outlet may have taken it all, so the output's length does not end the share.
                share.requests = 0;
            } else {
                let length = out.len() - start;
                self.pipeline.replies.add(executor.core(), share.output, length, need, W::tag(&echo));
                share.requests -= 1;
            }
            count_request(executor.core().counters_mut(), &call);
            if let (Some(sample), Some(began)) = (executor.sampler.choose(), began) {
                self.record(wire, executor, share.input, Sample { began, ..sample });
            }
            (share.input, served) = (&share.input[used..], served + 1);
            prefetch.step(executor.core());
            if share.requests == 0 || share.input.len() <= share.input_bytes_min || self.is_output_full(share) {
                break;
            }
        }
        if served > 0 {
            *executor.messages(self.pipeline.client.carrier) += served as u64;
            // Each write has taken one place in the log.
            let writes = (executor.core().sequence().0 - sequence.0).min(served as u64);
            self.pipeline.client.count_plain([served as u64 - writes, writes], executor.core().now().instant);
        }
        served
    }

    /// Decodes the request again, so that the loop above can keep it in registers.
    #[cold]
    fn record(&self, wire: &mut impl Wire, executor: &mut Executor, input: &[u8], sample: Sample) {
        if let Some((call, ..)) = wire.decode_plain(input, &executor.core().budget().limits(true)) {
            executor.sampler.record(sample, &self.pipeline.client, &call.request);
        }
    }
}

#[inline(always)]
fn put_small<W: Wire>(wire: &mut W, echo: &W::Echo<'_>, item: Item<'_>, out: &mut Vec<u8>) {
    let Some(tail) = wire.encode_around(echo, &item, out) else { return wire.encode(echo, Reply::Item(item), out) };
    out.extend_from_slice(item.value);
    out.extend_from_slice(tail);
}

#[inline(always)]
fn send_large<W: Wire>(wire: &W, echo: &W::Echo<'_>, item: &Item<'_>, out: &mut Vec<u8>, to: Outlet<'_>) -> Option<()> {
    wire.encode_around(echo, item, out).map(|tail| to.send(out, [item.value, tail]))
}
