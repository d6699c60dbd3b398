//! An owner's `αʲ·P₁`, as the server uses them.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, PoisonError},
};

use ff::Field;
use holdproof_records::Digest;
use rayon::prelude::*;

use super::{Curve, POINT_LEN, SECTORS, unchecked_point};
use crate::Error;

/// Owners whose powers stay decoded, at 96 KiB each.
const KEPT: usize = 256;

pub(crate) struct Powers<C: Curve>(Vec<C::G1Affine>);

/// Decoding takes a square root for each point, which costs more than a small proof.
pub(super) struct Decoded<C: Curve>(Mutex<HashMap<Digest, Arc<Powers<C>>>>);

impl<C: Curve> Powers<C> {
    /// The powers in `attachment`, which must be the ones that the public key names.
    pub(crate) fn load(name: Digest, attachment: &[u8]) -> Result<Arc<Self>, Error> {
        const MALFORMED: Error = Error::Malformed("attachment");
        if attachment.len() != SECTORS * POINT_LEN || Digest::of(attachment) != name {
            return Err(MALFORMED);
        }
        let decoded = || C::statics().powers.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(powers) = decoded().get(&name) {
            return Ok(powers.clone());
        }
        let points = attachment.par_chunks(POINT_LEN).map(unchecked_point).collect::<Option<_>>();
        let powers = Arc::new(Self(points.ok_or(MALFORMED)?));
        let mut decoded = decoded();
        if let Some(other) = decoded.keys().next().copied().filter(|_| decoded.len() >= KEPT) {
            decoded.remove(&other);
        }
        decoded.insert(name, powers.clone());
        Ok(powers)
    }

    /// `p(α)·P₁`, for the polynomial with these coefficients.
    pub(crate) fn commit(&self, polynomial: &[C::Fr]) -> C::G1 {
        C::multiply_and_sum(&self.0[..polynomial.len()], polynomial)
    }

    /// `y` and π. Horner's rule leaves the quotient behind as it works out the value.
    pub(crate) fn open(&self, mut polynomial: Vec<C::Fr>, z: C::Fr) -> (C::Fr, C::G1) {
        let mut value = C::Fr::ZERO;
        for coefficient in polynomial.iter_mut().rev() {
            (value, *coefficient) = (value * z + *coefficient, value);
        }
        (value, self.commit(&polynomial))
    }
}

impl<C: Curve> Default for Decoded<C> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

#[cfg(test)]
mod tests {
    use blstrs::Bls12;
    use holdproof_records::Secret;

    use super::{super::OwnerKey, *};

    #[test]
    fn powers_are_decoded_once_but_only_for_a_server_that_still_has_them() {
        let powers = OwnerKey::<Bls12>::decode(&OwnerKey::<Bls12>::generate(&Secret::random()))
            .unwrap()
            .powers;
        let load = |bytes: &[u8]| Powers::<Bls12>::load(Digest::of(&powers), bytes);
        assert!(Arc::ptr_eq(&load(&powers).unwrap(), &load(&powers).unwrap()));
        assert!(load(&vec![0; powers.len()]).is_err());
    }
}
