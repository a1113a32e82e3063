//! `escrow run` and `escrow image create`, as their users see them.

mod dist;
mod guest;
mod images;
mod lifetime;
mod refusals;
mod streams;
