//! Folders' settings and quotas: what they are, what they mean for a file, and how they change.
//!
//! A file carries none of them. It falls under those of its home, which the index of names gives.

mod editor;
mod keys;
mod placement;
mod quotas;
mod room;
mod rules;
mod survey;

pub use editor::{QuotaUsage, SettingsEditor};
pub use keys::{Key, Setting, Settings, parse_quota};
pub use placement::{Wanted, mark_name};
pub use quotas::{Charge, Pending};
pub use room::room;
pub use rules::{InEffect, Rules};
pub use survey::{TreeUsage, survey};
