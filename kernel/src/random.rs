//! Random bytes: ChaCha20, seeded at boot from the CPU and from the host.

use escrow_sync::SpinLock;
use rand_chacha::ChaCha20Rng;
use rand_chacha::rand_core::{RngCore, SeedableRng};

/// All the entropy that the generator can hold. It has its seed before any program runs.
pub const KEY_BITS: u32 = 256;

static GENERATOR: SpinLock<Option<ChaCha20Rng>> = SpinLock::new(None);

fn with_generator<T>(work: impl FnOnce(&mut ChaCha20Rng) -> T) -> T {
    work(GENERATOR.lock().get_or_insert_with(|| ChaCha20Rng::from_seed(escrow_hal::cpu::random_seed())))
}

/// Stirs `bytes` into the key. Known bytes make the output no easier to guess.
pub fn add_entropy(bytes: &[u8]) {
    for chunk in bytes.chunks(32) {
        with_generator(|generator| {
            let mut key = [0; 32];
            generator.fill_bytes(&mut key);
            key.iter_mut().zip(chunk).for_each(|(byte, added)| *byte ^= added);
            *generator = ChaCha20Rng::from_seed(key);
        });
    }
}

pub fn fill(bytes: &mut [u8]) {
    with_generator(|generator| generator.fill_bytes(bytes));
}

pub fn number() -> u64 {
    with_generator(RngCore::next_u64)
}
