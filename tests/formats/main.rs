//! Whole-system tests that write the daemon's formats with its own crates. They stand apart from `system`, because a
//! program that links the backend gets its `sync_file_range`, and a test there needs sled as it comes.

mod damage;
mod upgrade;
