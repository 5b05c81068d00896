//! Running one decoded request, for a stream or a datagram.

use nmdb_backend::Watermarks;
use nmdb_transport::wire::Wire;
use nmdb_transport::{Call, Carrier, Refusal, RefusalKind, Reply};

use super::session::LARGE_BYTES;
use crate::commands::{self, Client, Sink};
use crate::counters::Counters;
use crate::engine::{Engine, Halt, Ticket};
use crate::view::View;

/// Who is asking, and with which ticket if the request was parked before.
pub struct Asker<'a> {
    pub client: &'a mut Client,
    pub ticket: &'a mut Option<Ticket>,
    /// A longer reply makes the request wait, until other clients have read theirs.
    pub reply_bytes_now: usize,
}

struct Encoder<'a, 'e, W: Wire> {
    wire: &'a mut W,
    echo: &'a W::Echo<'e>,
    out: &'a mut Vec<u8>,
    /// A part of the reply that would end beyond this is dropped, and so are all later ones.
    end_max: usize,
    has_dropped: bool,
    /// The limit that holds even when the buffers have room.
    reply_bytes_max: usize,
    may_grow_later: bool,
}

impl<W: Wire> Sink for Encoder<'_, '_, W> {
    #[inline(always)]
    fn send(&mut self, reply: Reply<'_>) {
        self.has_dropped |= self.out.len() + reply.value_bytes() > self.end_max;
        if !self.has_dropped {
            self.wire.encode(self.echo, reply, self.out);
        }
    }

    #[inline]
    fn check(&self) -> Result<(), Halt> {
        if !self.has_dropped && self.out.len() <= self.end_max {
            return Ok(());
        } else if self.may_grow_later {
            return Err(Halt::Stall);
        }
        Err(Halt::refuse(
            RefusalKind::ReplyTooLarge,
            format!("the reply exceeds {} bytes; ask for less", self.reply_bytes_max),
        ))
    }
}

/// Appends the reply or the refusal to `out`, and returns what it must wait for. After
/// any other halt, the request must be passed in again, or elsewhere; nothing has happened, unless
/// it is being written through to a table.
#[inline]
pub fn execute<W: Wire>(
    engine: &mut Engine,
    asker: Asker<'_>,
    wire: &mut W,
    (call, echo): (&Call<'_>, &W::Echo<'_>),
    out: &mut Vec<u8>,
) -> Result<Watermarks, Halt> {
    let sample = engine.monitor.sampler.choose();
    let Asker { client, ticket, reply_bytes_now } = asker;
    let (start, reply_bytes_max) = (out.len(), engine.budget.message_bytes_max);
    // Counted first, since STATS includes itself.
    *messages(&mut engine.counters, client.carrier) += 1;
    let mut view = View::new(engine, ticket, client.bucket, client.database, call.scope);
    view.route_for(call.stale_ok || client.stale_ok, client.is_unaware);
    let (end_max, may_grow_later) = (start + reply_bytes_max.min(reply_bytes_now), reply_bytes_now < reply_bytes_max);
    let mut encoder = Encoder { wire, echo, out, end_max, has_dropped: false, reply_bytes_max, may_grow_later };
    let ran = match view.written_through() {
        None => commands::run(&mut view, client, &call.request, &mut encoder)
            .and_then(|()| encoder.check())
            .and_then(|()| view.admit_read(call.stale_ok || client.stale_ok))
            .and_then(|()| view.end_rows(&encoder.out[start..])),
        Some(reply) => reply.map(|reply| encoder.out.extend(reply)),
    };
    let halt = match ran {
        Ok(()) => {
            client.database = view.database();
            let need = view.commit();
            commands::count_request(&mut engine.counters, call);
            if let Some(sample) = sample {
                engine.monitor.record(sample, client, &call.request);
            }
            return Ok(need);
        }
        Err(halt) => halt,
    };
    // A refusal can tell of a write too, as that of a wrong kind does.
    let need = view.abandon();
    out.truncate(start);
    // Many streams may each try a large reply in one turn, and must not each keep its memory.
    if out.capacity() - start > 4 * LARGE_BYTES {
        out.shrink_to(start + LARGE_BYTES);
    }
    let Halt::Refuse(refusal) = halt else {
        *messages(&mut engine.counters, client.carrier) -= 1;
        return Err(halt);
    };
    wire.refuse(W::tag(echo), &refusal, out);
    Ok(need)
}

#[inline]
pub fn messages(counters: &mut Counters, carrier: Carrier) -> &mut u64 {
    match carrier {
        Carrier::Tipc => &mut counters.messages_tipc,
        Carrier::Udp => &mut counters.messages_udp,
        Carrier::Sctp => &mut counters.messages_sctp,
        Carrier::Unix => &mut counters.messages_unix,
        Carrier::Rdma => &mut counters.messages_rdma,
        Carrier::Tcp => &mut counters.messages_tcp,
    }
}

/// Counts a message that did not decode.
pub fn count_invalid(counters: &mut Counters, carrier: Carrier, refusal: Option<&Refusal>) {
    *messages(counters, carrier) += 1;
    *match refusal.map(|refusal| refusal.kind) {
        Some(RefusalKind::Version) => &mut counters.version_mismatches,
        Some(RefusalKind::UnknownCommand) => &mut counters.unknown_requests,
        _ => &mut counters.broken_requests,
    } += 1;
}

/// What becomes of a reply that waits for `need` since `held_at`: `None` while it waits on.
pub fn verdict(engine: &mut Engine, need: &Watermarks, held_at: std::time::Instant) -> Option<Result<(), Refusal>> {
    let is_cut = engine.replication.cut_at.is_some_and(|cut_at| held_at <= cut_at && *need != Watermarks::default());
    if !is_cut && engine.acknowledged.covers(need) {
        if held_at != engine.now.instant && *need != Watermarks::default() {
            engine.monitor.holds.record(engine.now.instant - held_at, 1);
        }
        return Some(Ok(()));
    }
    let cause = match engine.log.disk.as_ref().and_then(|disk| disk.failure()) {
        _ if is_cut => "this server is no longer the primary".into(),
        Some(failure) if !engine.log.local().covers(need) => format!("the journal fails: {failure}"),
        _ if engine.now.instant - held_at < engine.write_timeout => return None,
        _ if engine.log.local().covers(need) => format!("the mirrors took more than {:?}", engine.write_timeout),
        _ => format!("the disk took more than {:?}", engine.write_timeout),
    };
    engine.counters.replies_unconfirmed += 1;
    Some(Err(Refusal::new(RefusalKind::Unknown, format!("a write is not confirmed, and may yet take effect; {cause}"))))
}
