//! Handing a stream over to a peer protocol.

use nmdb_transport::{RefusalKind, Reply};

use super::{Client, Sink};
use crate::engine::Halt;
use crate::replication::LinkProtocol;

pub fn open(client: &mut Client, is_managed: bool, name: &[u8], out: &mut impl Sink) -> Result<(), Halt> {
    let unknown =
        || Halt::refuse(RefusalKind::UnknownCommand, format!("unknown peer protocol \"{}\"", name.escape_ascii()));
    let is_spoken = |protocol: &_| is_managed || !matches!(protocol, LinkProtocol::Forward | LinkProtocol::Move);
    let protocol = LinkProtocol::named(name).filter(is_spoken).ok_or_else(unknown)?;
    if !client.carrier.is_stream() {
        return Err(Halt::refuse(RefusalKind::Malformed, "this needs a stream: use TCP, RDMA or a unix socket"));
    }
    if protocol != LinkProtocol::Load {
        client.require_operator()?;
    }
    (client.link, client.wants_close) = (Some(protocol), true);
    out.send(Reply::Done);
    Ok(())
}
