//! Reads a server's data the way a new mirror takes its full copy.

use anyhow::{Result, bail};
use indicatif::ProgressBar;
use nmdb_backend::entry::entries;
use nmdb_backend::{Catalog, Change, Kind};
use nmdb_client::Client;
use nmdb_mirror::replication::{Ack, Message, PROTOCOL, SLICE_BYTES, Start};

use super::backup_file::Part;
use super::peer::Peer;

pub struct Copy {
    peer: Peer,
    bar: ProgressBar,
    consumed: u64,
    reported: u64,
    /// How far the log has come.
    pub sequence: u64,
    pub is_of_first_format: bool,
    /// The parts so far lack nothing.
    pub is_whole: bool,
}

impl Copy {
    /// It counts the keys on `bar`.
    pub fn begin(client: Client, start: Start, bar: &ProgressBar) -> Result<Self> {
        let mut peer = Peer::over(client, PROTOCOL)?;
        peer.send(&Message::Start(start))?;
        Ok(Self {
            peer,
            bar: bar.clone(),
            consumed: 0,
            reported: 0,
            sequence: 0,
            is_of_first_format: true,
            is_whole: false,
        })
    }

    /// `None` for a message that has no part.
    pub fn receive(&mut self) -> Result<Option<(Part, &[u8])>> {
        if self.consumed - self.reported >= SLICE_BYTES as u64 {
            self.reported = self.consumed;
            self.acknowledge()?;
        }
        let message = self.peer.receive()?;
        self.consumed += message.weight();
        let (part, run) = match message {
            Message::Copy { at, catalog } => {
                self.sequence = at.0;
                (Part::Catalog, catalog)
            }
            Message::Log { batch, .. } => {
                self.sequence = batch.through.0;
                (Part::Log, batch.run)
            }
            Message::Records(run) => (Part::Records, run),
            Message::Cache(run) => (Part::Cache, run),
            Message::DropCache => (Part::DropCache, &[][..]),
            Message::Install { .. } | Message::Whole => {
                self.is_whole = message == Message::Whole;
                return Ok(None);
            }
            _ => bail!("the server sent a message out of turn"),
        };
        self.is_whole &= part != Part::DropCache;
        for (entry, _) in entries(run) {
            match entry.change {
                Change::Note { name: Catalog::FORMAT_NOTE, .. } => self.is_of_first_format = false,
                Change::Stored { record: Some(record), .. } | Change::Cached { record: Some(record), .. } => {
                    self.bar.inc((part != Part::Log && record.kind != Kind::Page).into());
                }
                _ => {}
            }
        }
        Ok(Some((part, run)))
    }

    /// Waits a moment for the next message. A copy that stays open calls this first, since its log may be quiet for long.
    pub fn has_message(&mut self) -> Result<bool> {
        let has_message = self.peer.has_input(std::time::Duration::from_millis(200))?;
        if has_message { Ok(true) } else { self.acknowledge().map(|()| false) }
    }

    fn acknowledge(&mut self) -> Result<()> {
        self.peer.send(&Message::Ack(Ack { consumed: self.consumed, ..Ack::default() }))
    }
}
