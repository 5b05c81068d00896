//! Reads the carriers' figures, and warns when a passive server has missed requests.

use std::time::{Duration, Instant};

use nmdb_core::Core;
use nmdb_transport::reactor::Reactor;

/// Lasting overload is logged this often.
const WARNING_PERIOD: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct CarrierWatch {
    /// The count in the latest warning, and when that was.
    warned: Option<(u64, Instant)>,
}

impl CarrierWatch {
    pub fn tick(&mut self, core: &mut Core, reactor: &Reactor) {
        let (now, is_passive) = (core.now().instant, core.admission().is_passive());
        let (gauges, drops) = (core.gauges_mut(), reactor.datagram_drops());
        if is_passive {
            gauges.passive_drops += drops.saturating_sub(gauges.datagram_drops);
        }
        gauges.datagram_drops = drops;
        gauges.datagram_send_drops = reactor.datagram_send_drops();
        gauges.rdma = reactor.rdma_usage();

        let missed = gauges.passive_drops;
        if self.warned.map_or(missed > 0, |(count, at)| missed > count && now >= at + WARNING_PERIOD) {
            log::warn!(
                "dropped {missed} requests while passive, so the data may differ from the active server's; \
                 raise net.tipc.tipc_rmem or grant CAP_NET_ADMIN, or use --mirror-of, which repairs gaps"
            );
            self.warned = Some((missed, now));
        }
    }
}
