//! How bytes follow from a seed. Users rely on every detail here staying as it is.
//!
//! A process has a 256-bit key. The first one's is the seed in little-endian order, padded with zeroes.
//! ChaCha20 under that key, with a 64-bit nonce, gives three streams:
//!
//! - nonce 0: the process's own bytes, of which each request takes a multiple of four
//! - nonce 1: the keys of its children, in the order of their forks
//! - nonce 2: a key for each device that it opens, whose bytes are that key's stream with nonce 0

use rand_chacha::ChaCha20Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

#[derive(Clone)]
pub(crate) struct Streams {
    key: [u8; 32],
    own: Source,
    children: u64,
    devices: u64,
}

/// One endless run of bytes.
#[derive(Clone)]
pub(crate) struct Source(ChaCha20Rng);

impl Source {
    pub(crate) fn fill(&mut self, bytes: &mut [u8]) {
        self.0.fill_bytes(bytes);
    }
}

impl Streams {
    pub(crate) fn first(seed: u64) -> Self {
        let mut key = [0; 32];
        key[..8].copy_from_slice(&seed.to_le_bytes());
        Self::with_key(key)
    }

    fn with_key(key: [u8; 32]) -> Self {
        Self { key, own: Source(ChaCha20Rng::from_seed(key)), children: 0, devices: 0 }
    }

    fn derive(&self, nonce: u64, index: u64) -> [u8; 32] {
        let (mut keys, mut key) = (ChaCha20Rng::from_seed(self.key), [0; 32]);
        keys.set_stream(nonce);
        keys.set_word_pos(u128::from(index) * 8);
        keys.fill_bytes(&mut key);
        key
    }

    pub(crate) fn fill(&mut self, bytes: &mut [u8]) {
        self.own.fill(bytes);
    }

    pub(crate) fn next_child(&mut self) -> Self {
        self.children += 1;
        Self::with_key(self.derive(1, self.children - 1))
    }

    pub(crate) fn next_device(&mut self) -> Source {
        self.devices += 1;
        Source(ChaCha20Rng::from_seed(self.derive(2, self.devices - 1)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hex<const N: usize>(mut fill: impl FnMut(&mut [u8])) -> String {
        let mut bytes = [0; N];
        fill(&mut bytes);
        bytes.map(|byte| format!("{byte:02x}")).concat()
    }

    /// The figures come from OpenSSL's ChaCha20, following the module's description.
    #[test]
    fn a_seed_gives_these_bytes_for_good() {
        let mut first = Streams::first(42);
        assert_eq!(hex::<3>(|bytes| first.fill(bytes)), "1f76e5");
        assert_eq!(hex::<8>(|bytes| first.fill(bytes)), "510ae36a625c8b5c");
        first.next_child();
        let (mut second_child, mut device) = (first.next_child(), first.next_device());
        assert_eq!(hex::<8>(|bytes| second_child.fill(bytes)), "601b9517c7da5864");
        assert_eq!(hex::<8>(|bytes| device.fill(bytes)), "242ed78a6122218a");
    }
}
