//! A profile as bytes. `docs/profiles.md` gives the layout.

use super::fingerprint::{Fingerprint, Hash};
use super::flow::Site;
use super::{Profile, ProfileError, VERSION};
use cranelift_codegen::ir::Block;

const MAGIC: [u8; 8] = *b"lospre\0p";

impl Profile {
    /// The profile in a versioned, checksummed format that is the same on every platform.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = MAGIC.to_vec();
        bytes.extend(VERSION.to_le_bytes());
        bytes.extend(self.fingerprint.signature.to_le_bytes());
        bytes.extend(self.fingerprint.control_flow.to_le_bytes());
        bytes.extend(self.fingerprint.instructions.to_le_bytes());
        bytes.extend((self.counts.len() as u64).to_le_bytes());
        for (site, count) in &self.counts {
            bytes.extend(site.block.as_u32().to_le_bytes());
            bytes.extend(site.slot.map_or(0, |slot| slot + 1).to_le_bytes());
            bytes.extend(count.to_le_bytes());
        }
        bytes.extend(Hash::of(&bytes).0.to_le_bytes());
        bytes
    }

    /// Reads what [`to_bytes`](Self::to_bytes) wrote. Whether the profile fits a function is
    /// checked when it is used.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, ProfileError> {
        if bytes.iter().zip(MAGIC).any(|(&byte, magic)| byte != magic) {
            return Err(ProfileError::NotAProfile);
        }
        let mut reader = Reader(bytes);
        reader.take::<{ MAGIC.len() }>()?;
        match reader.u32()? {
            VERSION => {}
            other => return Err(ProfileError::Version(other)),
        }
        let fingerprint = Fingerprint {
            signature: reader.u64()?,
            control_flow: reader.u64()?,
            instructions: reader.u64()?,
        };
        let records = (0..reader.u64()?).map(|_| reader.record());
        let records = records.collect::<Result<Vec<_>, _>>()?;
        let checksum = Hash::of(&bytes[..bytes.len() - reader.0.len()]).0;
        let ascending = records.is_sorted_by(|earlier, later| earlier.0 < later.0);
        if reader.u64()? != checksum || !reader.0.is_empty() || !ascending {
            return Err(ProfileError::Corrupt);
        }
        Ok(Self {
            fingerprint,
            counts: records.into_iter().collect(),
        })
    }
}

struct Reader<'a>(&'a [u8]);

impl Reader<'_> {
    fn take<const N: usize>(&mut self) -> Result<[u8; N], ProfileError> {
        let (taken, rest) = self.0.split_first_chunk().ok_or(ProfileError::Truncated)?;
        self.0 = rest;
        Ok(*taken)
    }

    fn u32(&mut self) -> Result<u32, ProfileError> {
        self.take().map(u32::from_le_bytes)
    }

    fn u64(&mut self) -> Result<u64, ProfileError> {
        self.take().map(u64::from_le_bytes)
    }

    fn record(&mut self) -> Result<(Site, u64), ProfileError> {
        let block = Block::with_number(self.u32()?).ok_or(ProfileError::Corrupt)?;
        let slot = self.u32()?.checked_sub(1);
        Ok((Site { block, slot }, self.u64()?))
    }
}
