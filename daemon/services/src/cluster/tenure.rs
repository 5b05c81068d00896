//! The log's tenure: which slots its partition was handed and when, and under which layout.

use nmdb_backend::Change;
use nmdb_core::Core;
use nmdb_mirror::cluster::{Layout, Partition, Tenure};
use nmdb_transport::Level;

/// Keeps the note as it was last parsed, since a manager asks many times a second.
#[derive(Default)]
pub struct TenureNote {
    text: Vec<u8>,
    tenure: Option<Tenure>,
}

impl TenureNote {
    pub fn read(&mut self, core: &Core) -> Option<&Tenure> {
        let text = core.catalog().note(Tenure::NOTE).unwrap_or_default();
        if self.text != text {
            *self = Self { text: text.into(), tenure: serde_json::from_slice(text).ok() };
        }
        self.tenure.as_ref()
    }

    /// A primary calls this for each layout, before anything else that it does under it.
    pub fn update(&mut self, core: &mut Core, layout: &Layout, led: &Partition) {
        if let Some(next) = Tenure::next(self.read(core), layout, led) {
            let json = serde_json::json!(next).to_string();
            core.write(&[Change::Note { name: Tenure::NOTE, value: Some(json.as_bytes()) }], Level::Sync);
        }
    }
}
