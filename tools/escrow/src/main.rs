//! Holds the kernel and the guest programs, apart from the library, so that a new kernel only relinks.

#[cfg(built_in)]
const BUILT_IN: Option<escrow::BuiltIn> = Some(escrow::BuiltIn {
    kernel: include_bytes!(env!("ESCROW_KERNEL")),
    init: include_bytes!(env!("ESCROW_INIT")),
    tx: include_bytes!(env!("ESCROW_TX")),
});
#[cfg(not(built_in))]
const BUILT_IN: Option<escrow::BuiltIn> = None;

fn main() -> std::process::ExitCode {
    escrow::main(BUILT_IN)
}
