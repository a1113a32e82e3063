//! The `escrow` command, as its users see it.

mod background;
mod boot;
mod dist;
mod guest;
mod images;
mod lifetime;
mod refusals;
mod shares;
mod streams;
