//! Runs of a request whose keys are in several partitions.
//!
//! It stays parked from its first run against a span until its transaction has ended. The reply of the run that is being
//! committed waits with it, and is thrown away if that attempt fails. So a conflict is nothing but another run.

use std::cell::RefCell;
use std::rc::Rc;

use nmdb_backend::{Slot, Watermarks};
use nmdb_commands::{Client, Sink, count_request};
use nmdb_core::{Elsewhere, Halt, Reach, Ticket};
use nmdb_transport::wire::Wire;
use nmdb_transport::{Refusal, RefusalKind};
use nmdb_view::{Effects, MeetNeed, Progress, Span};

use super::{Caller, Encoder, Executor, Incoming, Outcome, origin};

/// What a run has come to, for when it is known to count.
struct Ending {
    reply: Result<Vec<u8>, Refusal>,
    effects: Option<Effects>,
    database: u8,
    drops_reply: bool,
    /// A forwarded request gets a new client each time that it is woken.
    forwarded: Option<Client>,
}

struct Spanning {
    span: Rc<RefCell<Span>>,
    ending: Option<Ending>,
}

impl Executor {
    pub(super) fn has_span(&self, ticket: Option<Ticket>) -> bool {
        self.router.is_some() && self.engine.core.recall::<Option<Spanning>>(ticket).is_some_and(Option::is_some)
    }

    /// If so, the request's next run only looks at how its transaction is doing, and must not be held up.
    pub(crate) fn awaits_transaction(&self, ticket: Option<Ticket>) -> bool {
        let spanning = self.engine.core.recall::<Option<Spanning>>(ticket).and_then(Option::as_ref);
        spanning.is_some_and(|it| !matches!(it.span.borrow().progress(), Progress::Ready))
    }

    #[cold]
    pub(super) fn execute_span<W: Wire>(
        &mut self,
        mut caller: Caller<'_>,
        wire: &mut W,
        request: &Incoming<'_, W>,
        out: &mut Vec<u8>,
    ) -> Outcome {
        *self.messages(caller.client.carrier) += 1;
        let (core, bucket) = (&mut self.engine.core, caller.client.bucket);
        let mut spanning = core.lasting_memory::<Option<Spanning>>(caller.ticket).take().unwrap_or_else(|| {
            let span =
                Span::new(bucket, request.call.scope, core.waker(caller.ticket), core.budget().message_bytes_max);
            Spanning { span: Rc::new(span.into()), ending: None }
        });
        let progress = spanning.span.borrow().progress().clone();
        let routed = match progress {
            _ if core.bucket(bucket).settings().has_source => {
                self.forward_span(caller.client, wire, request, has_table(), caller.may_forward)
            }
            Progress::Ready => Err(self.run_span(&mut caller, wire, request, &mut spanning)),
            Progress::Waiting => Err(Halt::Park),
            Progress::Blocked => {
                spanning.span.borrow_mut().look_again();
                Err(Halt::Park)
            }
            Progress::Committed => {
                self.deeds += 1;
                let ending = spanning.ending.take().expect("only a run that has ended is committed");
                match ending.take_effect(caller.client, out) {
                    Ok(()) => {
                        count_request(core.counters_mut(), &request.call);
                        return Outcome::Replied(Watermarks::default());
                    }
                    Err(refusal) => Err(refusal.into()),
                }
            }
            // A partition says `CrossSlot` of a key that no span can have.
            Progress::Refused(refusal) if refusal.kind != RefusalKind::CrossSlot => Err(refusal.into()),
            Progress::Refused(refusal) | Progress::Unsupported(refusal) => {
                self.forward_span(caller.client, wire, request, refusal, caller.may_forward)
            }
        };
        if matches!(routed, Err(Halt::Park)) {
            if spanning.span.borrow().need.is_some() {
                drop(self.engine.core.send(MeetNeed(Rc::clone(&spanning.span))));
            }
            *self.engine.core.lasting_memory(caller.ticket) = Some(spanning);
        }
        self.conclude(caller.client, routed, Watermarks::default(), |it| wire.refuse(W::tag(&request.echo), it, out))
    }

    /// Where there can be no transaction, a multi-get is still split among its keys' owners.
    fn forward_span<W: Wire>(
        &mut self,
        client: &mut Client,
        wire: &mut W,
        request: &Incoming<'_, W>,
        refusal: Refusal,
        may_forward: bool,
    ) -> Result<Rc<crate::Promise>, Halt> {
        let elsewhere = Elsewhere { slot: Slot(0), reach: Reach::Several };
        match may_forward.then(|| self.forward(client, wire, request, elsewhere)) {
            Some(Err(Halt::Refuse(other))) if other.kind == RefusalKind::CrossSlot => Err(refusal.into()),
            routed => routed.unwrap_or(Err(refusal.into())),
        }
    }

    /// Returns why it waits now.
    fn run_span<W: Wire>(
        &mut self,
        Caller { client, ticket, reply_bytes_now, .. }: &mut Caller<'_>,
        wire: &mut W,
        Incoming { call, echo, .. }: &Incoming<'_, W>,
        Spanning { span, ending }: &mut Spanning,
    ) -> Halt {
        let (mut reply, limits) = (Vec::new(), [*reply_bytes_now, self.engine.core.budget().message_bytes_max]);
        let mut view = self.engine.view_of_span(ticket, origin(client, call), span);
        let mut encoder = Encoder::new(wire, echo, &mut reply, limits);
        let ran = nmdb_commands::run(&mut view, client, &call.request, &mut encoder).and_then(|()| encoder.check());
        let (effects, database, means_to_write) = (view.take_effects(), view.database(), view.has_written());
        drop(view);
        let reply = match ran {
            Ok(()) => Ok(reply),
            // A refusal too may come of what was read, and so counts only if that was all true at once.
            Err(Halt::Refuse(refusal)) => Err(*refusal),
            Err(Halt::Park) => {
                span.borrow_mut().park(means_to_write);
                return Halt::Park;
            }
            Err(halt) => return halt,
        };
        if span.borrow_mut().commit(reply.is_ok()) {
            let (drops_reply, fresh) = (client.drops_reply, Client::new(&client.tenant, client.carrier, None, true));
            let forwarded = client.is_forwarded.then(|| std::mem::replace(*client, fresh));
            *ending = Some(Ending { reply, effects, database, drops_reply, forwarded });
        }
        Halt::Park
    }
}

fn has_table() -> Refusal {
    let message = "a bucket with a table has no transactions across partitions; give the keys one {hash tag}";
    Refusal::new(RefusalKind::CrossSlot, message)
}

impl Ending {
    fn take_effect(self, client: &mut Client, out: &mut Vec<u8>) -> Result<(), Refusal> {
        self.forwarded.into_iter().for_each(|own| *client = own);
        client.drops_reply = self.drops_reply;
        out.extend(self.reply?);
        client.database = self.database;
        self.effects.into_iter().for_each(|effects| effects.apply(client));
        client.end_request(None);
        Ok(())
    }
}
