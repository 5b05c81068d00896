//! The cluster: the records that etcd holds, and every decision that is taken on them.
//!
//! A manager reads a [`State`] and its daemon's [`Report`], and its [`Reconciler`] makes a [`Proposal`] of
//! them, which etcd accepts only if the records that it rests on are unchanged. A daemon gets the
//! [`Layout`], and finds its [`Duty`] there. Timing decides only when something is proposed, never
//! whether it is safe.
//!
//! etcd can go back in time. So each log has its [`Tenure`], a daemon gets no layout that its [`Memory`]
//! casts [`Doubt`] on, and [`rebuild`] makes new records of what the nodes hold.

mod bad_disks;
mod cut;
mod failover;
mod growth;
mod handover;
mod health;
mod history;
mod layout;
mod membership;
mod placement;
mod plan;
mod reconciler;
mod records;
mod recovery;
mod report;
mod slots;
mod state;
mod tenure;
mod triggers;

pub use cut::{CutMark, CutRequest, CutStep};
pub use failover::{force_primary, request_switchover};
pub use growth::Growth;
pub use health::{Health, Problem};
pub use history::{Doubt, Mark, Memory, Recovery, Rollback, WRITERS_MAX};
pub use layout::{Duty, Layout, LayoutChange};
pub use placement::{create, drain};
pub use plan::{SlotLoad, Survey, rebalance};
pub use reconciler::Reconciler;
pub use records::{
    FORMAT, Listener, Member, Mirror, Move, NodeSettings, Package, Partition, PartitionId, Plan, Reason, Registration,
    Settings, Stage, Triggers, Usage,
};
pub use recovery::{Holding, Rebuilt, rebuild};
pub use report::{MoveState, Report};
pub use slots::Slots;
pub use state::{BadRecord, Key, Proposal, Rejected, State};
pub use tenure::{Grant, Tenure};
