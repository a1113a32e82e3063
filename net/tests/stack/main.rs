//! Two stacks on a simulated link, with a simulated clock. `ESCROW_SEED` changes the random tests' seed.

mod configuration;
mod datagrams;
mod fuzz;
mod requests;
mod tcp;
mod transfer;
mod world;
